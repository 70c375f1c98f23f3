use std::cell::Cell;

use bulkhead_platform::clocks::{Calibration, Counter, NoClock, calibrate};

use crate::firmware::messages;

const TSC_HZ: u64 = 2_000_000_000;
const CLOCKS: [(&str, u64, u32); 3] =
    [("HPET", 14_318_180, 32), ("PM timer", 3_579_545, 24), ("PIT", 1_193_182, 16)];

/// Calibrates on a board whose clocks run at these percentages of their nominal rates, and whose
/// firmware takes the CPU once for `pause` ticks. Also returns the milliseconds that it took.
fn board(percent: &[u64], cpuid: Option<u64>, pause: u64) -> (Result<Calibration, NoClock>, u64) {
    let (time, pause) = (Cell::new(0), Cell::new(pause));
    let tsc = || {
        let is_due = time.get() > TSC_HZ / 1000;
        time.set(time.get() + 1000 + if is_due { pause.take() } else { 0 });
        time.get()
    };
    let reader = |(&(_, hz, bits), &percent): (&(_, u64, u32), &u64)| {
        let time = &time;
        move || ((time.get() * hz / TSC_HZ * percent / 100 + 0xffff_ff00) % (1 << bits)) as u32
    };
    let clocks = &CLOCKS[CLOCKS.len() - percent.len()..];
    let readers: Vec<_> = clocks.iter().zip(percent).map(reader).collect();
    let counters = clocks.iter().zip(&readers).map(|(&(name, hz, bits), read)| Counter {
        name,
        hz: Some(hz),
        bits,
        read: Box::new(read),
    });
    let found = calibrate(&tsc, &Vec::from_iter(counters), cpuid);
    (found, time.get() * 1000 / TSC_HZ)
}

/// The clock that was believed, and the complaints. The result must be right, and quick.
#[track_caller]
fn verdict(percent: &[u64], cpuid: Option<u64>) -> (&'static str, String) {
    let (found, milliseconds) = board(percent, cpuid, 0);
    let found = found.unwrap();
    assert!(found.tsc_hz.abs_diff(TSC_HZ) < TSC_HZ / 5000, "{found:?}");
    assert!(milliseconds <= 100);
    (found.source, messages(&found.problems).join("; "))
}

#[test]
fn without_a_frequency_in_cpuid_the_best_clock_gives_it() {
    assert_eq!(verdict(&[100, 100, 100], None), ("HPET", String::new()));
    assert_eq!(verdict(&[100, 100], None), ("PM timer", String::new()));
    assert_eq!(verdict(&[100], None), ("PIT", String::new()));
}

#[test]
fn cpuid_is_believed_only_when_a_clock_confirms_it() {
    assert_eq!(verdict(&[100], Some(TSC_HZ)), ("CPUID leaf", String::new()));
    let (source, problems) = verdict(&[100], Some(3_500_000_000));
    assert_eq!(source, "PIT");
    assert!(problems.starts_with("the CPUID leaf puts the TSC at 3500000000 Hz"));
}

#[test]
fn stopped_clocks_are_named_and_passed_over() {
    let problems = "the HPET does not count; the PIT does not count";
    assert_eq!(verdict(&[0, 100, 0], None), ("PM timer", problems.into()));
}

#[test]
fn a_clock_with_the_wrong_rate_is_outvoted() {
    let (source, problems) = verdict(&[50, 100, 100], None);
    assert_eq!(source, "PM timer");
    assert!(problems.starts_with("the HPET puts the TSC at"));
}

#[test]
fn with_no_clock_that_counts_the_search_ends_in_time() {
    assert!(verdict(&[0, 0, 0], Some(TSC_HZ)).1.contains("no clock counts that could confirm"));
    assert_eq!(board(&[0, 0, 0], None, 0), (Err(NoClock), 100));
}

#[test]
fn a_pause_in_which_the_pit_wraps_does_not_falsify_the_result() {
    let found = board(&[100], None, TSC_HZ / 14).0.unwrap();
    assert!(found.tsc_hz.abs_diff(TSC_HZ) < TSC_HZ / 5000, "{found:?}");
}
