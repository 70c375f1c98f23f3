//! The report fits one screen.

use bulkhead_control::selftest::{COLUMNS, ROWS, Report, Survey};
use bulkhead_processors::{ALDER_LAKE_E_CORE, ALDER_LAKE_P_CORE};
use proptest::prelude::*;

use crate::cores::{kind, later_e_core};
use crate::rig::{Guest, check, plan, run};

fn fits(page: &str) -> bool {
    let is_plain =
        |row: &str| row.len() <= COLUMNS && row.bytes().all(|it| (32..127).contains(&it));
    page.lines().count() <= ROWS && page.lines().all(is_plain)
}

#[test]
fn when_everything_fails_on_three_kinds_of_core_the_page_says_how_much_it_leaves_out() {
    let cores = [ALDER_LAKE_P_CORE, ALDER_LAKE_P_CORE, ALDER_LAKE_E_CORE, later_e_core()];
    let checks = Vec::from_iter((0..10).map(|number| check(&format!("c{number}"), 1)));
    let survey = Survey { facts: vec![("CPU", "word ".repeat(20)); 4], ..Survey::default() };
    let failure = format!("FAILED {}\n", "long_name".repeat(30)).leak();
    let plan = plan(checks, &cores.each_ref().map(kind), true);
    let ending = run(plan, survey, |_| Guest::Exits(failure, 1));
    assert!(fits(&ending.page), "{}", ending.page);
    let shown = ending.page.lines().filter(|row| row.starts_with("FAIL")).count();
    assert!(shown > 0);
    ending.shows(&format!("... and {} more Verdict FAILED: c0, c1, c2,", 30 - shown));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(40))]

    #[test]
    fn whatever_firmware_says_the_page_fits_and_ends_with_the_verdict(
        facts in prop::collection::vec(".{0,400}", 0..9),
        errors in prop::collection::vec("(.|\n){0,400}", 0..40),
    ) {
        let facts = facts.into_iter().map(|text| ("Board", text)).collect();
        let report = Report::new(Survey { facts, errors, ..Survey::default() });
        let page = report.page();
        prop_assert!(fits(&page), "{page}");
        prop_assert!(page.ends_with("Verdict  FAILED: Bulkhead cannot run guests on this machine"));
    }
}
