//! The RAM that one VM lends to another. It can lend only what the ledger says is its own.

use core::ops::Range;

use bulkhead_hal::Permissions;
use bulkhead_types::{GuestPhys, PAGE_SIZE, ensure};

use super::{AddressSpace, Change, tables::Dma};
use crate::ledger::Owner;
use crate::mapping::{MapError, Mapping, whole_pages};

#[derive(Clone, Copy, Debug)]
pub enum LoanChange {
    /// Maps the lender's RAM at `source`, in place of any earlier loan.
    Lend { start: GuestPhys, size: usize, source: GuestPhys, permissions: Permissions },
    /// Takes back pages that are all lent.
    Revoke { start: GuestPhys, size: usize },
}

/// A batch of changes to what a VM has borrowed.
pub struct Loans<'a> {
    lender: &'a AddressSpace,
    change: Change<'a>,
}

impl AddressSpace {
    /// Makes a batch of changes. On return, no vCPU and no device reaches a page that has gone.
    pub fn change_loans<T>(&self, lender: &Self, batch: impl FnOnce(&mut Loans) -> T) -> T {
        let result = batch(&mut Loans { lender, change: self.change() });
        self.await_flush();
        result
    }
}

impl Loans<'_> {
    /// Gives the borrower's range if the change can be made, unless frames run out.
    pub fn check(&self, change: LoanChange) -> Result<Range<GuestPhys>, MapError> {
        let (LoanChange::Lend { start, size, .. } | LoanChange::Revoke { start, size }) = change;
        let range = self.between_areas(start, size)?;
        let is_possible = match change {
            LoanChange::Revoke { .. } => self.change.space.covers(range.clone()),
            LoanChange::Lend { source, permissions, .. } => {
                permissions.contains(Permissions::READ)
                    && self.lender_owns(whole_pages(source, size)?)
            }
        };
        ensure(is_possible, MapError::NotOwned)?;
        Ok(range)
    }

    pub fn apply(&mut self, change: LoanChange) -> Result<(), MapError> {
        let range = self.check(change)?;
        let LoanChange::Lend { source, size, permissions, .. } = change else {
            return Ok(self.change.edit(|layout| layout.tables.unmap(range, Dma::Follows))?);
        };
        for run in self.lender.runs(source..source + size) {
            // The lender's table may have changed since the check.
            ensure(self.is_lenders(run.mapping), MapError::NotOwned)?;
            let start = range.start + (run.start - source);
            let permissions = permissions & run.mapping.permissions;
            // A page keeps the memory type that it has in the lender, since two would corrupt it.
            let mapping = Mapping { permissions, ..run.mapping };
            self.change
                .edit(|layout| layout.tables.map(start..start + run.size, mapping, Dma::Follows))?;
        }
        Ok(())
    }

    /// Lets the borrower write to one lent page, or stops that.
    pub fn set_writable(&mut self, page: GuestPhys, writable: bool) -> Result<(), MapError> {
        let range = self.between_areas(page, PAGE_SIZE)?;
        self.change.edit(|layout| {
            let (mut mapping, _) = layout.tables.nested.lookup(page).ok_or(MapError::NotOwned)?;
            mapping.permissions.set(Permissions::WRITE, writable);
            Ok(layout.tables.map(range, mapping, Dma::Follows)?)
        })
    }

    fn between_areas(&self, start: GuestPhys, size: usize) -> Result<Range<GuestPhys>, MapError> {
        let range = whole_pages(start, size)?;
        ensure(!self.change.space.layout.read().has_area_in(&range), MapError::occupied(&range))?;
        Ok(range)
    }

    /// Only RAM will do: a device may later go to another VM, and the loan would outlast that.
    fn is_lenders(&self, mapping: Mapping) -> bool {
        let ram = self.lender.memory.ledger.ram_at(mapping.target);
        ram.is_some_and(|ram| ram.owner() == Owner::Vm(self.lender.vm))
    }

    fn lender_owns(&self, range: Range<GuestPhys>) -> bool {
        let runs = self.lender.runs(range.clone()).filter(|run| self.is_lenders(run.mapping));
        runs.map(|run| run.size).sum::<usize>() == range.end - range.start
    }
}
