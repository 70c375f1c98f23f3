//! Corners of the validator. The tool's tests have the rules as a user meets them.

use bulkhead_scenario::*;

fn vm(name: &str, kind: VmKind, cpu: usize) -> Vm {
    let (memory, kernel) = (Some(Size::mib(64)), Some("kernel".into()));
    Vm { name: name.into(), kind, cpus: vec![cpu], memory, kernel, ..Vm::default() }
}

fn scenario(vms: Vec<Vm>) -> Scenario {
    Scenario { version: FILE_VERSION, vms, ..Scenario::default() }
}

fn errors(scenario: &Scenario) -> Vec<String> {
    let problems = validate(scenario, &Machine::default()).into_iter();
    problems.filter(Problem::is_error).map(|problem| problem.cause).collect()
}

#[test]
fn the_error_page_lies_in_ram_or_where_nothing_else_does() {
    for (page, expected) in [
        (0x20_0000, None),
        (0xd000_0000, None),
        (0xe_0000, Some("the error page collides with its ACPI tables")),
        (0xfec0_0000, Some("the error page collides with the IOAPIC")),
        (!0xfff, Some("the error page is empty, or ends beyond 0xffffffffffff")),
    ] {
        let mut scenario = scenario(vec![vm("a", VmKind::PreLaunched, 0)]);
        scenario.hypervisor.error_handler = Some(ErrorHandler { vm: "a".into(), page, vector: 32 });
        assert_eq!(errors(&scenario), expected.as_slice());
    }
}

#[test]
fn a_passed_line_keeps_clear_of_a_serial_links() {
    let mut scenario =
        scenario(vec![vm("a", VmKind::PreLaunched, 0), vm("b", VmKind::PreLaunched, 1)]);
    let end = |vm: &str| LinkEnd { vm: vm.into(), port: Some(0x2f8), ..LinkEnd::default() };
    scenario.serial_links.push(SerialLink { ends: vec![end("a"), end("b")] });
    let line = InterruptPassthrough { irq: 3, ..InterruptPassthrough::default() };
    scenario.vms[0].passthrough.interrupts.push(line);
    assert_eq!(errors(&scenario), [r#"interrupt line 3 is in use inside "a""#]);
}

#[test]
fn warnings_never_crowd_the_last_error_out_of_a_full_report() {
    let mut scenario = scenario(vec![
        Vm { memory: Some(Size::mib(100)), ..vm("service", VmKind::Service, 0) },
        Vm {
            flags: vec![Flag::SecureWorld; Report::LIMIT - 1],
            ..vm("a", VmKind::PostLaunched, 1)
        },
        vm("b", VmKind::PostLaunched, 2),
    ]);
    scenario.vms[2].weight = Some(0);
    assert!(!errors(&scenario).is_empty());
}

#[test]
fn an_epc_is_whole_pages_where_its_vm_has_nothing_else() {
    for (size, address, expected) in [
        (1 << 20, None, None),
        (1 << 20, Some(0xd000_0000), None),
        (1 << 20, Some(1 << 32), None),
        (0, None, Some("cannot have 0 bytes")),
        (32, None, Some("cannot have 32 bytes")),
        (1 << 20, Some(0xd000_0800), Some("does not start a page")),
        (1 << 20, Some(0x3f0_1000), Some("collides with its RAM")),
        (1 << 20, Some(0x8000_0000), Some("collides with its PCI window")),
        (1 << 20, Some(0xdff0_1000), Some("collides with its chipset")),
        (1 << 20, Some(0xd100_0000), Some("collides with a range that is passed to it")),
        (1 << 20, Some(0xd200_0000), Some("collides with the error page")),
        (1 << 20, Some(0xd300_0000), Some("collides with one of its devices")),
        (1 << 20, Some(!0xfff), Some("ends beyond 0x4000000000")),
        (!0xfff, None, Some("ends beyond 0x4000000000")),
    ] {
        let mut vault = vm("a", VmKind::PreLaunched, 0);
        vault.epc = Some(Epc { size: Size(size), address });
        let passed =
            MmioPassthrough { address: 0xd100_0000, size: Size::PAGE, guest_address: None };
        vault.passthrough.mmio.push(passed);
        let mmio = Some(0xd300_0000);
        vault.devices.push(Device { kind: DeviceKind::Zero, mmio, ..Device::default() });
        let mut scenario = scenario(vec![vault]);
        let handler = ErrorHandler { vm: "a".into(), page: 0xd200_0000, vector: 32 };
        scenario.hypervisor.error_handler = Some(handler);
        match (&errors(&scenario)[..], expected) {
            ([], None) => {}
            ([error], Some(words)) if error.ends_with(words) => {}
            (errors, _) => panic!("{size:#x} at {address:x?}: {errors:?}"),
        }
    }
}

#[test]
fn the_service_vm_has_no_epc_and_the_first_encoding_cannot_hold_one() {
    let epc = Some(Epc { size: Size::mib(1), address: None });
    let scenario = scenario(vec![Vm { epc, ..vm("service", VmKind::Service, 0) }]);
    assert_eq!(errors(&scenario), ["`epc` does not apply to the Service VM"]);
    assert!(encode_v1(&scenario).unwrap_err().to_string().contains("`epc`"));
    assert_eq!(decode(&encode(&scenario)), Ok(scenario));
}
