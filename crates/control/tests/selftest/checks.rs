//! How each way in which a guest can end is judged.

use bulkhead_control::selftest::{CoreKind, Survey};

use crate::rig::{Guest, PASS, check, plan, run, run_checks};

#[test]
fn checks_run_one_after_another_and_each_is_announced() {
    let ending = run_checks(&["one", "two", "three"], |_| PASS);
    assert!(ending.has_passed);
    ending.shows("Check one two three Core ok ok ok Verdict PASSED: all 3 checks hold");
    assert_eq!(ending.most_at_once, 1);
    assert_eq!(ending.announcements[1], "self-test: two on Core, CPU 2");
}

#[test]
fn the_parts_of_a_check_run_together_and_either_can_fail_it() {
    let ending = run_checks(&["pair", "pair_peer"], |name| match name {
        "pair" => PASS,
        _ => Guest::Exits("FAILED at x.rs:1:2: leak\n0 checks passed, 1 failed\n", 1),
    });
    ending.shows("Check pair Core FAIL FAIL pair on Core, CPU 1: x.rs:1:2: leak Verdict");

    let waiting = run_checks(&["pair", "pair_peer"], |_| Guest::Spins(""));
    assert_eq!(waiting.most_at_once, 2);
}

#[test]
fn a_guest_passes_only_with_clean_totals_and_a_clean_exit() {
    let failed_test = "FAILED at tests/guests/src/a.rs:3:4: no\nFAILED at b\nFAILED first\n";
    for (guest, why) in [
        (Guest::Exits(failed_test, 1), "first, at a.rs:3:4: no Verdict"),
        (Guest::Exits("FAILED: panicked at a.rs:3:4:\nno CPU\n", 1), "a.rs:3:4: no CPU Verdict"),
        // A guest that reboots forgets what has failed.
        (Guest::Exits("FAILED first\n1 checks passed, 0 failed\n", 0), "first Verdict"),
        (Guest::Exits("", 0), "stopped in its first test without passing"),
        (Guest::Exits("0 checks passed, 0 failed\n", 0), "stopped in its first test"),
        (Guest::Exits("ok first\n1 checks passed, 0 failed\n", 3), "stopped after first"),
        (Guest::Crashes("ok first\n"), "crashed after first: triple fault"),
        (Guest::Crashes(""), "crashed in its first test: triple fault"),
    ] {
        let ending = run_checks(&["bad", "good"], |name| if name == "bad" { guest } else { PASS });
        assert!(!ending.has_passed);
        ending.shows(&format!("Core FAIL ok FAIL bad on Core, CPU 1: {why}"));
        assert!(ending.words().ends_with("Verdict FAILED: bad"));
    }
}

#[test]
fn a_pass_says_what_a_guest_has_left_out() {
    let partial = Guest::Exits("skipped on Qemu: a claim\n1 checks passed, 0 failed\n", 0);
    let ending = run_checks(&["whole", "part"], |name| if name == "part" { partial } else { PASS });
    ending.shows("Core ok ok Skipped parts of part: this emulator gets them wrong Verdict PASSED");
}

#[test]
fn a_guest_that_never_ends_is_stopped_and_named_whatever_it_prints() {
    for guest in [Guest::Spins("ok first\n"), Guest::Babbles("ok first\nfigure a: 1\n\u{e9}xxxx")] {
        let names = ["slow", "two", "three", "same-cpu"];
        let ending = run_checks(&names, |name| if name == "slow" { guest } else { PASS });
        assert!(!ending.has_passed);
        ending.shows("Core HUNG ok ok ok");
        ending.shows("HUNG slow on Core, CPU 1: no end in 60 s, after first Verdict FAILED: slow");
    }
}

#[test]
fn a_cpu_that_freezes_costs_only_the_checks_that_were_to_run_on_it() {
    let names = ["icy", "two", "three", "same-cpu", "five"];
    let ending = run_checks(&names, |name| if name == "icy" { Guest::Freezes("") } else { PASS });
    ending.shows("Core HUNG ok ok skip ok");
    ending.shows("in its first test; it cannot be stopped Skipped same-cpu: CPU 1 is stuck");
    assert!(!ending.has_passed);
}

#[test]
fn a_cpu_that_did_not_start_fails_a_machine_whose_checks_all_hold() {
    let core = Some(CoreKind::default());
    let survey = Survey { errors: vec!["CPU 1 is dead".into()], ..Survey::default() };
    let ending = run(plan([check("one", 1)], &[core, None, core, core], true), survey, |_| PASS);
    assert_eq!(ending.announcements, ["self-test: one on Core, CPU 2"]);
    ending.shows("Core ok Error CPU 1 is dead Verdict FAILED: guests run, but not on all");
    assert!(!ending.has_passed);
}

#[test]
fn a_self_test_in_which_nothing_has_run_does_not_pass() {
    let plan = plan([check("wide", 2)], &[Some(CoreKind::default())], true);
    let ending = run(plan, Survey::default(), |_| PASS);
    ending.shows("Skipped wide: it needs another CPU Verdict FAILED");
    assert!(!ending.has_passed);
}
