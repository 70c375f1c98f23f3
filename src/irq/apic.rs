//! The physical local APICs: IPIs, the timer, and lending one to a real-time guest.
//!
//! All are in the same mode.

use core::arch::asm;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use bulkhead_hal::{COUNTER_VECTOR, KICK_VECTOR, KickSignal, NEVER, TIMER_VECTOR};
use bulkhead_types::apic::*;
use x86::msr::{IA32_APIC_BASE, IA32_TSC_DEADLINE, rdmsr, wrmsr};

use crate::cpu::{features, interrupts, local, msr, tsc};

pub const SPURIOUS_VECTOR: u8 = 0xff;

const LVT_CMCI: u16 = 0x2f0;
/// An APIC with fewer entries lacks the last ones.
const ALL_LVT: [u16; 7] =
    [LVT_TIMER, LVT_LINT0, LVT_LINT1, LVT_ERROR, LVT_PMC, LVT_THERMAL, LVT_CMCI];

const BASE_ADDRESS: u64 = 0x000f_ffff_ffff_f000;
const BASE_X2APIC: u64 = 1 << 10;
const BASE_ENABLE: u64 = 1 << 11;
const TSC_DEADLINE_MODE: u32 = 2 << 17;
const DIVIDE_BY_1: u32 = 0b1011;
const SEND_PENDING: u32 = 1 << 12;
const ASSERT: u32 = 1 << 14;
/// The highest APIC ID that an xAPIC can address by itself.
const MAX_XAPIC_ID: u32 = 0xfe;

/// The xAPIC's page, or 0 in x2APIC mode.
static PAGE: AtomicU64 = AtomicU64::new(0);
/// Timer counts per TSC tick, with 32 bits of fraction, or 0 if the timer takes TSC deadlines.
static COUNTS_PER_TICK: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy)]
pub enum Ipi {
    Fixed(u8),
    Nmi,
    Init,
    /// Start in real mode at this page.
    Sipi(u8),
}

/// Chooses the mode and takes over the boot CPU's APIC. `false` if it has none. An APIC that
/// firmware has put in x2APIC mode stays there, since that may be locked.
pub fn detect(wants_x2apic: bool) -> bool {
    let Some(base) = msr::try_read(IA32_APIC_BASE) else {
        return false;
    };
    // CPUID hides an APIC that firmware has turned off.
    // SAFETY: turning the APIC on delivers nothing while interrupts are off.
    unsafe { msr::try_write(IA32_APIC_BASE, base | BASE_ENABLE) };
    let Some(features) = features().get_feature_info().filter(|f| f.has_apic()) else {
        return false;
    };
    if !(wants_x2apic && features.has_x2apic()) && base & BASE_X2APIC == 0 {
        PAGE.store(base & BASE_ADDRESS, Relaxed);
    }
    COUNTS_PER_TICK.store((!features.has_tsc_deadline()).into(), Relaxed);
    enable();
    true
}

/// Takes over this CPU's APIC.
pub fn enable() {
    // SAFETY: the CPU has these modes, and x2APIC mode is entered from xAPIC mode.
    unsafe {
        let base = rdmsr(IA32_APIC_BASE) | BASE_ENABLE;
        wrmsr(IA32_APIC_BASE, base);
        if is_x2apic() {
            wrmsr(IA32_APIC_BASE, base | BASE_X2APIC);
        }
    }
    quiesce();
    take_timer();
}

#[inline]
pub fn is_x2apic() -> bool {
    PAGE.load(Relaxed) == 0
}

pub fn can_address(apic_id: u32) -> bool {
    is_x2apic() || apic_id <= MAX_XAPIC_ID
}

#[inline]
pub fn has_tsc_deadline() -> bool {
    COUNTS_PER_TICK.load(Relaxed) == 0
}

/// Starts the timer from its highest count, and returns a way to read how far it has run.
pub fn free_running_timer() -> impl Fn() -> u32 {
    write(INITIAL_COUNT, u32::MAX);
    || !read(CURRENT_COUNT)
}

pub fn set_timer_frequency(timer_hz: u64) {
    write(INITIAL_COUNT, 0);
    let ratio = (u128::from(timer_hz) << 32).div_ceil(tsc::hz().into());
    COUNTS_PER_TICK.store(ratio as u64, Relaxed);
}

#[inline]
pub fn set_timer(deadline: u64) {
    // Zero stops the timer, in both modes.
    match COUNTS_PER_TICK.load(Relaxed) {
        0 => {
            let deadline = if deadline == NEVER { 0 } else { deadline | 1 };
            // SAFETY: the CPU has this MSR, and the interrupt has a handler.
            unsafe { wrmsr(IA32_TSC_DEADLINE, deadline) }
        }
        _ if deadline == NEVER => write(INITIAL_COUNT, 0),
        ratio => {
            let ticks = deadline.saturating_sub(tsc::now());
            let counts = (ticks.saturating_mul(ratio) >> 32) as u32;
            write(INITIAL_COUNT, counts.saturating_add(1));
        }
    }
}

#[inline]
pub fn eoi() {
    write(EOI, 0);
}

