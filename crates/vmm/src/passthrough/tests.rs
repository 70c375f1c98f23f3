use super::report::Occasional;

#[test]
fn a_million_repeats_make_a_few_lines() {
    let counter = Occasional::default();
    assert_eq!((0..1_000_000).filter_map(|_| counter.note()).count(), 24);
}
