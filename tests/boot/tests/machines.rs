//! The same guests on every machine.

use std::fs;
use std::process::Command;

use bulkhead_boot_tests::nested::Host;
use bulkhead_boot_tests::{
    Backend, Boot, HYPERVISOR, Machine, Overlay, Run, debian13, guest, on_machines, output_of,
    repository, scratch, tool,
};

const EXIT: &str = r#"{ type = "exit", port = 0xf4 }"#;
const ZERO: &str = r#"{ type = "zero", mmio = 0xd000_0000, size = "4K" }"#;
const PC: &str = r#"{ type = "null", port = 0x2e0, size = 4 }, { type = "irq-lines" },
    { type = "uart", com = 2, far_end = "null" }, { type = "uart", com = 3, far_end = "zero" },
    { type = "uart", com = 4 }"#;

/// A VM's name and its table. `devices` are those besides the exit device.
fn vm(name: &str, guest: &str, cpus: &str, devices: &[&str], keys: &str) -> (String, String) {
    let devices = [&[EXIT], devices].concat().join(", ");
    let table = format!(
        r#"[[vm]]
        name = "{name}"
        kernel = "guests/{guest}"
        cpus = [{cpus}]
        share_cpus = true
        memory = "8M"
        device = [{devices}]
        {keys}
        "#
    );
    (name.to_owned(), table)
}

fn date(day: &str) -> String {
    output_of(Command::new("date").args(["--utc", "+%Y%m%d", "--date", day])).trim().to_owned()
}

// The usual two machines run each of these in a test of its own.
on_machines!(the_small_guests_pass:
    bochs_svm = BochsSvm,
    bochs_3 = Bochs3,
    qemu_10 = Qemu10,
    kvm_svm = KvmSvm,
    #[ignore = "KVM takes minutes to boot in Bochs"]
    soak_kvm_vmx = KvmVmx,
);
fn the_small_guests_pass(machine: Machine) {
    let mut run = run_small_guests(machine, &[]);
    run.expect(HYPERVISOR, if machine.backend() == Backend::Vmx { "VMX with" } else { "SVM with" });
    assert_quirks(machine, &mut run);
}

#[test]
#[ignore = "repeats the small guests"]
fn soak_the_small_guests_pass_with_a_cpuid_that_firmware_has_cut_short() {
    let run = run_small_guests(Machine::Bochs, &["cpu: cpuid_limit_winnt=1"]);
    assert!(run.log(HYPERVISOR).contains("Limit CPUID Maxval"));
}

