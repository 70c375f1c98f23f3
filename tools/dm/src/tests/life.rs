use std::fs;
use std::os::unix::fs::symlink;

use bulkhead_abi::io::IoRequest;
use bulkhead_abi::{GuestFlags, VirtualDeviceKind, padded_text};
use nix::sys::signal::Signal;
use zerocopy::IntoBytes;

use super::guest::{Host, KERNEL_ADDRESS, config, eventually, mmio, port};
use crate::board::{Order, ShutdownReason};

const STOP: [&str; 2] = ["pause the VM", "drop the VM's requests"];

#[test]
fn a_vm_boots_reboots_into_scrubbed_memory_and_powers_off() {
    let mut guest = Host::new().launch("-m 130M");
    let kernel = fs::read(guest.host.path("kernel")).unwrap();
    assert_eq!(guest.host.fake.state().lent_bytes, 130 << 20);
    assert_eq!(guest.host.fake.state().registers.rip, KERNEL_ADDRESS + 32);

    guest.poke(KERNEL_ADDRESS, &[0xee; 100]);
    guest.write(port(0x70), 1, 0x40);
    guest.write(port(0x71), 1, 0x5a);
    guest.host.write("kernel", "damaged");
    guest.reboot();
    assert_eq!(guest.peek(KERNEL_ADDRESS, 100), [&kernel[..], &[0; 64]].concat());
    guest.write(port(0x70), 1, 0x40);
    assert_eq!(guest.read(port(0x71), 1), 0x5a, "the CMOS outlives a reboot");

    guest.power_off();
    let expected = [
        &["start the VM"][..],
        &STOP,
        &["reset the VM", "start the VM"],
        &STOP,
        &["destroy the VM"],
    ];
    assert_eq!(guest.host.fake.state().history, expected.concat());
}

#[test]
fn what_no_device_claims_reads_as_all_ones() {
    let guest = Host::new().launch("");
    assert_eq!(guest.read(port(0x1234), 2), 0xffff);
    assert_eq!(guest.read(mmio(u64::MAX), 8), u64::MAX);
    assert_eq!(guest.read(config(7, 0), 4), 0xffff_ffff);
    assert_eq!(guest.read(IoRequest { kind: 3, ..port(0x71) }, 1), 0xff);
    assert_eq!(guest.read(config(0, 8), 4) >> 8, 0x06_00_00, "but there is a host bridge");
}

#[test]
fn timers_and_the_power_button_interrupt_the_guest() {
    let guest = Host::new().launch("");
    let asserted =
        |gsi| eventually(|| guest.host.fake.state().lines.get(&gsi).copied().filter(|&high| high));
    guest.write(port(0x70), 1, 0x0b);
    guest.write(port(0x71), 1, 0x42);
    asserted(8);
    guest.write(port(0x402), 2, 1 << 8);
    guest.machine.press_power_button();
    asserted(9);
}

#[test]
fn an_order_reaches_a_vm_that_makes_no_requests() {
    let mut guest = Host::new().launch("");
    guest.machine.press_reset_button();
    eventually(|| (guest.host.fake.state().starts == 2).then_some(()));
    guest.machine.order(Order::End(ShutdownReason::Signal(Signal::SIGINT)));
    assert_eq!(guest.ending().unwrap(), ShutdownReason::Signal(Signal::SIGINT));
    assert_eq!(guest.host.fake.state().history.last(), Some(&"destroy the VM"));
}

#[test]
fn the_tables_give_each_vcpu_its_cpus_apic_id_and_no_power_states() {
    let both = Host::new().launch("");
    let local_apic = [0, 8, 0, 4, 1, 0, 0, 0];
    assert!(both.tables_hold(&local_apic) && both.tables_hold([0x1009_u32, 300, 1, 1].as_bytes()));
    assert!([b"_PSS", b"_PCT", b"_CST"].iter().all(|name| !both.tables_hold(*name)));

    let one = Host::new().launch("--cpu_affinity 300");
    assert_eq!(one.host.fake.state().creation.cpu_affinity, 0b100);
    assert!(!one.tables_hold(&local_apic));
}

