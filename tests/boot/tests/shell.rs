//! Drives the hypervisor's shell through the console.

use bulkhead_boot_tests::{
    BYSTANDER, Backend, Boot, HYPERVISOR, Run, on_both_backends, tool, wait_for,
};

/// Two guests that wait for input, and stop when they get an empty line.
fn boot(backend: Backend, settings: &str) -> Run {
    let vm = |name, cpu| {
        format!(
            "[[vm]]\nname = \"{name}\"\ncpus = [{cpu}]\nmemory = \"8M\"\nkernel = \"guests/talk\""
        )
    };
    let (left, right) = (vm("left", 0), vm("right", 1));
    let scenario = format!("version = 1\n[hypervisor]\n{settings}\n{left}\n{right}\n");
    let mut run = Boot::new(backend, &scenario).start();
    run.expect("left", "say: ");
    run.expect("right", "say: ");
    run.focus_hypervisor();
    run
}

/// Types a command, and returns its answer with single spaces between the words.
#[track_caller]
fn ask(run: &mut Run, keys: &str) -> String {
    // The second command marks the end of the answer, whatever the log says in between.
    run.type_keys(&format!("{keys}\rend-of-answer\r"));
    let text = run.expect(HYPERVISOR, "no command \"end-of-answer\"");
    let lines = text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "));
    lines.collect::<Vec<_>>().join("\n")
}

#[track_caller]
fn check(run: &mut Run, keys: &str, expected: &str) {
    let answer = ask(run, keys);
    assert!(answer.contains(expected), "{keys:?} gave:\n{answer}");
}

/// The word that follows `label` in a command's answer.
#[track_caller]
fn field(run: &mut Run, keys: &str, label: &str) -> String {
    let answer = ask(run, keys);
    let (_, rest) = answer.split_once(label).expect(&answer);
    rest.split_whitespace().next().unwrap().into()
}

on_both_backends!(the_shell_shows_and_controls_the_system);
fn the_shell_shows_and_controls_the_system(backend: Backend) {
    let run = &mut boot(backend, "shell_host_access = true\ntracing = true");
    shows_the_vms(run);
    shows_the_machine(run);
    reaches_host_memory_and_msrs(run);
    dumps_a_trace_that_the_tool_reads(run);

    check(run, "vm_start right", "error: right is not off");
    run.type_keys("vm_stop right\r");
    run.expect(HYPERVISOR, "right: stopped");
    check(run, "vm_list", "1 right pre-launched off");
    for command in ["vm_start right\r", "vm_restart 1\r"] {
        run.type_keys(command);
        run.expect("right", "say: ");
    }
    // Two VMs of 8 MiB.
    assert_eq!(run.audit(), [2, 4096, 0]);
    run.type_keys("vm_stop left\rvm_console right\r");
    run.expect(HYPERVISOR, "input goes to right");
    run.type_keys("abc\r\r");
    run.expect("right", "(3 keys)");
    run.succeeds();
}

fn shows_the_vms(run: &mut Run) {
    check(run, "help", "vm_restart VM stop a VM and start it again");
    check(run, "ersionx\x7f\x1b[Hv", "Bulkhead 0.");
    check(run, "\x1b[A\x1b[A", "Bulkhead 0.");
    check(run, "vm_l\t", "0 left pre-launched running [0]\n1 right pre-launched running [1]");
    wait_for("the guest to sleep", || {
        ask(run, "vcpu_list").contains("right 0 1 0 blocked").then_some(())
    });
    assert_ne!(field(run, "vm_exits right", "port-write"), "0");
    check(run, "vioapic right", "4 0000000000000040 0x40 edge high open");

    // It sleeps just after a HLT.
    let rip = u64::from_str_radix(&field(run, "vcpu_dumpreg right 0", "rip"), 16).unwrap();
    let halt = format!("{:016x} f4", rip - 1);
    check(run, &format!("dump_guest_mem right {:x} 1", rip - 1), &halt);
    check(run, &format!("dump_guest_phys right {:#x} 1", rip - 1), &halt);
    check(run, "dump_guest_phys right 7ffff0 32", "error: 0x800000 is not mapped");
    check(run, "vcpu_dumpreg right 1", "error: right has no vCPU 1");
    check(run, "vm_stop nobody", "error: there is no VM \"nobody\"");
    check(run, "vm_stop left right", "usage: vm_stop VM");
    check(run, "dump_guest_phys left xyz", "error: \"xyz\" is not a number");
    run.type_keys("dump_guest_phys left 0 0x800000\r");
    run.expect(HYPERVISOR, "0000000000000010");
    check(run, "\x03version", "Bulkhead 0.");
}

