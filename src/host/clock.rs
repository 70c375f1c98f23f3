//! Time: the TSC, and the other clocks that tell how fast it runs.

use alloc::{boxed::Box, vec::Vec};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bulkhead_platform::PAGE;
use bulkhead_platform::acpi::{Acpi, PmTimer, Register};
use bulkhead_platform::clocks::{self, Counter, NoClock};
use raw_cpuid::CpuId;

use super::{apic, paging, port, register};

const MICROS_PER_SECOND: u64 = 1_000_000;
/// Until calibration, time-outs assume a fast CPU, and so are never too short.
const ASSUMED_HZ: u64 = 5_000_000_000;

static HZ: AtomicU64 = AtomicU64::new(0);

#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: every 64-bit CPU has the instruction.
    unsafe { x86::time::rdtsc() }
}

#[inline]
pub fn hz() -> u64 {
    match HZ.load(Relaxed) {
        0 => ASSUMED_HZ,
        hz => hz,
    }
}

pub fn to_micros(ticks: u64) -> u64 {
    ticks / (hz() / MICROS_PER_SECOND)
}

/// Spins until `condition` holds or the time is up, and says whether it held.
pub fn spin_until(micros: u64, mut condition: impl FnMut() -> bool) -> bool {
    let start = now();
    while !condition() {
        if to_micros(now().saturating_sub(start)) >= micros {
            return condition();
        }
        core::hint::spin_loop();
    }
    true
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    NoClock(#[from] NoClock),
    #[error("the local APIC's timer does not count")]
    ApicTimerStopped,
}

/// Measures the TSC, and the APIC's timer if that does not take TSC deadlines. Returns the name of
/// the clock that it went by.
pub fn calibrate(acpi: &Acpi) -> Result<&'static str, Error> {
    let hpet = acpi.hpet.and_then(start_hpet);
    let pm_timer = acpi.fadt.pm_timer.and_then(open_pm_timer);
    let mut counters = Vec::from_iter([hpet, pm_timer, Some(start_pit())].into_iter().flatten());
    let needs_apic_timer = !apic::has_tsc_deadline();
    if needs_apic_timer {
        let read = Box::new(apic::free_running_timer());
        counters.push(Counter { name: "APIC timer", hz: None, bits: 32, read });
    }

    let found = clocks::calibrate(&now, &counters, cpuid_hz())?;
    HZ.store(found.tsc_hz, Relaxed);
    for problem in &found.problems {
        log::warn!("warning: {problem}");
    }
    match found.counter_hz.last().filter(|_| needs_apic_timer) {
        Some(0) => return Err(Error::ApicTimerStopped),
        Some(&hz) => apic::set_timer_frequency(hz),
        None => {}
    }
    Ok(found.source)
}

fn cpuid_hz() -> Option<u64> {
    let cpuid = CpuId::new();
    let exact = cpuid.get_tsc_info().and_then(|info| info.tsc_frequency());
    let nominal = cpuid.get_processor_frequency_info();
    let nominal = nominal.map(|info| u64::from(info.processor_base_frequency()) * 1_000_000);
    exact.or(nominal).filter(|&hz| hz != 0)
}

fn start_hpet(address: u64) -> Option<Counter<'static>> {
    const PERIOD: u64 = 0x04;
    const CONFIGURATION: u64 = 0x10;
    const COUNTER: u64 = 0xf0;
    const ENABLE: u32 = 1 << 0;
    const FEMTOS_PER_SECOND: u64 = 1_000_000_000_000_000;
    const LONGEST_PERIOD: u32 = 100_000_000;

    paging::map_device(address..address.checked_add(PAGE)?).then_some(())?;
    let register = move |offset| (address + offset) as *mut u32;
    // SAFETY: ACPI says that an HPET is here, and it is mapped.
    let read = move |offset| unsafe { register(offset).read_volatile() };
    let period = read(PERIOD);
    if !(1..=LONGEST_PERIOD).contains(&period) {
        log::warn!("warning: the HPET at {address:#x} does not answer");
        return None;
    }
    // SAFETY: as above, and it has answered like one.
    unsafe { register(CONFIGURATION).write_volatile(read(CONFIGURATION) | ENABLE) };
    let hz = Some(FEMTOS_PER_SECOND / u64::from(period));
    Some(Counter { name: "HPET", hz, bits: 32, read: Box::new(move || read(COUNTER)) })
}

fn open_pm_timer(timer: PmTimer) -> Option<Counter<'static>> {
    let Register { space, address, width } = timer.register;
    // Every port passes this.
    paging::map_device(address..address.checked_add(width as u64)?).then_some(())?;
    // SAFETY: ACPI says that the timer is here, and it is mapped.
    let read = Box::new(move || unsafe { register::read(space, address, width) } as u32);
    Some(Counter { name: "PM timer", hz: Some(PmTimer::HZ), bits: timer.bits, read })
}

fn start_pit() -> Counter<'static> {
    const HZ: u64 = 1_193_182;
    const CHANNEL_0: u16 = 0x40;
    const COMMAND: u16 = 0x43;
    const LATCH: u8 = 0x00;
    /// Channel 0, low byte then high byte, mode 2.
    const RATE_GENERATOR: u8 = 0x34;

    port::write(COMMAND, RATE_GENERATOR);
    port::write(CHANNEL_0, u8::MAX);
    port::write(CHANNEL_0, u8::MAX);
    let read = || {
        port::write(COMMAND, LATCH);
        (!u16::from_le_bytes([port::read(CHANNEL_0), port::read(CHANNEL_0)])).into()
    };
    Counter { name: "PIT", hz: Some(HZ), bits: 16, read: Box::new(read) }
}