#[test]
fn a_start_that_fails_names_the_cause_and_gives_everything_back() {
    for (flags, refuse, cause, was_created) in [
        ("-r ~/missing", "", "cannot read", false),
        ("-m 600G", "", "the Service VM has 512 MiB free", false),
        ("--cpu_affinity 7", "", "no CPU has APIC ID 7; there are [0, 4, 300]", false),
        ("", "create the VM", "not running", false),
        ("-k ~/proc/meminfo", "", "not a bzImage", true),
        ("-s 4,virtio-blk,~/missing", "", "in slot 00:04.0: cannot open it", true),
        ("", "lend the VM its memory", "cannot lend", true),
    ] {
        let host = Host::new();
        host.fake.state().refuse = refuse;
        let error = format!(
            "{:#}",
            host.create(&format!("-s 3,virtio-console,@socket:c=~/socket {flags}")).err().unwrap()
        );
        assert!(error.contains(cause), "{error}");
        assert_eq!(host.fake.state().history == ["destroy the VM"], was_created, "{error}");
        assert!(!host.path("socket").exists());
    }
}

#[test]
fn a_vm_that_will_not_reset_keeps_its_memory() {
    let mut guest = Host::new().launch("");
    guest.host.fake.state().refuse = "reset the VM";
    guest.poke(0x5000, b"live");
    guest.machine.press_reset_button();
    assert_eq!(guest.ending().unwrap_err().to_string(), "cannot reset the VM");
    assert_eq!(guest.peek(0x5000, 4), b"live");
}

#[test]
fn a_passed_through_device_leaves_its_driver_and_returns_to_it() {
    let host = Host::new();
    let mut space = [0; 256];
    // The list of capabilities counts only if the status register says that there is one.
    (space[0x3d], space[0x34], space[0x40]) = (1, 0x40, 0x11);
    host.write("sys/bus/pci/devices/0000:00:05.0/config", space);
    space[0x06] = 0x10;
    host.write("sys/bus/pci/devices/0000:01:1f.2/config", space);
    host.write("nvme/unbind", "");
    symlink(host.path("nvme"), host.path("sys/bus/pci/devices/0000:01:1f.2/driver")).unwrap();
    let mut guest = host.launch("-s 4,passthru,1/1f/2 -s 5,passthru,0/5/0");
    assert_eq!(fs::read_to_string(guest.host.path("nvme/unbind")).unwrap(), "0000:01:1f.2");
    assert!(!guest.host.path("nvme/bind").exists());

    guest.power_off();
    assert_eq!(fs::read_to_string(guest.host.path("nvme/bind")).unwrap(), "0000:01:1f.2");
    let state = guest.host.fake.state();
    let assigned: Vec<_> =
        state.assigned.iter().map(|d| (d.virtual_bdf, d.physical_bdf, d.interrupt_pin)).collect();
    assert_eq!(assigned, [(0x20, 0x1fa, 0), (0x28, 0x28, 1)]);
    let routed: Vec<_> =
        state.routed.iter().map(|route| (route.physical_bdf, route.virtual_pin)).collect();
    assert_eq!(routed, [(0x28, 16)]);
}

#[test]
fn a_real_time_vm_polls_and_gets_its_links() {
    let guest = Host::new().launch("--lapic_pt -s 6,ivshmem,hv:/plant,2 -s 7,uart,vuart_idx:1");
    let state = guest.host.fake.state();
    let flags =
        GuestFlags::LAPIC_PASSTHROUGH | GuestFlags::REAL_TIME | GuestFlags::IO_COMPLETION_POLLING;
    assert_eq!(
        (state.creation.flags, padded_text(&state.creation.identity)),
        (flags.bits(), Some("vm"))
    );
    let [memory, uart] = state.links[..].try_into().map(|links: [_; 2]| links).unwrap();
    assert_eq!((memory.kind, memory.virtual_bdf), (VirtualDeviceKind::SharedMemory as u32, 0x30));
    assert_eq!((padded_text(&memory.arguments), memory.bar_sizes[2]), (Some("plant"), 2 << 20));
    assert_eq!((uart.kind, uart.arguments[0]), (VirtualDeviceKind::Uart as u32, 1));
}

#[test]
fn a_real_time_vm_has_no_reset_button() {
    let mut guest = Host::new().launch("--rtvm");
    guest.machine.press_reset_button();
    guest.read(port(0x71), 1);
    guest.power_off();
    assert_eq!(guest.host.fake.state().starts, 1);
}
