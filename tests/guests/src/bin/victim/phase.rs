//! The attacks that run together during one measurement.

use core::fmt;

use bulkhead_guests::attack::{Arena, Attack};
use bulkhead_guests::{boot, println};

const MOST_ATTACKS: usize = 3;

pub struct Phase {
    name: &'static str,
    attacks: [Option<Attack>; MOST_ATTACKS],
}

impl Phase {
    pub fn new(arena: &Arena, name: &'static str) -> Self {
        let mut names = name.split('+').filter(|&name| name != "none");
        let attacks = core::array::from_fn(|_| names.next().map(|name| arena.attack(name)));
        assert_eq!(names.next(), None, "too many attacks at once");
        Self { name, attacks }
    }

    fn attacks(&self) -> impl Iterator<Item = Attack> {
        self.attacks.iter().flatten().copied()
    }

    /// Sleeps until the aggressors are ready.
    pub fn prepare(&self, arena: &Arena) {
        let aggressors = boot::number("aggressors").expect("aggressors") as u16;
        arena.await_aggressors(aggressors);
        self.attacks().for_each(|attack| arena.call(attack, aggressors));
    }

    pub fn begin(&self) {
        self.attacks().for_each(Attack::begin);
    }

    /// Asks the aggressors to end with the round that they are in, and says whether they have.
    pub fn wind_down(&self) -> bool {
        self.attacks().for_each(Attack::end);
        self.attacks().all(Attack::is_over)
    }

    /// The rounds of the attack that has made the fewest.
    pub fn rounds(&self) -> u32 {
        self.attacks().map(Attack::rounds).min().unwrap_or(0)
    }

    /// Whether every attack has made a round.
    pub fn has_progressed(&self) -> bool {
        self.attacks().all(|attack| attack.rounds() > 0)
    }

    pub fn report(&self, figures: fmt::Arguments) {
        println!("result {} rounds={} {figures}", self.name, self.rounds());
    }
}
