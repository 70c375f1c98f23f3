//! What VMX and SVM each have to get right in their own way.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use bulkhead_boot_tests::{Backend, Boot, HYPERVISOR, Machine, on_both_backends, wait_for};

on_both_backends!(guests_see_a_faithful_cpu_and_nothing_of_their_neighbours);

fn guests_see_a_faithful_cpu_and_nothing_of_their_neighbours(backend: Backend) {
    let vm = |(name, cmdline)| {
        format!(
            r#"[[vm]]
            name = "{name}"
            cpus = [0]
            share_cpus = true
            memory = "16M"
            kernel = "guests/backend"
            cmdline = "{cmdline}"
            device = [{{ type = "exit", port = 0xf4 }}]
            "#
        )
    };
    let vms = [("events", ""), ("left", "seed=1"), ("right", "seed=2")];
    let run = Boot::new(backend, &format!("version = 1\n{}", vms.map(vm).concat())).succeeds();
    for (name, _) in vms {
        assert!(run.log(name).contains("checks passed, 0 failed"));
    }
}

/// Only an emulator's monitor can see the register that the CPU itself uses.
#[test]
fn a_guest_on_svm_cannot_turn_the_caches_off() {
    const CACHE_DISABLE: u32 = 1 << 30;
    // mov eax, cr0; bts eax, 30; mov cr0, eax; mov ebx, cr0; jmp $
    const CODE: &[u8] = b"\x0f\x20\xc0\x0f\xba\xe8\x1e\x0f\x22\xc0\x0f\x20\xc3\xeb\xfe";
    let scenario = r#"version = 1
        vm = [{ name = "raw", cpus = [0], memory = "8M", kernel = "raw", load_address = 0x10_0000 }]"#;
    // A socket's path must be short.
    let directory = tempfile::tempdir().unwrap();
    let socket = directory.path().join("monitor");
    let server = format!("unix:{},server=on,wait=off", socket.display());
    let boot = Boot::new(Machine::Qemu, scenario).file("raw", CODE);
    let mut run = boot.emulator_options(["-monitor", &server]).start();
    run.expect(HYPERVISOR, "raw: started");

    let mut monitor = UnixStream::connect(socket).unwrap();
    let mut lines = BufReader::new(monitor.try_clone().unwrap()).lines().map(Result::unwrap);
    let registers = wait_for("the guest's last instruction", || {
        writeln!(monitor, "info registers").unwrap();
        let registers: String =
            lines.by_ref().take_while(|line| !line.starts_with("DR0=")).collect();
        registers.contains("EIP=0010000d").then_some(registers)
    });
    let value = |name| u32::from_str_radix(&registers.split(name).nth(1).unwrap()[..8], 16);
    assert_eq!(value("EBX=").unwrap() & CACHE_DISABLE, CACHE_DISABLE, "the guest reads it back");
    assert_eq!(value("CR0=").unwrap() & CACHE_DISABLE, 0);
}
