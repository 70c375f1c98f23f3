use super::throttle::{BURST, Throttle};

const SECOND: u64 = 1000;

#[test]
fn after_a_burst_one_message_a_second_passes_and_tells_how_many_did_not() {
    let mut throttle = Throttle::default();
    let mut passed = |now| (0..1000).filter_map(|_| throttle.admit(now, SECOND)).count() as u64;
    assert_eq!([0, SECOND - 1, SECOND].map(&mut passed), [BURST, 0, 1]);
    assert_eq!(throttle.admit(2 * SECOND, SECOND), Some(999));
}

#[test]
fn a_long_silence_earns_no_more_than_one_burst() {
    let mut throttle = Throttle::default();
    let passed = (0..1000).filter_map(|_| throttle.admit(1_000_000 * SECOND, SECOND));
    assert_eq!(passed.count() as u64, BURST);
}
