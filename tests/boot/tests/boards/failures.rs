//! Boards on which the hypervisor cannot run, or cannot go on, and says why.

use bulkhead_boot_tests::Backend::{Svm, Vmx};
use bulkhead_boot_tests::{Boot, HYPERVISOR, Run};

use crate::firmware::as_written;
use crate::stub::{RAX, RIP, RSP, Stub};
use crate::{ends, figure, hello, scenario};

#[test]
fn every_cause_is_named_in_one_boot() {
    let text = scenario("console = { port = 0x2e8 }", "0, 2").replace("8M", "512M");
    let boot = Boot::new(Svm, &(text + "cache = [{ l3_mask = 3 }]"));
    let board = ["-cpu", "max,vendor=AuthenticAMD,-npt", "-smp", "2"];
    let boot = boot.options(["--memory", "256M"]).emulator_options(board);
    let causes = [
        "no 16550 serial port answers at port 0x2e8",
        "NPT",
        "the scenario allocates L3 cache, which this CPU cannot do",
        "needs 3 CPUs",
        "the board has 2",
        "255 MiB",
    ];
    ends(as_written(boot).start(), 1, &causes);
}

#[test]
fn a_cpu_without_ept_is_refused() {
    let boot = hello(Vmx, "0", "", &["cpu: model=core2_penryn_t9600"]);
    ends(boot.start(), 1, &["error: this CPU", "EPT"]);
}

#[test]
fn a_32_bit_cpu_is_refused() {
    let boot = hello(Svm, "0", "", &["-cpu", "qemu32"]);
    ends(boot.start(), 1, &["this CPU has no 64-bit mode"]);
}

#[test]
fn a_board_without_acpi_or_any_clock_is_refused() {
    let (run, mut stub) = Stub::at_entry(hello(Svm, "0", "", &["-machine", "pit=off"]));
    let rsdp = stub.rsdp();
    stub.write(rsdp, b"gone");
    stub.resume();
    let causes = ["ACPI: the RSDP is missing", "the TSC's frequency is unknown"];
    ends(run, 1, &causes);
}

#[test]
fn a_loader_that_does_not_speak_multiboot_is_named() {
    let (run, mut stub) = Stub::at_entry(hello(Svm, "0", "", &[]));
    stub.set_register(RAX, 0x1234);
    stub.resume();
    ends(run, 1, &["the magic number 0x1234"]);
}

#[test]
fn bad_boot_modules_are_all_named() {
    let (run, mut stub) = Stub::at_entry(hello(Svm, "0", "", &[]));
    let (scenario, kernel) = (stub.module_entry(0), stub.module_entry(1));
    let start = stub.word(scenario);
    stub.write(start + 24, b"damage");
    stub.set_word(kernel + 4, 0xc000_0000);
    stub.resume();
    ends(run, 1, &["lies outside RAM", "error: boot module \"scenario.bin\": "]);
}

#[test]
fn cpus_that_never_answer_are_named_and_fatal_only_if_needed() {
    let (run, mut stub) = Stub::at_entry(hello(Svm, "1", "", &["-smp", "1,maxcpus=3"]));
    for absent in [1, 2] {
        let entry = stub.cpu_entry(absent);
        stub.write(entry + 4, &[1]);
    }
    stub.resume();
    let messages = [
        "error: CPU 1 (APIC ID 1): it did not answer",
        "warning: CPU 2 (APIC ID 2): it did not answer",
    ];
    ends(run, 1, &messages);
}

/// Holds a running system whose CPU 0 has no guest, and so is in the hypervisor.
fn running_system() -> (Run, Stub) {
    let text = scenario("", "1").replace("guests/hello", "guests/talk");
    let (mut run, mut stub) = Stub::start(Boot::new(Svm, &text));
    stub.resume();
    run.expect("hello", "say: ");
    stub.pause();
    (run, stub)
}

#[test]
fn the_image_is_never_both_writable_and_executable() {
    let (mut run, mut stub) = running_system();
    // Each line is `virtual: physical flags`, where X stands for no-execute.
    let pages = stub.monitor("info tlb");
    let executable = pages.lines().filter(|page| !page.contains(" X"));
    let writable = Vec::from_iter(executable.map(|page| page.ends_with('W')));
    assert!(!writable.is_empty() && !writable.contains(&true), "{pages:.2000}");

    stub.set_register(RIP, figure(&run, "now at ") - 0x1000);
    stub.resume();
    run.expect(HYPERVISOR, "error: CPU 0 panicked");
    run.expect(HYPERVISOR, "#PF at offset");
    run.expect(HYPERVISOR, "backtrace");
    run.expect(HYPERVISOR, "\n  0x");
    assert_eq!(run.status(), 1);
}

#[test]
fn a_stack_overflow_meets_a_guard_page() {
    const BLOCK: u64 = 128 << 10;
    const MAIN_STACK: u64 = 80 << 10;
    let (run, mut stub) = running_system();
    let bottom = (stub.register(RSP) | (BLOCK - 1)) + 1 - MAIN_STACK;
    stub.set_register(RSP, bottom - 64);
    stub.resume();
    ends(run, 1, &["#DF at offset", "stack overflow"]);
}

#[test]
fn a_machine_check_is_recorded_and_fatal_only_if_the_cpu_is_corrupt() {
    let (mut run, mut stub) = running_system();
    stub.monitor("mce 0 1 0xb400000000000001 0x5 0x1234000 0");
    stub.resume();
    assert!(run.expect_line(HYPERVISOR, "machine check").contains("0x1234000"));
    stub.pause();
    stub.monitor("mce 0 2 0xb200000000000001 0x5 0 0");
    stub.resume();
    ends(run, 1, &["machine check on CPU 0, which cannot go on: bank 2"]);
}
