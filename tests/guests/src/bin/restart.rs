//! Ends in a different way on each boot, and checks that the next one finds a clean machine.
//! With `crashes=N` it crashes N times instead, and then stops.
//! With `pause_every=N` it waits for a key on its first boot and every Nth after that.

#![no_std]
#![no_main]

use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bulkhead_guests::check::Beneath;
use bulkhead_guests::console::COM1;
use bulkhead_guests::cpu::{enable_interrupts, inb, outb, outl, peek, poke, rdmsr, wrmsr};
use bulkhead_guests::{apic, boot, cmos, guest, ioapic, power, println};

guest!(main);

const UART_SCRATCH: u16 = 0x3ff;
const PIC_MASK: u16 = 0x21;
const KERNEL_GS_BASE: u32 = 0xc000_0102;
const PIN: u8 = 5;
const VECTOR: u8 = 0x40;
const YEAR: u8 = cmos::DATE[1];

/// In the loaded image, rather than in memory that is merely zeroed.
static FRESHLY_LOADED: AtomicBool = AtomicBool::new(true);

fn main() {
    let boots = cmos::count_boot();
    println!("boot {boots}");
    assert_clean();
    assert!(boots == 0 || cmos::read(YEAR) == 0x77, "the clock was reset");
    make_dirty();
    if boot::number("pause_every").is_some_and(|every| u64::from(boots).is_multiple_of(every)) {
        COM1.receive();
    }
    match (boot::number("crashes"), boots) {
        (Some(crashes), _) if u64::from(boots) == crashes => {}
        (Some(_), _) | (None, 0) => power::triple_fault(),
        (None, 1) => power::reboot(),
        (None, 2) => reboot_by_keyboard_controller(),
        (None, 3) => starve_the_watchdog(),
        (None, 4) => use_the_fpu_on_a_device(),
        (None, _) => power::exit(boot::number("status").unwrap_or(0) as u32),
    }
}

/// A word in every free page.
fn samples() -> impl Iterator<Item = u64> {
    let end = boot::ram().map(|range| range.end).max().expect("some RAM");
    (boot::first_free_page()..end).step_by(4096 - 8)
}

fn assert_clean() {
    assert!(FRESHLY_LOADED.load(SeqCst));
    assert_eq!(samples().find(|&address| peek::<u64>(address) != 0), None);
    assert_eq!(inb(UART_SCRATCH), 0);
    assert_ne!(inb(PIC_MASK) & 1 << PIN, 0);
    assert_eq!(ioapic::read(ioapic::entry(PIN)), ioapic::MASKED);
    assert_eq!(rdmsr(apic::BASE_MSR) & apic::BASE_X2APIC, 0);
    assert!(!apic::has_vector(apic::IRR, VECTOR));
    assert_eq!(rdmsr(KERNEL_GS_BASE), 0);
}

fn make_dirty() {
    FRESHLY_LOADED.store(false, SeqCst);
    samples().for_each(|address| poke(address, u64::MAX));
    outb(UART_SCRATCH, 1);
    outb(PIC_MASK, 0);
    ioapic::route(PIN, VECTOR, 0);
    apic::enable_x2apic();
    apic::write(apic::SELF_IPI, VECTOR.into());
    wrmsr(KERNEL_GS_BASE, 0x1000);
    cmos::write(YEAR, 0x77);
}

fn reboot_by_keyboard_controller() {
    outb(0x64, 0xfe);
    power::hang()
}

fn starve_the_watchdog() {
    const WATCHDOG: u16 = 0x440;
    if Beneath::BochsSvm.skips("spinning with interrupts off") {
        enable_interrupts();
    }
    outl(WATCHDOG, 20);
    // Neither an exit nor an interrupt comes from here.
    loop {
        core::hint::black_box(());
    }
}

fn use_the_fpu_on_a_device() {
    // SAFETY: it reads a device, and nothing else here uses the FPU.
    unsafe { core::arch::asm!("fld dword ptr [rax]", in("rax") ioapic::SELECT) };
    panic!("an x87 load from a device was emulated, so this guest needs another way to crash");
}
