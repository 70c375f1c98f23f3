//! `LineMasks` under loom. It relies on a fence, because its lock only acquires and releases.

#![cfg(test)]

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use bulkhead_hal::{LineMasks, MaskRegisters};
use loom::thread;

/// A bit for each masked pin. The test reads it without `with`, which would make the posted changes.
struct Chip(Arc<AtomicU8>);

impl MaskRegisters for Chip {
    fn set_masked(&mut self, pin: u8, masked: bool) {
        let others = self.0.load(Relaxed) & !(1 << pin);
        self.0.store(others | u8::from(masked) << pin, Relaxed);
    }
}

/// Runs each function on a CPU of its own, and checks which pins are masked in the end.
fn check(preemptions: Option<usize>, cpus: &'static [fn(&LineMasks<Chip>)], expected: u8) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = preemptions;
    model.check(move || {
        let pins = Arc::new(AtomicU8::new(0));
        let masks = Arc::new(LineMasks::new(Chip(pins.clone())));
        let start = |cpu: &'static fn(&LineMasks<Chip>)| {
            let masks = masks.clone();
            thread::spawn(move || cpu(&masks))
        };
        let others = Vec::from_iter(cpus[1..].iter().map(start));
        cpus[0](&masks);
        others.into_iter().for_each(|other| other.join().unwrap());
        assert_eq!(pins.load(Relaxed), expected, "the masked pins");
    });
}

fn hold(masks: &LineMasks<Chip>) {
    masks.with(|chip| chip.set_masked(7, true));
}

fn mask_and_unmask(masks: &LineMasks<Chip>) {
    masks.post(0, true);
    masks.post(0, false);
}

#[test]
fn a_posted_change_reaches_the_chip_whoever_holds_it() {
    check(None, &[hold, |masks| masks.post(0, true)], 0b1000_0001);
}

#[test]
fn the_changes_of_two_posters_both_reach_the_chip() {
    check(Some(4), &[|masks| masks.post(0, true), |masks| masks.post(1, true)], 0b11);
}

#[test]
fn the_last_change_of_a_pin_wins() {
    check(Some(4), &[hold, mask_and_unmask], 0b1000_0000);
}