/// The APIC masks this entry again whenever it delivers the interrupt.
pub fn arm_counter_interrupt(armed: bool) {
    if !is_lent() {
        write(LVT_PMC, if armed { COUNTER_VECTOR.into() } else { MASKED });
    }
}

pub fn send(apic_id: u32, ipi: Ipi) {
    let icr = ASSERT
        | match ipi {
            Ipi::Fixed(vector) => vector.into(),
            Ipi::Nmi => NMI,
            Ipi::Init => 5 << 8,
            Ipi::Sipi(page) => 6 << 8 | u32::from(page),
        };
    if is_x2apic() {
        // SAFETY: every vector has a handler. This MSR does not serialize, so the fences are what
        // makes our stores visible before the interrupt arrives.
        unsafe {
            asm!("mfence", "lfence", options(nostack, preserves_flags));
            let value = u64::from(apic_id) << 32 | u64::from(icr);
            wrmsr(msr_of(ICR), value);
        }
    } else {
        let wait_until_sent = || tsc::spin_until(1000, || read(ICR) & SEND_PENDING == 0);
        wait_until_sent();
        let (interrupted, destination) = (read(ICR_HIGH), apic_id << 24);
        write(ICR_HIGH, destination);
        write(ICR, icr);
        // The handler of a machine check sends an IPI, perhaps between the two writes of another. No
        // manual promises that the destination may change while an IPI is pending.
        if interrupted != destination && local::current().has_machine_check.load(Relaxed) {
            wait_until_sent();
            write(ICR_HIGH, interrupted);
        }
    }
}

/// Makes the CPU with this number leave its guest or its sleep.
pub fn kick(index: usize) {
    let Some(target) = local::get(index) else {
        return;
    };
    target.apic_loan.kick(|signal| match signal {
        KickSignal::Interrupt => send(target.apic_id(), Ipi::Fixed(KICK_VECTOR)),
        KickSignal::Nmi => send(target.apic_id(), Ipi::Nmi),
    });
}

#[inline]
pub fn is_lent() -> bool {
    local::current().apic_loan.is_lent()
}

pub fn lend() {
    /// Far longer than an IPI is under way.
    const DELIVERY_MICROS: u64 = 10;
    let this = local::current();
    let empty = || {
        tsc::delay(DELIVERY_MICROS);
        quiesce()
    };
    this.apic_loan.lend(empty, || kick(this.index()));
}

pub fn reclaim() {
    let this = local::current();
    this.apic_loan.reclaim(|| {
        quiesce();
        while this.interrupts.take_pending().is_some() {}
        take_timer();
    });
}

/// Whether what looks like an exception is an interrupt that a guest left pending.
pub fn left_by_guest(vector: u8) -> bool {
    is_lent() && is_in_service(vector)
}

#[cold]
pub fn is_in_service(vector: u8) -> bool {
    read(ISR + u16::from(vector / 32) * STRIDE) & 1 << (vector % 32) != 0
}

/// Leaves the APIC enabled, with nothing unmasked, in service or pending. Says whether something
/// was pending.
fn quiesce() -> bool {
    write(SVR, SOFTWARE_ENABLED | u32::from(SPURIOUS_VECTOR));
    let entries = usize::from((read(VERSION) >> 16) as u8) + 1;
    // Leaving TSC-deadline mode disarms that timer.
    ALL_LVT.iter().take(entries).for_each(|&lvt| write(lvt, MASKED));
    for register in [INITIAL_COUNT, DIVIDE, TPR, ESR] {
        write(register, 0);
    }
    // Bounded, because a device may go on interrupting.
    for _ in (0..=u8::MAX).take_while(|_| has_any(ISR)) {
        eoi();
    }
    let mut had_pending = false;
    for _ in (0..=u8::MAX).take_while(|_| has_pending()) {
        interrupts::admit();
        had_pending = true;
    }
    had_pending
}

/// Whether an interrupt waits for this CPU.
pub fn has_pending() -> bool {
    has_any(IRR)
}

/// Whether a bit is set in the eight registers from `first` on.
fn has_any(first: u16) -> bool {
    (0..8).any(|word| read(first + word * STRIDE) != 0)
}

fn take_timer() {
    write(DIVIDE, DIVIDE_BY_1);
    let mode = if has_tsc_deadline() { TSC_DEADLINE_MODE } else { 0 };
    write(LVT_TIMER, mode | u32::from(TIMER_VECTOR));
    // The change of mode must land before the first deadline does (SDM volume 3, 11.5.4.1).
    core::sync::atomic::fence(SeqCst);
}

#[inline]
fn read(offset: u16) -> u32 {
    // SAFETY: the register exists in the mode that `detect` chose, and the page is mapped.
    unsafe {
        match PAGE.load(Relaxed) {
            0 => rdmsr(msr_of(offset)) as u32,
            page => ((page + u64::from(offset)) as *const u32).read_volatile(),
        }
    }
}

#[inline]
fn write(offset: u16, value: u32) {
    // SAFETY: as in `read`; and the APIC touches no memory.
    unsafe {
        match PAGE.load(Relaxed) {
            0 => wrmsr(msr_of(offset), value.into()),
            page => ((page + u64::from(offset)) as *mut u32).write_volatile(value),
        }
    }
}
