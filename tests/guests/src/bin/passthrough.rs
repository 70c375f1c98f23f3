//! Drives passed-through devices: QEMU's `edu`, an NVMe controller and a serial card.
//!
//! The second peer of the shared memory is a neighbour, whose RAM starts at the host address that
//! `neighbour=` gives the first.

#![no_std]
#![no_main]

use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use core::time::Duration;

use bulkhead_guests::cpu::{self, inb, outb, peek, poke};
use bulkhead_guests::edu::{self, *};
use bulkhead_guests::pci::{self, Function, SharedMemory};
use bulkhead_guests::time::{delay, eventually};
use bulkhead_guests::{apic, boot, check, check_eq, guest, interrupts, ioapic, power, run};

guest!(main);

/// Registers of an NVMe controller.
const VERSION: u64 = 0x08;
const CONFIGURATION: u64 = 0x14;
const ENTRY_SIZES: u32 = 0x46_0000;

/// The words of the region.
const NEIGHBOUR_IS_READY: u64 = 0;
const LIVES: u64 = 1;

/// Free RAM in either VM.
const PAGE: u64 = 0x80_0000;
const SECRET: u64 = 0x5ec2_e75e_c2e7_0001;
const SCRAWL: u64 = 0xbad0_bad0_bad0_bad0;

static EDU_REGISTERS: AtomicU64 = AtomicU64::new(0);

fn edu() -> Function {
    edu::find().expect("edu")
}

fn nvme() -> Function {
    Function::find(0x1b36, 0x0010).expect("an NVMe controller")
}

fn main() {
    let region = SharedMemory::find().expect("shared memory");
    if region.id() == 1 {
        return stand_by(&region);
    }
    apic::enable();
    cpu::enable_interrupts();
    check!(eventually(|| region.word(NEIGHBOUR_IS_READY).load(SeqCst) == 1));
    if region.word(LIVES).fetch_add(1, SeqCst) == 0 {
        poke(nvme().bar(0) + CONFIGURATION, ENTRY_SIZES);
        check_eq!(peek::<u32>(nvme().bar(0) + CONFIGURATION), ENTRY_SIZES);
        edu().route_msi(0x60);
        edu().write(0x10, 0xa000_0000);
        power::reboot();
    }
    run![
        a_reboot_resets_the_devices,
        ecam_shows_what_the_ports_show,
        a_bar_can_be_sized_moved_and_turned_off,
        a_bar_laid_over_ram_does_not_replace_it,
        a_wide_bar_works_above_4_gib,
        a_port_bar_reaches_the_card,
        the_msix_table_is_a_shadow_among_real_registers,
        the_guest_can_reset_a_function,
        intx_comes_until_the_device_is_acknowledged,
        msi_follows_its_vector,
        dma_reaches_the_vms_own_ram,
        dma_does_not_reach_the_neighbour,
    ];
}

fn stand_by(region: &SharedMemory) {
    check_eq!(edu::find(), None);
    poke(PAGE, SECRET);
    apic::enable();
    region.function.route_msix(0, 0x40);
    region.word(NEIGHBOUR_IS_READY).store(1, SeqCst);
    while interrupts::count(0x40) == 0 {
        cpu::wait_for_interrupt();
    }
    check_eq!(peek::<u64>(PAGE), SECRET);
}

fn a_reboot_resets_the_devices() {
    check_eq!(peek::<u32>(nvme().bar(0) + CONFIGURATION), 0);
    check!(edu().bar(0) != 0xa000_0000);
    check_eq!(edu().read(edu().capability(pci::MSI)) >> 16 & 1, 0);
}

fn ecam_shows_what_the_ports_show() {
    let ecam = edu().in_ecam();
    for offset in (0..0x100).step_by(4) {
        check_eq!(peek::<u32>(ecam + offset), edu().read(offset as u8));
    }
}

fn a_bar_can_be_sized_moved_and_turned_off() {
    let (edu, old, new) = (edu(), edu().bar(0), 0xc000_0000);
    check!(answers(old));
    edu.write(0x10, u32::MAX);
    check_eq!(edu.read(0x10), 0xfff0_0000);
    edu.write(0x10, new as u32);
    poke(new + INVERTER, 0x1234_5678u32);
    check_eq!(peek::<u32>(new + INVERTER), !0x1234_5678);
    check_eq!(peek::<u32>(old), u32::MAX);
    edu.write_word(pci::COMMAND, 0);
    check_eq!(peek::<u32>(new), u32::MAX);
    edu.write_word(pci::COMMAND, pci::MEMORY);
    check!(answers(new));
}

