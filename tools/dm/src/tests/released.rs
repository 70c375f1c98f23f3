//! What release 2c6ac8f wrote for the device model opens whole.

use std::path::{Path, PathBuf};

use bulkhead_abi::GuestFlags;
use bulkhead_scenario::Bdf;

use super::guest::Host;
use crate::settings::{Disk, Endpoint, Function, Settings};

fn file(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/released/2c6ac8f").join(name)
}

fn settings(compiled: &str, vm: &str) -> Settings {
    let host = Host::new();
    host.write("scenario.bin", std::fs::read(file(compiled)).unwrap());
    host.settings(&format!("--scenario ~/scenario.bin {vm}")).unwrap()
}

#[test]
fn every_post_launched_vm_of_the_reference_scenarios_has_its_ram_and_devices() {
    for (compiled, vm, mebibytes, functions) in [
        ("hybrid.bin", "display", 192, 1),
        ("industry.bin", "panel", 96, 2),
        ("sdc.bin", "cockpit", 192, 3),
        ("sdc2.bin", "cluster", 128, 0),
        ("sdc2.bin", "infotainment", 192, 1),
        ("sdc2.bin", "rear-seat", 128, 1),
    ] {
        let settings = settings(compiled, vm);
        assert_eq!(
            (settings.memory >> 20, settings.functions.len()),
            (mebibytes, functions),
            "{vm}"
        );
        assert!(settings.cmdline.starts_with("console=ttyS0"), "{vm}");
    }
}

#[test]
fn every_key_that_the_device_model_reads_arrives() {
    for compiled in ["every-key.bin", "launch/every-key.bin"] {
        let settings = settings(compiled, "panel");
        assert_eq!((settings.memory, &*settings.cmdline), (64 << 20, "console=ttyS0"));
        assert!(settings.kernel.unwrap().ends_with("guests/hello"));
        assert_eq!(
            settings.flags,
            GuestFlags::IO_COMPLETION_POLLING | GuestFlags::HYPERVISOR_CONSOLE
        );
        let disk = Disk {
            path: "/srv/panel.img".into(),
            size_if_missing: Some(16 << 20),
            read_only: true,
            write_through: false,
            queues: 2,
        };
        let expected = [
            (0x04, Function::Block(disk)),
            (
                0x09,
                Function::Net { tap: "tap7".into(), mac: Some([0x52, 0x54, 0, 0x12, 0x34, 0x56]) },
            ),
            (0x0a, Function::Console(Endpoint::Socket("/run/panel.socket".into()))),
            (0x0b, Function::Console(Endpoint::File("/var/log/panel.log".into()))),
            (0x0c, Function::Console(Endpoint::Pty)),
            (0x0d, Function::Console(Endpoint::Stdio)),
            (0x0e, Function::Entropy),
            (0x14, Function::OfTheHypervisor),
            (0x15, Function::OfTheHypervisor),
        ];
        let expected = expected.map(|(slot, function)| (Bdf::new(0, slot, 0), function));
        assert_eq!(Vec::from_iter(settings.functions), expected);
    }
}

#[test]
fn a_launch_script_gives_a_command_line_that_is_accepted() {
    let host = Host::new();
    std::os::unix::fs::symlink("/bin/echo", host.path("bulkhead-dm")).unwrap();
    let mut shell = std::process::Command::new("/bin/sh");
    shell.env("PATH", format!("{}:/usr/bin:/bin", host.path("").display()));
    let line = shell.arg(file("launch/launch-panel.sh")).output().unwrap().stdout;
    let settings = host.settings(&String::from_utf8(line).unwrap()).unwrap();
    assert_eq!((&*settings.name, settings.functions.len()), ("panel", 9));
}
