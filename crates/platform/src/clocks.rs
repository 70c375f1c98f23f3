//! Finds the TSC's frequency by checking the machine's clocks against each other.
//!
//! Any clock may be absent, stopped or wrong, and so may CPUID's claim. All are watched over the
//! same short window, and the search ends within a fixed number of TSC ticks whatever they do.

use alloc::{boxed::Box, vec::Vec};
use core::cmp::Reverse;

/// The window lasts until a clock has counted this fraction of a second.
const WINDOWS_PER_SECOND: u64 = 100;
/// Or, if none does, this many TSC ticks: two windows at the highest plausible frequency.
const WINDOW_LIMIT: u64 = 2 * PLAUSIBLE_HZ.end / WINDOWS_PER_SECOND;
const PLAUSIBLE_HZ: core::ops::Range<u64> = 1_000_000..10_000_000_000;
const MAX_WINDOWS: usize = 8;
const READS_PER_SAMPLE: usize = 8;
/// Two clocks agree if they differ by less than one part in this many.
const AGREEMENT: u64 = 100;
/// CPUID's figure is exact where it is right, so it is used if a clock confirms it this closely.
const CONFIRMATION: u64 = 2000;

/// A counter that runs upwards and wraps.
pub struct Counter<'a> {
    pub name: &'static str,
    /// `None` for a counter whose own frequency is to be measured.
    pub hz: Option<u64>,
    pub bits: u32,
    pub read: Box<dyn Fn() -> u32 + 'a>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("the {0} does not count")]
    Stopped(&'static str),
    #[error("the {name} puts the TSC at {hz} Hz, against {chosen} Hz; it is ignored")]
    Disagrees { name: &'static str, hz: u64, chosen: u64 },
    #[error("no clock counts that could confirm the TSC frequency in CPUID")]
    Unconfirmed,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the TSC's frequency is unknown: CPUID gives none, and no HPET, PM timer or PIT counts")]
pub struct NoClock;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Calibration {
    pub tsc_hz: u64,
    pub source: &'static str,
    /// The measured frequency of each counter, in the order given.
    pub counter_hz: Vec<u64>,
    pub problems: Vec<Problem>,
}

/// How far one counter and the TSC advanced together.
#[derive(Default)]
struct Progress {
    counts: u64,
    ticks: u64,
}

/// Measures the TSC against `counters`, which come most trusted first.
pub fn calibrate(
    tsc: &dyn Fn() -> u64,
    counters: &[Counter],
    cpuid_hz: Option<u64>,
) -> Result<Calibration, NoClock> {
    let mut window = watch(tsc, counters);
    for _ in 1..MAX_WINDOWS {
        if !window.interrupted {
            break;
        }
        window = watch(tsc, counters);
    }

    let mut problems = Vec::new();
    let mut votes = Vec::new();
    for (counter, progress) in counters.iter().zip(&window.progress) {
        match (counter.hz, progress.counts) {
            (None, _) => {}
            (_, 0) => problems.push(Problem::Stopped(counter.name)),
            (Some(hz), counts) => votes.push((counter.name, scale(hz, progress.ticks, counts))),
        }
    }
    if votes.is_empty() {
        problems.push(Problem::Unconfirmed);
    }
    let claim = cpuid_hz.map(|hz| ("CPUID leaf", hz));
    votes.extend(claim);

    let plausible = votes.iter().filter(|vote| PLAUSIBLE_HZ.contains(&vote.1));
    let support = |hz| votes.iter().filter(|v| near(v.1, hz, AGREEMENT)).count();
    let winner = *(plausible.min_by_key(|vote| Reverse(support(vote.1)))).ok_or(NoClock)?;
    let confirmed = claim.filter(|claim| near(claim.1, winner.1, CONFIRMATION));
    let (source, chosen) = confirmed.unwrap_or(winner);

    let dissent = votes.iter().filter(|vote| !near(vote.1, chosen, AGREEMENT));
    problems.extend(dissent.map(|&(name, hz)| Problem::Disagrees { name, hz, chosen }));
    let frequency = |progress: &Progress| scale(chosen, progress.counts, progress.ticks);
    Ok(Calibration {
        tsc_hz: chosen,
        source,
        counter_hz: window.progress.iter().map(frequency).collect(),
        problems,
    })
}

struct Measurement {
    progress: Vec<Progress>,
    /// Firmware or an outer hypervisor took the CPU for so long that a counter may have wrapped.
    interrupted: bool,
}

fn watch(tsc: &dyn Fn() -> u64, counters: &[Counter]) -> Measurement {
    let start = tsc();
    let mut last: Vec<_> = counters.iter().map(|c| sample(tsc, c)).collect();
    let mut progress: Vec<_> = counters.iter().map(|_| Progress::default()).collect();
    let (mut previous, mut longest_round) = (start, 0);
    let mut done = false;
    while !done {
        for ((counter, last), progress) in counters.iter().zip(&mut last).zip(&mut progress) {
            let (count, time) = sample(tsc, counter);
            let mask = u32::MAX >> (u32::BITS - counter.bits);
            progress.counts += u64::from(count.wrapping_sub(last.0) & mask);
            progress.ticks += time.saturating_sub(last.1);
            *last = (count, time);
            done |= (counter.hz).is_some_and(|hz| progress.counts >= hz / WINDOWS_PER_SECOND);
        }
        let now = tsc();
        longest_round = longest_round.max(now.saturating_sub(previous));
        previous = now;
        done |= now.saturating_sub(start) > WINDOW_LIMIT;
    }
    Measurement { progress, interrupted: longest_round > previous.saturating_sub(start) / 2 }
}

/// A count and its time, from the quickest of several reads: the one least disturbed.
fn sample(tsc: &dyn Fn() -> u64, counter: &Counter) -> (u32, u64) {
    let (mut quickest, mut sample) = (u64::MAX, (0, 0));
    for _ in 0..READS_PER_SAMPLE {
        let (before, count) = (tsc(), (counter.read)());
        let duration = tsc().saturating_sub(before);
        if duration < quickest {
            (quickest, sample) = (duration, (count, before + duration / 2));
        }
    }
    sample
}

fn scale(value: u64, multiplier: u64, divisor: u64) -> u64 {
    let scaled = u128::from(value) * u128::from(multiplier) / u128::from(divisor.max(1));
    u64::try_from(scaled).unwrap_or(u64::MAX)
}

fn near(a: u64, b: u64, parts: u64) -> bool {
    a.abs_diff(b) <= b / parts
}
