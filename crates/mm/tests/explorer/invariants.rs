//! What must hold at every await of an operation, and what must hold once it has returned.

use std::ops::Range;

use bulkhead_abi::secure::SECURE_MEMORY_BASE;
use bulkhead_mm::{MapError, Memory, Walker};
use bulkhead_types::ranges::overlap;

use crate::machine::{Machine, User, View};
use crate::model::{Loan, Model, Operation, Secure, VMS, own_ram, page_at, secure_ram};
use crate::reach::{Span, allow};

/// One operation, from the state in which it began.
pub struct Watch<'a> {
    memory: &'a Memory,
    vm: usize,
    operation: Operation,
    /// The first is the state before it.
    states: Vec<Model>,
    views: Vec<View>,
    frames: usize,
}

fn is_scrubbed(machine: &Machine, range: &Range<u64>) -> bool {
    !machine.unscrubbed.iter().any(|dirty| overlap(&dirty, range))
}

/// No walker holds a translation that none of these states allows it.
fn check_rights(machine: &Machine, states: &[Model], when: &str) {
    for User { vm, walker, cache, .. } in &machine.users {
        let rights = Vec::from_iter(states.iter().flat_map(|state| state.rights(*vm, *walker)));
        for &span in &cache.spans {
            assert!(allow(&rights, span), "{when}, {walker:?} of VM {vm} reaches {span:x?}");
        }
    }
}

impl<'a> Watch<'a> {
    pub fn begin(
        machine: &mut Machine,
        memory: &'a Memory,
        model: &Model,
        vm: usize,
        operation: Operation,
    ) -> Self {
        // Whoever could write to a page has left a secret there.
        machine.unscrubbed.insert(0..u64::MAX);
        let mut states = vec![model.clone(), model.refused(vm, operation)];
        states.extend(model.steps(vm, operation));
        let views = machine.users.iter().map(|user| user.view.clone()).collect();
        Self { memory, vm, operation, states, views, frames: machine.frames_in_use }
    }

    pub fn at_await(&self, machine: &mut Machine) {
        if let Some(fault) = machine.fault.take() {
            panic!("{fault}");
        }
        let quotas = (0..VMS).map(|vm| self.memory.quota(vm));
        assert!(quotas.clone().all(|it| it.used() <= it.limit()), "a quota is exceeded");
        let charged: usize = quotas.map(|quota| quota.used()).sum();
        assert_eq!(charged, machine.frames_in_use, "frames charged, and frames in use");
        if machine.look() {
            check_rights(machine, &self.states, "during the call");
            self.check_secure_ram(machine);
        }
    }

    /// What a secure world has left in its RAM is gone before the normal world sees that.
    fn check_secure_ram(&self, machine: &Machine) {
        let before = &self.states[0].vms[self.vm];
        let was_open = before.secure == Secure::Open || before.is_ajar;
        let Some(ram) = secure_ram(self.vm).filter(|_| !was_open) else { return };
        let outside = machine.users.iter().filter(|user| user.walker != Walker::SecureWorld);
        for pages in outside.flat_map(|user| &user.cache.spans).map(|span| span.targets()) {
            let is_leak = overlap(&pages, &ram.targets()) && !is_scrubbed(machine, &pages);
            assert!(!is_leak, "secure RAM is shown unscrubbed");
        }
    }

    pub fn at_end(&self, machine: &mut Machine, after: &Model, outcome: Result<(), MapError>) {
        self.at_await(machine);
        check_rights(machine, std::slice::from_ref(after), "after the call");
        // The next operation starts with fresh caches, which is true to life only if this holds.
        for User { vm, walker, cache, view, .. } in &machine.users {
            let is_fresh = cache.spans.iter().all(|&span| allow(&view.reach.0, span));
            assert!(is_fresh, "after the call, {walker:?} of VM {vm} has a stale translation");
        }
        let assert_scrubbed = |spans: &[Span]| {
            let is_clean = spans.iter().all(|span| is_scrubbed(machine, &span.targets()));
            assert!(is_clean, "{spans:x?} is reused unscrubbed");
        };
        match (self.operation, outcome) {
            (Operation::Batch(loans), Ok(())) => self.check_lent(machine, after, loans),
            (Operation::Batch(_), Err(_)) => self.check_refused(machine),
            (Operation::Scrub, _) => assert_scrubbed(own_ram(self.vm).as_slice()),
            (Operation::Seal(image), Ok(())) if image != SECURE_MEMORY_BASE => {
                assert_scrubbed(&after.vms[self.vm].ram.within(page_at(image)));
                assert_scrubbed(secure_ram(self.vm).as_slice());
            }
            _ => {}
        }
        if !after.vms[self.vm].exists {
            assert_eq!(self.memory.quota(self.vm).used(), 0, "frames of a VM that is gone");
        }
    }

    /// Without this, tables that map nothing would pass.
    fn check_lent(&self, machine: &Machine, after: &Model, loans: &[Loan]) {
        let Some(&Loan::Lend { start, size, .. }) = loans.last() else { return };
        let users = machine.users.iter().filter(|user| user.vm == self.vm);
        for User { walker, view, .. } in users.filter(|it| it.walker != Walker::SecureWorld) {
            let mut lent = after.vms[self.vm].ram.within(start..start + size).into_iter();
            assert!(lent.all(|span| allow(&view.reach.0, span)), "{walker:?} lacks the loan");
        }
    }

    fn check_refused(&self, machine: &Machine) {
        let mut split_pages = 0;
        for (User { view, .. }, before) in machine.users.iter().zip(&self.views) {
            assert_eq!(view.reach, before.reach, "a refused batch has changed a translation");
            let new = view.levels.iter().filter(|(place, _)| !before.levels.contains_key(place));
            split_pages += new.filter(|(_, (_, is_full))| *is_full).count();
        }
        assert!(machine.frames_in_use <= self.frames + split_pages, "a refused batch keeps frames");
    }
}
