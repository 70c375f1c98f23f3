//! What a VM can do with no hypercall. Interrupts are off, except where a round waits for them.

use core::sync::atomic::{AtomicU32, Ordering::SeqCst};
use core::time::Duration;

use bulkhead_guests::attack::{Arena, Rounds, sleep};
use bulkhead_guests::console::COM1;
use bulkhead_guests::cpu::{self, cpuid, inl, peek, poke, rdmsr};
use bulkhead_guests::fault::catch;
use bulkhead_guests::{apic, clocks, cmos, interrupts, ioapic, time};

pub const ATTACKS: &[Rounds] = &[
    ("flood", flood_the_console),
    ("msi", move_interrupts_and_bars),
    ("timers", run_every_timer),
    ("ipis", interrupt_the_target),
    ("exits", exit_in_every_way),
];

const VECTOR: u8 = 0x40;
const TIMER_VECTOR: u8 = 0x41;
/// The entry of the MSI-X table that the arena leaves free.
const DOORBELL: u16 = 1;
const UNCLAIMED: u64 = 0x9000_0000;

/// The APIC ID of the vCPU that gets the interrupts.
static TARGET: AtomicU32 = AtomicU32::new(0);

pub fn aim_at_this_cpu() {
    apic::enable();
    TARGET.store(apic::id(), SeqCst);
}

fn aim_pin(pin: u8, vector: u8) {
    ioapic::write(ioapic::entry(pin) + 1, TARGET.load(SeqCst) << 24);
    ioapic::write(ioapic::entry(pin), vector.into());
}

fn aim_doorbell(arena: &Arena, vector: u8) {
    let function = arena.region.function;
    function.route_msix(DOORBELL, vector);
    poke(function.msix_entry(DOORBELL), apic::BASE as u32 | TARGET.load(SeqCst) << 12);
}

/// Fills the console's queue to the brim. The sleep leaves the CPU to other aggressors.
fn flood_the_console(_: &Arena) {
    let mut text = b"flood flood flood flood flood flood flood flood flood flood\n".iter().cycle();
    while text.next().is_some_and(|&byte| COM1.try_send(byte)) {}
    sleep(Duration::from_millis(1));
}

fn move_interrupts_and_bars(arena: &Arena) {
    const BARS: [u8; 3] = [0x10, 0x14, 0x18];
    const ELSEWHERE: u32 = 0xb000_0000;
    const SPARE_PINS: core::ops::Range<u8> = 16..24;
    let function = arena.region.function;
    for pin in SPARE_PINS {
        aim_doorbell(arena, VECTOR + pin);
        aim_pin(pin, VECTOR + pin);
        ioapic::mask(pin);
    }
    for bar in BARS {
        let home = function.read(bar);
        function.write(bar, ELSEWHERE);
        assert_eq!(function.read(bar) & !0xf, ELSEWHERE);
        function.write(bar, home);
    }
}

/// Runs the PIT, the RTC and its own APIC's timer at their shortest periods.
fn run_every_timer(_: &Arena) {
    const PIT_COUNT: u16 = 2;
    const TICKS: u32 = 200;
    aim_pin(clocks::PIT_PIN, VECTOR);
    aim_pin(clocks::RTC_PIN, VECTOR);
    clocks::prepare_pit(PIT_COUNT);
    clocks::start_pit(PIT_COUNT);
    clocks::prepare_rtc();
    clocks::start_rtc();
    let usual_timer = apic::read(apic::LVT_TIMER);
    apic::write(apic::DIVIDE, apic::DIVIDE_BY_1);
    apic::write(apic::LVT_TIMER, apic::TIMER_PERIODIC | u32::from(TIMER_VECTOR));
    apic::write(apic::INITIAL_COUNT, 1);

    let mut rtc_ticks = 0;
    let last_apic_tick = interrupts::count(TIMER_VECTOR) + TICKS;
    while rtc_ticks < TICKS || interrupts::count(TIMER_VECTOR) < last_apic_tick {
        // The target may never run, so this vCPU is the one to keep the RTC going.
        rtc_ticks += u32::from(cmos::read(cmos::C) & cmos::PERIODIC != 0);
        cpu::enable_interrupts();
        cpu::disable_interrupts();
    }
    apic::write(apic::INITIAL_COUNT, 0);
    apic::write(apic::LVT_TIMER, usual_timer);
    clocks::stop();
}

/// Sends IPIs with many vectors, NMIs and doorbells.
fn interrupt_the_target(arena: &Arena) {
    let (target, own_id) = (TARGET.load(SeqCst), arena.region.id());
    aim_doorbell(arena, VECTOR);
    for vector in 0x90..0xd0 {
        apic::send_ipi(target, vector);
        apic::send_ipi(target, apic::NMI);
        arena.region.ring(own_id, DOORBELL);
        cpu::enable_interrupts();
        cpu::disable_interrupts();
    }
}

/// Takes exits that are logged or emulated at length, and then none for a while.
fn exit_in_every_way(_: &Arena) {
    const STRING_LENGTH: u64 = 4096;
    for n in 0..32 {
        cpuid(n, 0);
        assert!(catch(|| rdmsr(0x1000 + n)).is_err());
        inl(0x3000 + n as u16);
        peek::<u32>(UNCLAIMED + 4096 * u64::from(n));
    }
    // SAFETY: it writes where there is nothing, and the operands name every register that changes.
    unsafe {
        core::arch::asm!("rep stosb", inout("rdi") UNCLAIMED => _, inout("rcx") STRING_LENGTH => _)
    };
    time::delay(Duration::from_millis(5));
}
