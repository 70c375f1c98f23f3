//! Values, and what the model derives where a scenario is silent.

use bulkhead_scenario::*;

fn vm(name: &str, kind: VmKind, cpus: &[usize]) -> Vm {
    Vm { name: name.into(), kind, cpus: cpus.into(), ..Vm::default() }
}

#[test]
fn sizes_are_exact_or_refused() {
    for (text, bytes) in [
        ("4096", 4096),
        ("4k", 4096),
        ("1.5 GiB", 3 << 29),
        ("2T", 2 << 40),
        ("0x1b", 27),
        ("8 B", 8),
    ] {
        assert_eq!(text.parse(), Ok(Size(bytes)));
        assert_eq!(Size(bytes).to_string().parse(), Ok(Size(bytes)));
    }
    for text in ["", "M", "-1M", "1,5G", "0.1K", "1.2.3M", "16777216T", "256 Mbit", "1\u{e9}"] {
        assert_eq!(text.parse::<Size>(), Err(ValueError::Size(text.into())));
    }
}

#[test]
fn pci_addresses_and_uuids_read_as_linux_prints_them() {
    assert_eq!("0000:02:1f.6".parse(), Ok(Bdf(0x02fe)));
    assert_eq!(Bdf(0x02fe).to_string(), "02:1f.6");
    for text in ["00:20.0", "00:00.8", "0001:00:00.0", "3"] {
        assert!(text.parse::<Bdf>().is_err(), "{text}");
    }
    let text = "d2795438-25d6-11e8-864e-cb7a18b34643";
    let uuid: Uuid = text.parse().unwrap();
    assert_eq!((uuid.0[0], uuid.to_string().as_str()), (0xd2, text));
}

#[test]
fn a_service_vm_without_cpus_gets_those_that_nobody_keeps() {
    let real_time = Vm { flags: vec![Flag::RealTime], ..vm("rt", VmKind::PostLaunched, &[3]) };
    assert_eq!(real_time.severity(), Severity::RealTime);
    let vms = vec![
        vm("s", VmKind::Service, &[]),
        vm("pre", VmKind::PreLaunched, &[0]),
        vm("post", VmKind::PostLaunched, &[2]),
        real_time,
    ];
    let mut scenario = Scenario { vms, ..Scenario::default() };
    assert_eq!(Scenario { vms: scenario.vms[..2].into(), ..Scenario::default() }.cpus_needed(), 2);
    scenario.assign_spare_cpus(5);
    assert_eq!(scenario.vms[0].cpus, [1, 2, 4]);
}

#[test]
fn com1_is_the_console_unless_another_port_is() {
    let mut vm = vm("a", VmKind::PreLaunched, &[0]);
    assert_eq!(vm.uarts(), [Uart { port: 0x3f8, irq: 4, far_end: FarEnd::Console }]);
    vm.devices.push(Device {
        kind: DeviceKind::Uart,
        com: Some(2),
        far_end: Some(FarEnd::Console),
        ..Device::default()
    });
    let ends: Vec<_> = vm.uarts().iter().map(|uart| (uart.port, uart.far_end)).collect();
    assert_eq!(ends, [(0x3f8, FarEnd::Null), (0x2f8, FarEnd::Console)]);
}

#[test]
fn chosen_slots_keep_clear_of_named_ones() {
    let named = Virtio { slot: Some(Bdf::new(0, 9, 0)), ..Virtio::default() };
    let vm = Vm { virtio: vec![Virtio::default(), named], ..vm("a", VmKind::PostLaunched, &[0]) };
    let expected =
        [(Bdf::new(0, 10, 0), PciFunction::Virtio(0)), (Bdf::new(0, 9, 0), PciFunction::Virtio(1))];
    assert_eq!(Scenario::default().pci_functions(&vm), expected);
}

#[test]
fn vcpus_with_the_same_masks_share_a_class_of_service() {
    let entry =
        |cpu| CacheAllocation { cpus: vec![cpu], l3_mask: Some(3), ..CacheAllocation::default() };
    let vm = Vm { cache: vec![entry(1), entry(2)], ..vm("a", VmKind::PreLaunched, &[0, 1, 2]) };
    let classes = Scenario { vms: vec![vm.clone()], ..Scenario::default() }.classes_of_service();
    assert_eq!(classes, [vm.class_of_service(0), vm.class_of_service(2)]);
}

#[test]
fn a_vcpu_selects_its_own_class_of_service_if_there_are_any() {
    let entry =
        |cpus, mask| CacheAllocation { cpus, l3_mask: Some(mask), ..CacheAllocation::default() };
    let a = Vm { cache: vec![entry(vec![], 0x3)], ..vm("a", VmKind::PreLaunched, &[0]) };
    let b = Vm { cache: vec![entry(vec![2], 0xc)], ..vm("b", VmKind::PreLaunched, &[1, 2]) };
    let scenario = Scenario { vms: vec![a.clone(), b.clone()], ..Scenario::default() };
    let classes = [(&a, 0), (&b, 1), (&b, 2)].map(|(vm, cpu)| scenario.clos(vm, cpu));
    assert_eq!(classes, [Some(1), Some(0), Some(2)]);

    let plain = vm("plain", VmKind::PreLaunched, &[0]);
    assert_eq!(Scenario { vms: vec![plain.clone()], ..Scenario::default() }.clos(&plain, 0), None);
}
