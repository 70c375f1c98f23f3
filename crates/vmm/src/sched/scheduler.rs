//! Chooses among the vCPUs that share a physical CPU.
//!
//! The highest priority runs. Within a priority, the vCPU that has had the least time for its
//! weight runs. There is no tick: a slice has an end only while a rival is ready.

use alloc::vec::Vec;
use core::cmp::Reverse;

const SLICES_PER_SECOND: u64 = 400;
/// The weight at which a vCPU's account grows as fast as time.
const UNIT_WEIGHT: u64 = 16;

/// A vCPU's claim on its CPU.
#[derive(Clone, Copy, Debug)]
pub struct Share {
    priority: u8,
    weight: u8,
    ready: bool,
    /// The ticks that it has run, scaled by its weight.
    account: u64,
}

impl Share {
    pub fn new(priority: u8, weight: u8) -> Self {
        Self { priority, weight: weight.max(1), ready: false, account: 0 }
    }

    fn charge(&self, ticks: u64) -> u64 {
        ticks * UNIT_WEIGHT / u64::from(self.weight)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Turn {
    pub index: usize,
    /// When to choose again, if a rival is waiting.
    pub until: Option<u64>,
}

pub struct Scheduler {
    slice: u64,
    pub shares: Vec<Share>,
    /// Who runs, since when it has not been charged, and when its slice ends.
    running: Option<(usize, u64, u64)>,
}

impl Scheduler {
    pub fn new(ticks_per_second: u64) -> Self {
        Self { slice: ticks_per_second / SLICES_PER_SECOND, shares: Vec::new(), running: None }
    }

    pub fn remove(&mut self, index: usize) {
        self.shares.remove(index);
        self.running = None;
    }

    #[inline(always)]
    pub fn choose(&mut self, now: u64, is_ready: impl Fn(usize) -> bool) -> Option<Turn> {
        if self.shares.len() == 1 {
            return is_ready(0).then_some(Turn { index: 0, until: None });
        }
        self.choose_among_several(now, is_ready)
    }

    #[inline(never)]
    fn choose_among_several(&mut self, now: u64, is_ready: impl Fn(usize) -> bool) -> Option<Turn> {
        let previous = self.running.take();
        if let Some((index, since, _)) = previous {
            let share = &mut self.shares[index];
            share.account += share.charge(now - since);
        }
        let woke = self.update_readiness(is_ready);
        let ready = || self.shares.iter().enumerate().filter(|(_, share)| share.ready);
        let (best, share) =
            ready().min_by_key(|(_, share)| (Reverse(share.priority), share.account))?;
        let contested =
            ready().any(|(other, rival)| other != best && rival.priority == share.priority);
        let (index, slice_end) = match previous {
            Some((index, _, end)) if !woke && now < end && self.shares[index].ready => (index, end),
            _ => (best, now + self.slice),
        };
        self.running = Some((index, now, slice_end));
        Some(Turn { index, until: contested.then_some(slice_end) })
    }

    /// Returns whether a vCPU has woken. One that slept comes back within a slice of its rivals:
    /// it runs soon, but cannot save up time and then lock them out.
    fn update_readiness(&mut self, is_ready: impl Fn(usize) -> bool) -> bool {
        let mut woke = false;
        for index in 0..self.shares.len() {
            let (share, ready) = (self.shares[index], is_ready(index));
            if ready && !share.ready {
                let is_rival = |other: &&Share| other.ready && other.priority == share.priority;
                let rivals = self.shares.iter().filter(is_rival);
                if let Some(least) = rivals.map(|rival| rival.account).min() {
                    let most = least + share.charge(self.slice);
                    self.shares[index].account =
                        share.account.clamp(least.saturating_sub(self.slice), most);
                }
                woke = true;
            }
            self.shares[index].ready = ready;
        }
        woke
    }
}