/// All in one boot, since starting a machine costs more than they do.
#[track_caller]
fn run_small_guests(machine: Machine, emulator_options: &[&str]) -> Run {
    let (today, tomorrow) = (date("today"), date("tomorrow"));
    let pc = format!(
        r#"cmdline = "ram=0x800000 today={today} tomorrow={tomorrow}"
        module = [{{ file = "note", cmdline = "a note" }}]"#
    );
    let vms = [
        vm("pc", "pc", "0", &[ZERO, PC], &pc),
        vm("events", "backend", "0", &[], ""),
        vm("left", "backend", "0", &[], "cmdline = \"seed=1\""),
        vm("right", "backend", "0", &[], "cmdline = \"seed=2\""),
        vm("plain", "hypercalls", "0", &[], "cmdline = \"role=plain\""),
        vm("signer", "secure_world", "0", &[], "flags = [\"secure-world\"]"),
        vm("mmio", "mmio", "1", &[ZERO], ""),
        vm("tasks", "tasks", "1", &[], ""),
        vm("cpu_rules", "cpu_rules", "1", &[], ""),
        vm("two_at_once", "two_at_once", "1", &[r#"{ type = "irq-lines" }"#], ""),
        vm("apic", "apic", "0, 1", &[], ""),
    ];
    let tables: String = vms.iter().map(|(_, table)| table.as_str()).collect();
    let scenario = format!("version = 1\nhypervisor.seed = \"random\"\n{tables}");
    let boot = Boot::new(machine, &scenario).file("note", "for the guest");
    let mut run = boot.emulator_options(emulator_options).timeout(1800).succeeds();
    for (name, _) in vms {
        run.expect(&name, " checks passed, 0 failed");
    }
    run
}

on_machines!(the_boot_report_names_the_emulators_quirks: bochs = Bochs, qemu = Qemu);
fn the_boot_report_names_the_emulators_quirks(machine: Machine) {
    assert_quirks(machine, &mut Boot::guest(machine, "hello").succeeds());
}

/// The boot report names this machine's quirks, and the manual explains each.
#[track_caller]
fn assert_quirks(machine: Machine, run: &mut Run) {
    let expected = match machine {
        Machine::Bochs | Machine::Bochs3 => "FALSE_DELIVERY, MASKED_HOST_INTERRUPTS",
        Machine::BochsSvm => {
            "MASKED_HOST_INTERRUPTS, MASKED_VIRTUAL_INTERRUPT, UNLOADED_CR2, STALE_DR6, \
             LEAKED_SINGLE_STEP, EARLY_LMA_CHANGE"
        }
        Machine::Qemu if !debian13::is_installed() => {
            "STICKY_BREAKPOINTS, HOST_INTERRUPT_SHADOW, EXIT_IN_SHADOW, EVENTS_AS_EXCEPTIONS, \
             ACCESSED_PDPTES, REPEATED_INJECTION"
        }
        Machine::Qemu | Machine::Qemu10 => {
            "STICKY_BREAKPOINTS, EXIT_IN_SHADOW, EVENTS_AS_EXCEPTIONS, ACCESSED_PDPTES, \
             REPEATED_INJECTION, CR_READS_AS_CR0, EARLY_XSETBV_EXIT"
        }
        Machine::KvmSvm => "ACCESSED_PDPTES, CR_READS_AS_CR0, EARLY_XSETBV_EXIT, REWRITTEN_VMCALL",
        Machine::KvmVmx => "none",
    };
    assert_eq!(run.expect_line(HYPERVISOR, "emulator quirks: "), expected);
    let page = fs::read_to_string(repository().join("docs/emulators.md")).unwrap();
    for quirk in expected.split(", ").filter(|&quirk| quirk != "none") {
        assert!(page.contains(&format!("| `{quirk}` |")), "the manual lacks {quirk}");
    }
}

on_machines!(soak_the_tool_finds_kvm_and_runs_linux_on_it:
    #[ignore = "Linux runs two levels below an emulator"]
    kvm_svm = KvmSvm,
    #[ignore = "Linux runs two levels below an emulator"]
    kvm_vmx = KvmVmx,
);
/// The tool itself runs on the KVM host. It is asked for KVM, and then left to choose.
fn soak_the_tool_finds_kvm_and_runs_linux_on_it(machine: Machine) {
    let (host, builtins) = (Host::new(machine.backend()), Overlay::default());
    host.overlay.program(tool().get_program());
    if let Some(hypervisor) = std::env::var_os("BULKHEAD_HYPERVISOR") {
        host.overlay.copy(hypervisor, "hypervisor");
    }
    host.overlay.copy(guest("hello"), "hello");
    host.overlay.copy(builtins.builtin("lean"), "kernel");
    host.overlay.copy(builtins.builtin("busybox"), "initrd");
    let scenario = |keys| format!("version = 1\n[[vm]]\nname = \"guest\"\ncpus = [0]\n{keys}");
    host.overlay.write("hello.toml", scenario("memory = \"8M\"\nkernel = \"hello\""));
    let linux =
        "memory = \"96M\"\nkernel = \"kernel\"\ninitrd = \"initrd\"\ncmdline = \"console=ttyS0\"";
    host.overlay.write("linux.toml", scenario(linux));
    let script = format!(
        "ip link set lo up
        [ ! -e hypervisor ] || export BULKHEAD_HYPERVISOR=hypervisor
        for arguments in 'linux.toml --on kvm' hello.toml; do
            bulkhead run $arguments --media direct --timeout 600 -- -cpu {} </dev/null
            echo the tool gave $?
        done
        echo both runs are over",
        host.cpu()
    );
    let directory = scratch();
    let mut command = host.command(&script, &[], directory.path());
    let mut run = Run::spawn(&mut command, directory);
    run.output_until("both runs are over");
    let output = run.output();
    let mut rest = output.as_str();
    for text in [
        "running on KVM, as --on asks",
        "sleep 2: took",
        "the tool gave 0",
        "running on KVM, since nested virtualization works",
        "hello from a guest",
        "the tool gave 0",
    ] {
        rest = rest.split_once(text).unwrap_or_else(|| panic!("no {text:?} in:\n{rest}")).1;
    }
}
