//! How a victim and its aggressors agree on an attack, through shared memory.
//!
//! ```text
//! Idle -> Called -> Ready -> Going -> Ending -> Idle
//!     victim   aggressor  victim   victim   aggressor
//! ```
//!
//! Each arrow is taken by the party under it. An aggressor makes at least one round, and ends only
//! between two. So a victim that measures from before `Going` until `Idle` has seen every round whole.
//! Aggressors sleep at all other times, and the region keeps its contents when any VM restarts.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};
use core::time::Duration;

use crate::cpu::{self, rdtsc, wrmsr};
use crate::pci::SharedMemory;
use crate::{apic, time};

const DOORBELL: u8 = 0xd0;
const ALARM: u8 = 0xd1;

/// The region starts with notes of 64 bits. A word for each peer follows, and then two for each attack.
const NOTES: u64 = 8;
const TRUCE: u64 = NOTES - 1;
const FIRST_PEER: u64 = 2 * NOTES;
const FIRST_ATTACK: u64 = FIRST_PEER + 16;

const NAMES: &[&str] = &[
    "lend",
    "scatter",
    "misalign",
    "revoke",
    "exhaust",
    "create",
    "launch",
    "inject",
    "assign",
    "physical-bar",
    "operator",
    "flood",
    "msi",
    "timers",
    "ipis",
    "exits",
    "reboot",
    "secure-reboot",
];

/// The name of an attack, and one round of it.
pub type Rounds = (&'static str, fn(&Arena));

#[derive(Clone, Copy)]
enum Stage {
    Idle,
    Called,
    Ready,
    Going,
    Ending,
}

/// The region that all of them share.
pub struct Arena {
    pub region: SharedMemory,
}

impl Arena {
    /// Also prepares the calling CPU for doorbells and for [`sleep_until`].
    pub fn enter() -> Self {
        let region = SharedMemory::find().expect("shared memory");
        apic::enable_x2apic();
        apic::write(apic::LVT_TIMER, apic::TIMER_DEADLINE | u32::from(ALARM));
        let arena = Self { region };
        arena.listen();
        arena
    }

    /// Sends the doorbell that announces an attack to the calling CPU.
    pub fn listen(&self) {
        self.region.function.route_msix(0, DOORBELL);
    }

    /// A number that the victim keeps across its restarts.
    pub fn note(&self, index: u64) -> &'static AtomicU64 {
        assert!(index < TRUCE);
        self.any_note(index)
    }

    /// Has every attack end by itself at this TSC, for a victim that may be in no state to end it.
    pub fn set_truce(&self, time: Option<u64>) {
        self.any_note(TRUCE).store(time.unwrap_or(0), SeqCst);
    }

    fn is_truce(&self) -> bool {
        (1..rdtsc()).contains(&self.any_note(TRUCE).load(SeqCst))
    }

    fn any_note(&self, index: u64) -> &'static AtomicU64 {
        // SAFETY: the region is ordinary memory, and its notes are used only through this function.
        unsafe { AtomicU64::from_ptr((self.region.address + 8 * index) as *mut u64) }
    }

    pub fn attack(&self, name: &str) -> Attack {
        let index = NAMES.iter().position(|known| *known == name);
        let first = FIRST_ATTACK + 2 * index.unwrap_or_else(|| panic!("no attack {name:?}")) as u64;
        Attack { stage: self.region.word(first), rounds: self.region.word(first + 1) }
    }

    fn presence(&self, peer: u16) -> &'static AtomicU32 {
        self.region.word(FIRST_PEER + u64::from(peer))
    }

    /// Waits until one of the aggressors has `attack` ready. They are the peers from 1 on.
    pub fn call(&self, attack: Attack, aggressors: u16) {
        attack.rounds.store(0, SeqCst);
        attack.enter(Stage::Called);
        (1..=aggressors).for_each(|peer| self.region.ring(peer, 0));
        sleep_while(|| !attack.is(Stage::Ready));
    }

    /// Waits until every aggressor has booted.
    pub fn await_aggressors(&self, aggressors: u16) {
        sleep_while(|| (1..=aggressors).any(|peer| self.presence(peer).load(SeqCst) == 0));
    }

    /// Makes each of these attacks whenever the victim calls for it. A round may restart the VM,
    /// and then ends here.
    pub fn serve(&self, attacks: &[Rounds]) -> ! {
        self.presence(self.region.id()).store(1, SeqCst);
        loop {
            for &(name, round) in attacks {
                let attack = self.attack(name);
                if attack.is(Stage::Called) {
                    attack.enter(Stage::Ready);
                    sleep_while(|| attack.is(Stage::Ready));
                    round(self);
                }
                while attack.is(Stage::Going) || attack.is(Stage::Ending) {
                    attack.rounds.fetch_add(1, SeqCst);
                    if attack.is(Stage::Ending) || self.is_truce() {
                        attack.enter(Stage::Idle);
                        break;
                    }
                    round(self);
                }
            }
            // A round that has slept may have taken the doorbell for the next attack.
            if !attacks.iter().any(|(name, _)| self.attack(name).is(Stage::Called)) {
                cpu::wait_for_interrupt();
            }
        }
    }
}

#[derive(Clone, Copy)]
pub struct Attack {
    stage: &'static AtomicU32,
    rounds: &'static AtomicU32,
}

impl Attack {
    fn is(self, stage: Stage) -> bool {
        self.stage.load(SeqCst) == stage as u32
    }

    fn enter(self, stage: Stage) {
        self.stage.store(stage as u32, SeqCst);
    }

    pub fn begin(self) {
        self.enter(Stage::Going);
    }

    /// Makes the round that is under way the last.
    pub fn end(self) {
        _ = self.stage.compare_exchange(Stage::Going as u32, Stage::Ending as u32, SeqCst, SeqCst);
    }

    pub fn is_over(self) -> bool {
        self.is(Stage::Idle)
    }

    /// How many rounds are complete since the attack was called.
    pub fn rounds(self) -> u32 {
        self.rounds.load(SeqCst)
    }
}

/// Leaves the CPU to other VMs until the TSC reaches `deadline`. Returns with interrupts off.
pub fn sleep_until(deadline: u64) {
    cpu::disable_interrupts();
    while rdtsc() < deadline {
        wrmsr(apic::TSC_DEADLINE_MSR, deadline);
        cpu::wait_for_interrupt();
    }
}

pub fn sleep(duration: Duration) {
    sleep_until(rdtsc() + time::ticks(duration));
}

pub fn sleep_while(mut condition: impl FnMut() -> bool) {
    while condition() {
        sleep(Duration::from_millis(1));
    }
}
