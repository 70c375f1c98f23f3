//! The board's clocks, which tell how fast the TSC runs.

use alloc::{boxed::Box, vec::Vec};

use bulkhead_platform::PAGE;
use bulkhead_platform::acpi::{Acpi, PmTimer, Register};
use bulkhead_platform::clocks::{self, Counter, NoClock};
use bulkhead_types::{HostPhys, Space};
use raw_cpuid::CpuId;

use crate::cpu::{io, port::Port, tsc};
use crate::{irq::apic, memory::paging};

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

    let found = clocks::calibrate(&tsc::now, &counters, cpuid_hz())?;
    tsc::set_hz(found.tsc_hz);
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

    if !paging::map_device(HostPhys::new(address), PAGE) {
        return None;
    }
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
    if space == Space::Mmio && !paging::map_device(HostPhys::new(address), width as u64) {
        return None;
    }
    // SAFETY: ACPI says that the timer is here, and it is mapped.
    let read = Box::new(move || unsafe { io::read(space, address, width) } as u32);
    Some(Counter { name: "PM timer", hz: Some(PmTimer::HZ), bits: timer.bits, read })
}

fn start_pit() -> Counter<'static> {
    const HZ: u64 = 1_193_182;
    // SAFETY: the PIT does no DMA.
    const CHANNEL_0: Port = unsafe { Port::new(0x40) };
    // SAFETY: likewise.
    const COMMAND: Port = unsafe { Port::new(0x43) };
    const LATCH: u8 = 0x00;
    /// Channel 0, low byte then high byte, mode 2.
    const RATE_GENERATOR: u8 = 0x34;

    COMMAND.write(RATE_GENERATOR);
    CHANNEL_0.write(u8::MAX);
    CHANNEL_0.write(u8::MAX);
    let read = || {
        COMMAND.write(LATCH);
        (!u16::from_le_bytes([CHANNEL_0.read(), CHANNEL_0.read()])).into()
    };
    Counter { name: "PIT", hz: Some(HZ), bits: 16, read: Box::new(read) }
}
