use bulkhead_abi::GuestFlags;
use bulkhead_loader::SerialPort;
use bulkhead_scenario::{
    Bdf, FILE_VERSION, Flag, LinkEnd, Scenario, SerialLink, Size, Virtio, Vm, VmKind, encode,
};

use super::guest::Host;
use crate::settings::{Cpus, Endpoint, Function};

#[test]
fn an_acrn_launch_line_carries_over() {
    let line = "-A -m 2048 --cpu_affinity 4,6 -s 0:0,hostbridge -s 1:0,lpc -l com1,stdio \
        -s 3,virtio-blk,iothread,mq=2,/d.img,writethru -s 0:4:0,virtio-net,tap=tap0,mac=02:00:00:00:00:0a \
        -s 5,virtio-console,@pty:pty_port --kernel=bzImage -r initrd -B root=/dev/vda --rtvm \
        -U d2795438-25d6-11e8-864e-cb7a18b34643 vm1";
    let settings = Host::new().settings(line).unwrap();
    assert_eq!((settings.memory, &settings.cpus), (2 << 30, &Cpus::ApicIds(vec![4, 6])));
    assert_eq!(settings.identity().unwrap(), bulkhead_abi::VmCreation::STANDARD_UUIDS[0]);
    assert_eq!(settings.uarts, [(SerialPort::COM1, Endpoint::Stdio)]);
    assert_eq!(settings.flags, GuestFlags::REAL_TIME | GuestFlags::IO_COMPLETION_POLLING);
    assert_eq!((&*settings.cmdline, settings.initrd), ("root=/dev/vda", Some("initrd".into())));
    let functions: Vec<_> = settings.functions.into_values().collect();
    let [Function::IsaBridge, Function::Block(disk), net, Function::Console(Endpoint::Pty)] =
        &functions[..]
    else {
        panic!("{functions:?}");
    };
    assert_eq!((disk.path.to_str(), disk.queues, disk.write_through), (Some("/d.img"), 2, true));
    assert_eq!(*net, Function::Net { tap: "tap0".into(), mac: Some([2, 0, 0, 0, 0, 10]) });
}

#[test]
fn whatever_is_wrong_or_unsupported_is_named() {
    let host = Host::new();
    for (flags, cause) in [
        (
            "--ovmf /x.fd -W --logger_setting=console",
            "not supported: --ovmf, -W, --logger_setting;",
        ),
        ("-s 2,xhci,1-1 -s 3,virtio-gpu", "xhci is not supported\n--pci_slot 3,virtio-gpu"),
        ("-s 2,virtio-net,tap=t,vhost", "the option vhost is not supported"),
        ("-s 2,passthru,0/2/0,gpu", "the option gpu is not supported"),
        ("-s 2,virtio-console,@pty:a,pty:b", "several ports"),
        ("-s 2,ivshmem,dm:/a,2", "hv:/NAME"),
        ("-s 2,virtio-net,t,mac=01:00:00:00:00:00", "not a unicast"),
        ("-s 32,lpc", "from 0 to 31"),
        ("-s 1:2:0,lpc", "not on bus 0"),
        ("-s 2,lpc -s 2,virtio-rnd", "already holds the ISA bridge"),
        ("-s 2:1,lpc", "only if 00:02.0"),
        ("-s 2,virtio-blk,d,mq=0", "1 to 16 queues"),
        ("-l com5,stdio", "com1 to com4"),
        ("-l com1,pty -l com1,pty", "already has com1"),
        ("-l com1,stdio -l com2,stdio", "only one console"),
        ("-m lots", "lots"),
        ("-m 5000B", "whole pages"),
        ("other", "one VM"),
    ] {
        let error = format!("{:#}", host.settings(&format!("-k k -m 8M {flags} vm")).unwrap_err());
        assert!(error.contains(cause), "{flags}: {error}");
    }
    assert!(host.settings("-k k vm").unwrap_err().to_string().contains("give -m"));
}

#[test]
fn the_scenario_gives_the_settings_and_flags_add_to_them() {
    let vm = Vm {
        name: "plc".into(),
        kind: VmKind::PostLaunched,
        memory: Some(Size::mib(16)),
        kernel: Some("kernel".into()),
        flags: vec![Flag::SecureWorld],
        virtio: vec![Virtio {
            path: Some("new.img".into()),
            size: Some(Size::mib(1)),
            ..Virtio::default()
        }],
        ..Vm::default()
    };
    let link =
        |port| SerialLink { ends: vec![LinkEnd { vm: "plc".into(), port, ..LinkEnd::default() }] };
    let scenario = Scenario {
        version: FILE_VERSION,
        vms: vec![vm],
        serial_links: vec![link(Some(0x2f8)), link(None)],
        ..Scenario::default()
    };
    let host = Host::new();
    host.write("scenario.bin", encode(&scenario));

    let settings = host.settings("-B quiet --scenario ~/scenario.bin plc").unwrap();
    assert_eq!((settings.kernel, &*settings.cmdline), (Some(host.path("kernel")), "quiet"));
    assert_eq!(settings.flags, GuestFlags::SECURE_WORLD | GuestFlags::HYPERVISOR_CONSOLE);
    assert_eq!(settings.hypervisor_uarts, [SerialPort::COM1, SerialPort { port: 0x2f8, irq: 3 }]);
    assert_eq!(settings.functions[&Bdf::new(0, 10, 0)], Function::OfTheHypervisor);
    let Function::Block(disk) = &settings.functions[&Bdf::new(0, 9, 0)] else {
        panic!("no disk");
    };
    crate::virtio::Block::open(disk).unwrap();
    assert_eq!(host.path("new.img").metadata().unwrap().len(), 1 << 20);

    let own_console = host.settings("--scenario ~/scenario.bin -l com1,pty plc").unwrap();
    assert_eq!(
        (own_console.flags, own_console.hypervisor_uarts.len()),
        (GuestFlags::SECURE_WORLD, 1)
    );
    let error = format!("{:#}", host.settings("--scenario ~/scenario.bin plx").unwrap_err());
    assert!(error.ends_with("named \"plx\"; there are [\"plc\"]"), "{error}");
}

#[test]
fn the_scenarios_epc_is_described_to_the_guest_and_kept_clear_of_ram() {
    let vm = Vm {
        name: "vault".into(),
        kind: VmKind::PostLaunched,
        memory: Some(Size::mib(16)),
        kernel: Some("kernel".into()),
        epc: Some(bulkhead_scenario::Epc { size: Size::mib(2), address: Some(1 << 32) }),
        ..Vm::default()
    };
    let host = Host::new();
    let scenario = Scenario { version: FILE_VERSION, vms: vec![vm], ..Scenario::default() };
    host.write("scenario.bin", encode(&scenario));
    let settings = host.settings("--scenario ~/scenario.bin vault").unwrap();
    assert_eq!(settings.epc, Some(0x1_0000_0000..0x1_0020_0000));
    let refusal = host.settings("-m 3G --scenario ~/scenario.bin vault").unwrap_err();
    assert_eq!(refusal.to_string(), "3G of memory would cover the VM's EPC at 0x100000000");
}