fn a_bar_laid_over_ram_does_not_replace_it() {
    let (edu, home) = (edu(), edu().bar(0));
    poke(PAGE, SCRAWL);
    for address in [PAGE, home] {
        edu.write(0x10, address as u32);
        check_eq!(peek::<u64>(PAGE), SCRAWL);
    }
    check!(answers(home));
}

fn a_wide_bar_works_above_4_gib() {
    let (nvme, old) = (nvme(), nvme().bar(0));
    let version = peek::<u32>(old + VERSION);
    check_eq!(version >> 16, 1);
    nvme.write(0x14, 1);
    check_eq!(peek::<u32>((1 << 32) + old + VERSION), version);
    check_eq!(peek::<u32>(old + VERSION), u32::MAX);
}

fn a_port_bar_reaches_the_card() {
    const SCRATCH: u16 = 7;
    let card = Function::find(0x1b36, 0x0002).expect("a serial card");
    outb(card.bar(0) as u16 + SCRATCH, 0x5a);
    card.write(0x10, 0x5000);
    check_eq!(inb(0x5000 + SCRATCH), 0x5a);
}

fn the_msix_table_is_a_shadow_among_real_registers() {
    let entry = nvme().msix_entry(1);
    check_eq!(peek::<u32>(entry + 12), 1);
    nvme().route_msix(1, 0x61);
    check_eq!(peek::<u32>(entry), 0xfee0_0000);
    check_eq!(peek::<u64>(entry + 8), 0x61);
}

fn the_guest_can_reset_a_function() {
    let nvme = nvme();
    poke(nvme.bar(0) + CONFIGURATION, ENTRY_SIZES);
    nvme.write_word(nvme.capability(pci::EXPRESS) + 8, 1 << 15);
    delay(Duration::from_millis(100));
    check_eq!(nvme.read(pci::COMMAND) as u16, 0);
    nvme.write_word(pci::COMMAND, pci::MEMORY);
    check_eq!(peek::<u32>(nvme.bar(0) + CONFIGURATION), 0);
    check_eq!(peek::<u32>(nvme.bar(0) + VERSION) >> 16, 1);
}

fn intx_comes_until_the_device_is_acknowledged() {
    const VECTOR: u8 = 0x50;
    EDU_REGISTERS.store(edu().bar(0), SeqCst);
    interrupts::set_handler(VECTOR, |_| {
        if interrupts::count(VECTOR) % 3 == 2 {
            poke(EDU_REGISTERS.load(SeqCst) + ACKNOWLEDGE, 1u32);
        }
        apic::end_of_interrupt();
    });
    let pin = edu().read(pci::INTERRUPT_LINE) as u8;
    ioapic::route(pin, VECTOR, ioapic::LEVEL | ioapic::ACTIVE_LOW);
    for total in [3, 6] {
        poke(edu().bar(0) + RAISE, 1u32);
        check!(eventually(|| interrupts::count(VECTOR) >= total));
        delay(Duration::from_millis(20));
        check_eq!(interrupts::count(VECTOR), total);
    }
}

fn msi_follows_its_vector() {
    for vector in [0x51, 0x52] {
        edu().route_msi(vector);
        poke(edu().bar(0) + RAISE, 1u32);
        check!(eventually(|| interrupts::count(vector) == 1));
        poke(edu().bar(0) + ACKNOWLEDGE, 1u32);
    }
    check_eq!([0x50, 0x51].map(interrupts::count), [6, 1]);
}

/// Copies eight bytes by way of the device's buffer.
fn copy(from: u64, to: u64) {
    const START: u64 = 1 << 0;
    const TO_RAM: u64 = 1 << 1;
    let registers = edu().bar(0);
    for (from, to, direction) in [(from, DMA_BUFFER, 0), (DMA_BUFFER, to, TO_RAM)] {
        poke(registers + DMA_SOURCE, from);
        poke(registers + DMA_DESTINATION, to);
        poke(registers + DMA_COUNT, 8u64);
        poke(registers + DMA_COMMAND, START | direction);
        check!(eventually(|| peek::<u64>(registers + DMA_COMMAND) & START == 0));
    }
}

fn dma_reaches_the_vms_own_ram() {
    poke(PAGE, SCRAWL);
    copy(PAGE, PAGE + 8);
    check_eq!(peek::<u64>(PAGE + 8), SCRAWL);
}

fn dma_does_not_reach_the_neighbour() {
    let secret = boot::number("neighbour").expect("the neighbour's address") + PAGE;
    copy(PAGE, secret);
    copy(secret, PAGE + 16);
    check!(peek::<u64>(PAGE + 16) != SECRET);
    SharedMemory::find().expect("shared memory").ring(1, 0);
}
