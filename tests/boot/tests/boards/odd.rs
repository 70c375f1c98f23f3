//! Boards that have broken other hypervisors, and on which this one runs.

use bulkhead_boot_tests::Backend::{Svm, Vmx};
use bulkhead_boot_tests::{Boot, HYPERVISOR};

use crate::monitor::Monitor;
use crate::stub::Stub;
use crate::{ends, figure, firmware, hello, scenario};

const MIB: u64 = 1 << 20;

#[test]
fn a_board_without_pit_or_hpet_with_sparse_apic_ids_and_little_low_ram() {
    let machine = "pit=off,hpet=off,max-ram-below-4g=64M";
    let board = ["-machine", machine, "-smp", "5,sockets=2,cores=3,maxcpus=6"];
    let boot = hello(Svm, "0, 3, 4", "--memory 1G", &board);
    let messages = ["the PIT does not count", "by the PM timer", "\n5 x "];
    ends(boot.start(), 0, &messages);
}

#[test]
fn a_cpu_that_starts_in_x2apic_mode_and_misstates_its_frequency() {
    let boot = hello(Vmx, "1", "", &[]);
    let run = firmware::run_patched(boot, firmware::enter_in_x2apic_mode, "corei7_skylake_x");
    let run = ends(run, 0, &["x2APIC", "the CPUID leaf puts the TSC at 3"]);
    assert!(figure(&run, "\nTSC at ").abs_diff(200_000) < 20);
}

#[test]
fn a_map_of_a_thousand_entries_with_modules_anywhere_and_an_untidy_madt() {
    let (run, mut stub) = Stub::at_entry(hello(Svm, "1", "--cpus 4 --memory 256M", &[]));
    let pieces = (0..990).map(|index| (MIB + index * 7 % 990 * MIB / 4, MIB / 2, 1));
    let holes = (0..10).map(|index| (100 * MIB + index * 5 * MIB, 1, 2));
    let map = Vec::from_iter(holes.chain(pieces).chain([(0, 0x9_f000, 1)]));
    stub.set_memory_map(&map);
    stub.move_module(0, 0x8_0001);
    stub.move_module(1, 247 * MIB + 3);
    let (second, third) = (stub.cpu_entry(1), stub.cpu_entry(2));
    stub.write(second + 4, &[0]);
    stub.write(third + 3, &[0]);
    let hpet = stub.table(b"HPET");
    stub.set_word(hpet + 44, 0xfed8_0000);
    stub.resume();
    let messages = [
        "RAM: 248 MiB",
        "the MADT has a wrong checksum",
        "the MADT lists APIC ID 0 more than once",
        "the HPET at 0xfed80000 does not answer",
        "\n2 x ",
    ];
    ends(run, 0, &messages);
}

#[test]
fn a_console_on_pci_is_found_or_named() {
    let card = "[[emulator.device]]\ntype = \"pci-serial\"\naddress = \"00:05.0\"";
    for settings in ["", "console = { pci = \"00:05.0\" }"] {
        let boot = Boot::new(Svm, &(scenario(settings, "0") + card));
        ends(boot.options(["--no-com1"]).start(), 0, &["console at port 0xc"]);
    }
}

/// QEMU's PC has no such port, so RAM stands in: it always has room, and keeps the last byte.
#[test]
fn a_console_in_memory_gets_registers_four_bytes_apart() {
    const BASE: u64 = 0x5_0000;
    const LINE_STATUS: u64 = BASE + 4 * 5;
    let settings = format!("console = {{ mmio = {BASE} }}\nconsole_stride = 4");
    let boot = firmware::as_written(Boot::new(Svm, &scenario(&settings, "0")));
    let (boot, mut monitor) = Monitor::attach(boot);
    let (run, mut stub) = Stub::at_entry(boot);
    stub.write(BASE, &[0xff; 32]);
    stub.set_word(LINE_STATUS, 0x60);
    stub.resume();
    crate::screen::await_text(&mut monitor, "end of run, status 0");
    stub.pause();
    let (last_byte, eight_bits) = (stub.word(BASE), stub.word(BASE + 4 * 3));
    assert_eq!([last_byte, eight_bits], [b'\n'.into(), 3]);
    assert_eq!(run.log(HYPERVISOR), "");
}

#[test]
fn the_machine_powers_off_or_resets_as_the_scenario_says() {
    for setting in ["power-off", "reset"] {
        let settings = format!("when_stopped = \"{setting}\"\nconsole = \"none\"");
        let boot = firmware::as_written(Boot::new(Svm, &scenario(&settings, "0")));
        let actions = ["-action", "reboot=reset,shutdown=pause"];
        let (_run, mut stub) = Stub::at_entry(boot.emulator_options(actions));
        // A reset leads through the firmware's first instruction.
        stub.break_at(0xffff_fff0);
        stub.resume();
        stub.receive();
        let status = stub.monitor("info status");
        assert_eq!(status.contains("shutdown"), setting == "power-off", "{status}");
    }
}

#[test]
fn the_hypervisor_keeps_4_mib_and_256_kib_for_each_vcpu() {
    for vms in [1, 8] {
        let vm = |cpu| {
            format!(
                "[[vm]]\nname = \"vm{cpu}\"\ncpus = [{cpu}]\nmemory = \"8M\"\nkernel = \"guests/talk\"\n"
            )
        };
        let mut run =
            Boot::new(Svm, &format!("version = 1\n{}", String::from_iter((0..vms).map(vm))))
                .start();
        (0..vms).for_each(|index| _ = run.expect(&format!("vm{index}"), "say: "));
        run.focus_hypervisor();
        run.type_keys("memory\r");
        run.expect(HYPERVISOR, "KiB, heap");
        assert!(figure(&run, "kept ") <= 4096 + 256 * vms);
    }
}
