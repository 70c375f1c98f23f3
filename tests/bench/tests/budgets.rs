//! Holds the figures of `docs/performance.md`. That page is the record: a change that moves one
//! on purpose changes it there.

use std::fs;

use bulkhead_bench::exits::{self, OPERATIONS};
use bulkhead_bench::latency::{self, Latency};
use bulkhead_bench::{cost, scaling};
use bulkhead_boot_tests::{bochs::INSTRUCTIONS_PER_SECOND, repository};

/// The numbers in the first row with this title after this heading.
fn published(heading: &str, title: &str) -> Vec<u64> {
    let page = fs::read_to_string(repository().join("docs/performance.md")).unwrap();
    let section = page.split_once(heading).expect("the heading").1;
    let row = bulkhead_bench::after(section, &format!("| {title} |"));
    row.split('|').filter_map(|cell| cell.trim().replace(',', "").parse().ok()).collect()
}

#[track_caller]
fn assert_within_five_percent(title: &str, measured: u64, published: u64) {
    assert!(
        measured * 100 <= published * 105,
        "{title} grew from {published} to {measured}; see `make bench ONLY=profile`"
    );
}

#[test]
fn exits_on_vmx_meet_their_goals_and_have_not_grown() {
    let measured = exits::on_vmx("off");
    for (operation, trace) in OPERATIONS.iter().zip(&measured.traces) {
        let (title, count) = (operation.title, cost(&measured.log, operation.name));
        assert!(
            operation.goal.is_none_or(|goal| count <= goal),
            "{title} misses its goal with {count}"
        );
        assert_within_five_percent(title, count, published("## Exits on VMX", title)[0]);
        let slow = trace.slow_instructions();
        let slow = [slow.vmread, slow.vmwrite, slow.wrmsr, slow.locked];
        let known = published("## Slow instructions", title);
        assert!(
            (0..slow.len()).all(|kind| slow[kind] <= known[kind]),
            "{title}: {known:?} became {slow:?}"
        );
    }
    let [few, many] = ["map-100", "map-1000"].map(|name| cost(&measured.log, name));
    assert!(many <= 12 * few, "100 regions take {few} instructions, and 1,000 take {many}");
}

#[test]
fn exits_on_svm_have_not_grown() {
    let log = exits::on_svm("off");
    for operation in &OPERATIONS {
        let title = operation.title;
        assert_within_five_percent(
            title,
            cost(&log, operation.name),
            published("## Exits on SVM", title)[0],
        );
    }
}

#[test]
fn exits_cost_no_more_with_20_vms_than_with_2() {
    let (few, many) = (scaling::with_vms(2), scaling::with_vms(20));
    assert!(scaling::worst_growth(&few, &many) <= 5.0, "{few:?} became {many:?}");
}

#[test]
fn exits_cost_within_a_tenth_with_50_devices_as_with_5() {
    let (few, many) = (scaling::with_devices(5), scaling::with_devices(50));
    assert!(scaling::worst_growth(&few, &many) <= 10.0, "{few:?} became {many:?}");
}

#[test]
fn a_control_loop_misses_no_period_alone_or_beside_a_busy_service_vm() {
    let period = INSTRUCTIONS_PER_SECOND / 100_000;
    for (title, apic, neighbour) in latency::CASES {
        let Latency { worst, mean, .. } = latency::of_timer(apic, neighbour);
        assert!(worst < period, "{title}: it once wakes {worst} instructions late");
        let published = published("## Wake-up latency", title);
        assert_within_five_percent(title, worst, published[0]);
        assert_within_five_percent(title, mean, published[1]);
    }
}
