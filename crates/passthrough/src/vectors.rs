//! Which interrupt source has which host vector. Each CPU has its own vectors, and its own lock.
//!
//! A source that goes straight to a guest's own vector holds a host vector all the same. That bounds
//! the sources of each CPU, so that no VM can use up the interrupt remapping table. On a
//! shared CPU, some vectors are kept for each VM, whatever the others take.

use alloc::vec::Vec;

use bulkhead_hal::DEVICE_VECTORS;
use bulkhead_scenario::Scenario;
use spin::Mutex;

use crate::source::Source;

const COUNT: usize = (DEVICE_VECTORS.end - DEVICE_VECTORS.start) as usize;

struct Table {
    /// The VM and the source. Empty until the CPU gets its first one.
    users: Vec<Option<(usize, Source)>>,
    /// Vectors are used in turn, so that a late interrupt rarely meets a new user.
    next: usize,
    /// For each VM of the scenario, how many vectors are kept for it and how many it has.
    quotas: Vec<(usize, usize)>,
}

impl Table {
    fn new(scenario: &Scenario, cpu: usize) -> Self {
        // Half of the vectors are divided evenly, and the rest go to whoever asks first.
        let share = COUNT / 2 / scenario.vms_on(cpu).count().max(1);
        let quotas =
            scenario.vms.iter().map(|vm| (if vm.cpus.contains(&cpu) { share } else { 0 }, 0));
        Self { users: Vec::new(), next: 0, quotas: quotas.collect() }
    }

    fn may_grow(&self, vm: usize) -> bool {
        let spoken_for: usize = self.quotas.iter().map(|&(kept, held)| kept.max(held)).sum();
        let (kept, held) = self.quotas[vm];
        held < kept || spoken_for < COUNT
    }
}

pub struct HostVectors(Vec<Mutex<Table>>);

impl HostVectors {
    pub fn new(scenario: &Scenario, cpus: usize) -> Self {
        Self((0..cpus).map(|cpu| Mutex::new(Table::new(scenario, cpu))).collect())
    }

    pub fn allocate(&self, cpu: usize, vm: usize, source: Source) -> Option<u8> {
        let mut table = self.0.get(cpu)?.lock();
        if !table.may_grow(vm) {
            return None;
        }
        table.users.resize(COUNT, None);
        let mut in_turn = (table.next..COUNT).chain(0..table.next);
        let index = in_turn.find(|&index| table.users[index].is_none())?;
        table.users[index] = Some((vm, source));
        table.next = index + 1;
        table.quotas[vm].1 += 1;
        Some(DEVICE_VECTORS.start + index as u8)
    }

    /// Gives back what [`allocate`](Self::allocate) gave.
    pub fn free(&self, cpu: usize, vector: u8) {
        let mut table = self.0[cpu].lock();
        if let Some((vm, _)) = table.users[usize::from(vector - DEVICE_VECTORS.start)].take() {
            table.quotas[vm].1 -= 1;
        }
    }

    pub fn user(&self, cpu: usize, vector: u8) -> Option<(usize, Source)> {
        let index = vector.checked_sub(DEVICE_VECTORS.start)?;
        *self.0.get(cpu)?.lock().users.get(usize::from(index))?
    }
}
