//! What the worst that other VMs can do costs a more important one, in Bochs' instructions.
//!
//! One boot takes one victim through every aggressor in turn. The guests are `victim`,
//! `hostile_service` and `hostile_neighbour`. Every figure is a worst case.

mod aggressors;
mod operator;
mod scenario;
pub mod stretches;

use std::collections::BTreeMap;

pub use aggressors::{AGGRESSORS, Aggressor};
use aggressors::{BESIDE_A_RESTART, NONE};
use bulkhead_boot_tests::Run;

/// For an interrupt's lateness, and for a stretch in the hypervisor.
pub const MOST_INSTRUCTIONS: u64 = 20_000;
/// For the time that a ready VM loses, in parts per million.
pub const MOST_LOST_PPM: u64 = 20_000;
/// For how much longer a restart takes than it does alone.
pub const MOST_RESTART_PERCENT: u64 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Victim {
    /// A real-time VM with `lapic-passthrough`.
    RealApic,
    RealTime,
    Safety,
    /// It is always ready, and the VMs that it starves are attacked from the other CPU.
    AlwaysReady,
    /// It shares its CPU with the Service VM and all the others, which run while it sleeps.
    AboveTheServiceVm,
    /// A safety VM that restarts.
    Restarting,
}

impl Victim {
    fn aggressors(self) -> Vec<&'static Aggressor> {
        match self {
            Self::Restarting => BESIDE_A_RESTART.iter().collect(),
            _ => AGGRESSORS.iter().collect(),
        }
    }
}

/// What a victim measured beside one aggressor.
pub struct Cell {
    pub aggressor: &'static Aggressor,
    figures: BTreeMap<String, u64>,
}

impl Cell {
    /// Waits for the victim's next line, and checks that the aggressor was at work.
    fn read(run: &mut Run, aggressor: &'static Aggressor) -> Self {
        let line = run.expect_line("victim", &format!("result {} ", aggressor.phase));
        let figure = |word: &str| {
            let (name, number) = word.split_once('=').expect("a figure has a name");
            (name.to_owned(), number.parse().expect("a figure is a number"))
        };
        let cell = Self { aggressor, figures: line.split(' ').map(figure).collect() };
        assert!(cell.is_alone() || cell.figure("rounds") > 0, "{}: no round", aggressor.title);
        cell
    }

    pub fn is_alone(&self) -> bool {
        self.aggressor.phase == NONE
    }

    /// A victim has `rtc`, `pit` and `line`, or `lost-ppm` and `gap`, or `restart`.
    #[track_caller]
    pub fn figure(&self, name: &str) -> u64 {
        self.figures[name]
    }
}

/// Boots once, and gives a cell for each of the victim's aggressors.
pub fn measure(victim: Victim) -> Vec<Cell> {
    let aggressors = victim.aggressors();
    let phases: Vec<_> = aggressors.iter().map(|aggressor| aggressor.phase).collect();
    let mut run = scenario::boot(victim, &phases, "");
    let cell = |aggressor: &'static Aggressor| {
        operator::attack(&mut run, aggressor.commands);
        Cell::read(&mut run, aggressor)
    };
    let cells = aggressors.into_iter().map(cell).collect();
    run.expect("neighbour", "flood flood");
    cells
}

/// The longest restart with no aggressor.
pub fn restart_alone(cells: &[Cell]) -> u64 {
    let times = || cells.iter().filter(|cell| cell.is_alone()).map(|cell| cell.figure("restart"));
    let (least, most) = times().min().zip(times().max()).expect("a restart alone");
    // The victim takes the growth of the back-off out of its figures. If it were wrong about that
    // growth, its first restarts would differ by far more than the hypervisor's polling explains.
    assert!(most - least <= most / 4, "alone, restarts take from {least} to {most} instructions");
    most
}