fn shows_the_machine(run: &mut Run) {
    assert_ne!(field(run, "int", "0xf0 timer"), "0");
    check(run, "dump_ioapic", "23 0000000000010000 0x00 edge high masked");
    check(run, "pci", "00:00.0");
    check(run, "pt", "no interrupt is passed through");
    check(run, "loglevel", "console 5, rings 5, hub 5");
    check(run, "loglevel 5 3", "console 5, rings 3, hub 5");
    check(run, "cpuid 0x80000000", "eax 800000");
    check(run, "memory", "KiB, heap in use");
}

fn reaches_host_memory_and_msrs(run: &mut Run) {
    check(run, "write_host_mem 0x7000 6b6c7542\rdump_host_mem 7000 4", "42 75 6c 6b Bulk");
    check(run, "write_host_mem 7000 100 1", "error: \"0x100\" is not a number that fits");
    check(run, "dump_host_mem 7f0000000000", "error: 0x7f0000000000 is not mapped");
    let log = run.log(HYPERVISOR);
    let code = log.split_once("now at ").unwrap().1.lines().next().unwrap();
    check(run, &format!("dump_host_mem {code} 4"), "02 b0 ad 1b");
    check(run, &format!("write_host_mem {code} 0"), "is not mapped for that");
    // The low byte of the APIC's base is reserved, and only the boot CPU has bit 8.
    let boot_flag = |run: &mut Run, cpu| {
        let base = field(run, &format!("rdmsr -p{cpu} 1b"), "MSR 0x1b = 0x");
        u64::from_str_radix(&base, 16).unwrap() >> 8 & 1
    };
    assert_eq!([boot_flag(run, 0), boot_flag(run, 1)], [1, 0]);
    check(
        run,
        "wrmsr -p1 277 7040600070106\rrdmsr -p1 277",
        "> rdmsr -p1 277\nCPU 1: MSR 0x277 = 0x7040600070106",
    );
    check(run, "rdmsr -p2 1b", "error: CPU 2 is not running");
}

fn dumps_a_trace_that_the_tool_reads(run: &mut Run) {
    ask(run, "trace");
    let (log, timeline) = (run.path("logs/hypervisor.log"), run.path("timeline.json"));
    let output = tool().arg("trace").arg(log).arg("-o").arg(&timeline).output().unwrap();
    let [table, messages] =
        [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    assert!(output.status.success() && !messages.contains("warning"), "{messages}");
    let has_row =
        |vm: &str| table.lines().any(|row| row.starts_with(vm) && row.contains("port-write"));
    assert!(has_row("left") && has_row("right"), "{table}");
    assert!(std::fs::read_to_string(timeline).unwrap().contains("right vCPU0"));
}

#[test]
fn the_host_is_out_of_reach_by_default_and_reboot_resets_the_machine() {
    let run = &mut boot(Backend::Svm, "");
    for command in ["dump_host_mem 0", "write_host_mem 7000 0", "rdmsr 10", "wrmsr 10 0"] {
        check(run, command, "error: this needs `shell_host_access = true`");
    }
    check(run, "trace", "error: this needs `tracing = true`");
    run.audit();
    run.type_keys("reboot\r");
    run.succeeds();
}

#[test]
fn a_scenario_can_turn_the_shell_off() {
    let run = &mut boot(Backend::Svm, "shell = false");
    run.expect(HYPERVISOR, "the scenario turns the shell off");
    run.type_keys("reboot\r");
    run.expect("left", "reboot (6 keys)");
}

/// Only Bochs counts instructions.
#[test]
fn an_audit_of_small_pages_goes_on_looking_at_interrupts() {
    const MOST_INSTRUCTIONS: u64 = 20_000;
    // No large page fits RAM at this address.
    let scenario =
        format!("version = 1\nhypervisor.tracing = true\n{BYSTANDER}host_address = 0x400_1000\n");
    let run = &mut Boot::new(Backend::Vmx, &scenario.replace("[2]", "[1]")).start();
    run.expect("bystander", "say: ");
    run.focus_hypervisor();
    ask(run, "stretches");
    assert_eq!(run.audit(), [1, 2048, 0]);
    let longest: u64 = field(run, "stretches", "DOING\n0").parse().unwrap();
    println!("the longest stretch took {longest} instructions");
    assert!((1..=MOST_INSTRUCTIONS).contains(&longest), "{longest}");
}
