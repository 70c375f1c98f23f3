//! What a real board's processor and chipset need, as far as an emulator can stand in for them.

use bulkhead_boot_tests::Backend::{Svm, Vmx};
use bulkhead_boot_tests::{Boot, HYPERVISOR, Run};
use bulkhead_processors::microcode;

use crate::stub::Stub;
use crate::{ends, figure, firmware, hello, scenario};

/// A Zen 2 that does not say that it is virtual. It ignores writes to the MSRs that it lacks.
const BARE_ZEN_2: [&str; 2] = ["-cpu", "EPYC-Rome,-hypervisor,+svm,+npt,ucode-rev=0x8301055"];
const ZEN_2_SIGNATURE: u32 = 0x0083_0f10;

/// Holds a system whose guest waits for a key on CPU 1.
fn paused(boot: impl FnOnce(&str) -> Boot, settings: &str) -> (Run, Stub) {
    let text = scenario(settings, "1").replace("guests/hello", "guests/talk");
    let (mut run, mut stub) = Stub::start(boot(&text));
    stub.resume();
    run.expect("hello", "say: ");
    stub.pause();
    (run, stub)
}

#[test]
fn the_8259s_are_masked_and_away_from_the_exceptions_vectors() {
    let (_run, mut stub) = paused(|text| Boot::new(Svm, text), "");
    let pics = stub.monitor("info pic");
    for (name, base) in [("pic0:", "irq_base=20"), ("pic1:", "irq_base=28")] {
        let line = pics.lines().find(|line| line.starts_with(name)).expect(&pics);
        assert!(line.contains("imr=ff") && line.contains(base), "{line}");
    }
}

#[test]
fn the_consoles_divisor_follows_from_its_clock() {
    let (_run, mut stub) = paused(|text| Boot::new(Svm, text), "console_clock = 48000000");
    stub.monitor("o /b 0x3fb 0x83");
    assert!(stub.monitor("i /b 0x3f8").contains("= 0x1a"));
}

#[test]
fn a_cpuid_that_firmware_has_cut_short_costs_only_avx() {
    let boot = hello(Vmx, "0, 1", "", &["cpu: cpuid_limit_winnt=1"]);
    ends(boot.start(), 0, &["turn off \"Limit CPUID Maxval\""]);
}

#[test]
fn x2apic_mode_can_be_left_off() {
    ends(Boot::new(Vmx, &scenario("x2apic = false", "0, 1")).start(), 0, &[", xAPIC\n"]);
}

#[test]
fn a_tsc_that_firmware_has_moved_is_put_back_by_its_adjustment() {
    let boot = hello(Vmx, "0, 1", "", &[]);
    let run = firmware::run_patched(boot, firmware::enter_with_tsc_ahead, "corei7_haswell_4770");
    assert!(!ends(run, 0, &[]).log(HYPERVISOR).contains("ticks from CPU 0's"));
}

#[test]
fn a_tsc_without_an_adjustment_is_measured_and_brought_in_step() {
    let boot = hello(Svm, "0, 1", "", &[]);
    let run = firmware::run_patched(boot, firmware::enter_with_tsc_ahead, "ryzen");
    let run = ends(run, 0, &["it is now in step"]);
    let skew = figure(&run, "TSC was -");
    assert!(skew.abs_diff(1 << 32) < 1000, "{skew}");
}

#[test]
fn errata_and_an_update_that_the_cpu_does_not_take_are_in_the_boot_report() {
    let updates = [
        microcode::intel(0xf0, &[(0x506e3, 0xff)]),
        microcode::amd(&[(ZEN_2_SIGNATURE, 0x0830_107c, 0)]),
    ];
    let boot = Boot::new(Svm, &scenario("microcode = \"updates\"", "0, 1"));
    let boot = boot.file("updates/intel", &updates[0]).file("updates/amd", &updates[1]);
    let messages = [
        "warning: CPU 0: it did not take microcode 0x830107c, and keeps 0x8301055",
        "family 0x17, model 0x31, stepping 0; microcode 0x8301055\n",
        "errata worked around: LFENCE, Zenbleed, AMD-SB-7052",
        "the CPU does not take the setting for Zenbleed, in MSR 0xc0011029",
        "no defence against BRANCH_TARGET_INJECTION | RETBLEED | SRSO",
    ];
    ends(boot.emulator_options(BARE_ZEN_2).start(), 0, &messages);
}

#[test]
fn a_file_that_is_no_microcode_is_refused() {
    let boot = Boot::new(Svm, &scenario("microcode = \"notes\"", "0")).file("notes", "hello");
    let mut run = boot.start();
    assert_ne!(run.status(), 0);
    assert!(run.output().contains("notes holds no microcode"));
}

#[test]
fn two_vms_on_the_threads_of_a_leaky_core_are_named() {
    let other = "[[vm]]\nname = \"other\"\nmemory = \"8M\"\nkernel = \"guests/hello\"\n";
    let warning = "\"hello\" and \"other\" have threads of one core (CPUs 0 and 1), \
                   which leaves open: RETBLEED";
    for (cpu, is_named) in [(1, true), (2, false)] {
        let boot = Boot::new(Svm, &format!("{}{other}cpus = [{cpu}]", scenario("", "0")));
        let boot = boot.emulator_options(BARE_ZEN_2).emulator_options(["-smp", "4,threads=2"]);
        assert_eq!(ends(boot.start(), 0, &[]).log(HYPERVISOR).contains(warning), is_named);
    }
}

#[test]
fn a_machine_check_stops_only_the_vm_whose_memory_it_hit() {
    let victim = "[[vm]]\nname = \"victim\"\nmemory = \"8M\"\nkernel = \"guests/talk\"\n\
                  cpus = [2]\nhost_address = 0x4000000";
    let (mut run, mut stub) = paused(|text| Boot::new(Svm, &format!("{text}{victim}")), "");
    stub.resume();
    run.expect("victim", "say: ");
    stub.pause();
    stub.monitor("mce 0 1 0xbc00080000010135 0x5 0x4123000 0");
    stub.resume();
    run.expect(HYPERVISOR, "victim: crashed: machine check in its memory, at 0x4123000");
    run.focus(0);
    run.type_keys("still here\r");
    run.expect("hello", "(10 keys)");
}

#[test]
fn a_machine_check_from_before_the_boot_is_shown() {
    let (run, mut stub) = Stub::at_entry(hello(Svm, "0", "", &[]));
    stub.monitor("mce 0 3 0x9c0000000000009f 0 0x7654000 0");
    stub.resume();
    ends(run, 0, &["from before this boot: bank 3, status 0x9c0000000000009f, address 0x7654000"]);
}

#[test]
fn the_shell_reaches_a_device_that_was_mapped_above_512_gib() {
    let text = scenario("shell_host_access = true", "1").replace("guests/hello", "guests/talk");
    let (mut run, mut stub) = Stub::at_entry(Boot::new(Svm, &text));
    let hpet = stub.table(b"HPET");
    stub.write(hpet + 44, &0x80_0000_0000_u64.to_le_bytes());
    stub.resume();
    run.expect("hello", "say: ");
    run.focus_hypervisor();
    run.type_keys("dump_host_mem 8000000000 4\r");
    run.expect(HYPERVISOR, "8000000000  00 00 00 00");
}
