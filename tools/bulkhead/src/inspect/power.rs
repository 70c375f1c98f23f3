//! Power states, as the kernel's cpuidle and cpufreq drivers show them for CPU 0.
//!
//! The kernel does not show how much power a performance state draws, so that stays 0.

use std::path::Path;

use bulkhead_scenario::{CState, PState, Power};

use super::cpus::DIRECTORY;
use super::probe::{Probe, number};

/// ACPI's address spaces.
const SYSTEM_IO: u8 = 1;
const FIXED_HARDWARE: u8 = 0x7f;
/// Intel's clock runs at a multiple of this, which is what selects a state.
const BUS_MHZ: u64 = 100;
const MAX_P_STATES: usize = 16;

pub fn states(probe: &mut Probe) -> Power {
    let cpu = Path::new(DIRECTORY).join("cpu0");
    let idle_states = probe.list(cpu.join("cpuidle"), "state").into_iter();
    let c_states: Vec<_> = idle_states.filter_map(|path| c_state(probe, &path)).collect();
    if c_states.is_empty() {
        probe.cannot_read("idle states", "the kernel's cpuidle shows none");
    }
    let p_states = p_states(probe, &cpu.join("cpufreq")).unwrap_or_else(|| {
        probe.cannot_read("performance states", "the kernel's cpufreq shows none");
        Vec::new()
    });
    Power { p_states, c_states }
}

fn c_state(probe: &Probe, path: &Path) -> Option<CState> {
    let description = probe.text(path.join("desc"))?;
    // The name's first digit is the depth: C1E, C6, C2_ACPI.
    let name = probe.text(path.join("name"))?;
    let depth = name.strip_prefix('C')?.split(|c: char| !c.is_numeric()).next();
    let state = CState {
        level: number::<u8>(depth?)?.min(3),
        latency_us: probe.number(path.join("latency"))?,
        space: FIXED_HARDWARE,
        ..CState::default()
    };
    match *description.split(' ').collect::<Vec<_>>() {
        // For MWAIT, the register's fields mean: Intel's, a native instruction, coordinated.
        [.., "MWAIT", hint] => Some(CState {
            bit_width: 1,
            bit_offset: 2,
            access_size: 1,
            address: number(hint)?,
            ..state
        }),
        [.., "IOPORT", port] => {
            Some(CState { space: SYSTEM_IO, bit_width: 8, address: number(port)?, ..state })
        }
        [.., "HLT"] => Some(state),
        _ => None,
    }
}

fn p_states(probe: &Probe, path: &Path) -> Option<Vec<PState>> {
    let is_intel = probe.cpuid(0, 0, 0)[1].to_le_bytes() == *b"Genu";
    let mhz = |file| Some(probe.number::<u64>(path.join(file))? / 1000);
    let frequencies: Vec<_> = match probe.text(path.join("scaling_available_frequencies")) {
        Some(list) => (list.split(' ').filter_map(number::<u64>).map(|khz| khz / 1000)).collect(),
        // intel_pstate offers every multiple between its limits.
        None if is_intel => {
            let highest = mhz("base_frequency").or_else(|| mhz("cpuinfo_max_freq"))?;
            let ratios = mhz("cpuinfo_min_freq")? / BUS_MHZ..=highest / BUS_MHZ;
            let step = ratios.clone().count().div_ceil(MAX_P_STATES).max(1);
            ratios.rev().step_by(step).map(|n| n * BUS_MHZ).collect()
        }
        None => return None,
    };
    let latency_ns = probe.number::<u64>(path.join("cpuinfo_transition_latency"));
    let state = |(index, mhz): (u64, u64)| {
        // Intel's control register takes the ratio in its second byte, and AMD's the state's index.
        let control = if is_intel { (mhz / BUS_MHZ) << 8 } else { index };
        PState {
            mhz,
            latency_us: latency_ns.unwrap_or(0) / 1000,
            control,
            status: control,
            ..PState::default()
        }
    };
    Some((0..).zip(frequencies).map(state).collect())
}
