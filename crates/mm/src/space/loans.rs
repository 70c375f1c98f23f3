//! The RAM that one VM lends to another. It can lend only what the ledger says is its own.

use core::ops::Range;

use bulkhead_hal::Permissions;
use bulkhead_types::task::yield_now;
use bulkhead_types::{GuestPhys, PAGE_SIZE, ensure};

use super::AddressSpace;
use super::change::{Change, Pass};
use super::tables::{Which, outside_secure_ram};
use crate::ledger::Owner;
use crate::mapping::{Extent, MapError, Mapping, whole_pages};

#[derive(Clone, Copy, Debug)]
pub enum LoanChange {
    /// Maps the lender's RAM at `source`, in place of any earlier loan.
    Lend { start: GuestPhys, size: usize, source: GuestPhys, permissions: Permissions },
    /// Takes back pages that are all lent.
    Revoke { start: GuestPhys, size: usize },
}

impl LoanChange {
    fn range(self) -> Result<Range<GuestPhys>, MapError> {
        let (Self::Lend { start, size, .. } | Self::Revoke { start, size }) = self;
        whole_pages(start, size)
    }
}

impl AddressSpace {
    /// Makes a batch of `count` changes, each of which `read` gives. At the end, no vCPU and no
    /// device reaches a page that has gone.
    ///
    /// A batch that is refused changes nothing, unless `read` changes its answers meanwhile.
    pub async fn change_loans<E: From<MapError>>(
        &self,
        lender: &Self,
        count: usize,
        read: impl Fn(usize) -> Result<LoanChange, E>,
    ) -> Result<(), E> {
        let mut change = self.change();
        let mut prepared = 0;
        let outcome = async {
            for index in 0..count {
                prepared += 1;
                change.make(lender, read(index)?, Pass::Prepare).await?;
            }
            for index in 0..count {
                change.make(lender, read(index)?, Pass::Apply).await?;
            }
            Ok(())
        }
        .await;
        if outcome.is_err() {
            for index in 0..prepared {
                if let Ok(Ok(range)) = read(index).map(LoanChange::range) {
                    change.prune(range).await;
                }
                yield_now().await;
            }
        }
        change.commit().await;
        outcome
    }

    /// Lets the borrower write to one lent page, or stops that.
    pub async fn set_writable(&self, page: GuestPhys, writable: bool) -> Result<(), MapError> {
        let range = self.between_areas(whole_pages(page, PAGE_SIZE)?)?;
        let mut mapping = self.extent(range.clone()).mapping.ok_or(MapError::NotOwned)?;
        mapping.permissions.set(Permissions::WRITE, writable);
        let mut change = self.change();
        change.set(range.clone(), Some(mapping), Pass::Prepare).await?;
        let outcome = change.set(range, Some(mapping), Pass::Apply).await;
        change.commit().await;
        outcome
    }

    pub(super) fn extent(&self, range: Range<GuestPhys>) -> Extent {
        self.layout.lock().tables.nested.extent(range)
    }

    /// The place of a sealed image is taken too. Its pages come back when it is unsealed, so a loan
    /// there would only seem to have replaced them.
    fn between_areas(&self, range: Range<GuestPhys>) -> Result<Range<GuestPhys>, MapError> {
        let layout = self.layout.lock();
        let is_taken = layout.has_area_in(&range) || layout.has_hidden_in(&range);
        ensure(!is_taken, MapError::occupied(&range))?;
        Ok(range)
    }

    /// The page at the start of a range, and how much of the range it holds, if it may be lent.
    ///
    /// Only RAM will do: a device may later go to another VM, and the loan would outlast that.
    fn lendable(&self, range: Range<GuestPhys>) -> Option<(Mapping, usize)> {
        let Extent { size, mapping } = self.extent(range);
        let ram = self.memory.ledger.ram_at(mapping?.target)?;
        (ram.owner() == Owner::Vm(self.vm)).then_some((mapping?, size))
    }

    async fn covers(&self, mut rest: Range<GuestPhys>) -> bool {
        while !rest.is_empty() {
            let Extent { size, mapping: Some(_) } = self.extent(rest.clone()) else { return false };
            rest.start += size;
            yield_now().await;
        }
        true
    }
}

impl Change<'_> {
    /// Both passes check the change, because the lender's other vCPUs may rewrite it in between.
    async fn make(
        &mut self,
        lender: &AddressSpace,
        change: LoanChange,
        pass: Pass,
    ) -> Result<(), MapError> {
        let range = self.space.between_areas(change.range()?)?;
        let LoanChange::Lend { source, size, permissions, .. } = change else {
            // By the second pass, an earlier change of the batch may have revoked the same pages.
            if pass == Pass::Prepare {
                ensure(self.space.covers(range.clone()).await, MapError::NotOwned)?;
            }
            return self.set(range, None, pass).await;
        };
        ensure(permissions.contains(Permissions::READ), MapError::NotOwned)?;
        let mut rest = whole_pages(source, size)?;
        while !rest.is_empty() {
            let (lent, size) = lender.lendable(rest.clone()).ok_or(MapError::NotOwned)?;
            let start = range.start + (rest.start - source);
            // A page keeps the memory type that it has in the lender, since two would corrupt it.
            let mapping = Mapping { permissions: permissions & lent.permissions, ..lent };
            let outcome = self.set(start..start + size, Some(mapping), pass).await;
            if outcome.is_err() && pass == Pass::Apply {
                // No other table may keep a page that the nested one has given up.
                self.sweep(Which::Dma, start..start + size).await;
                for part in outside_secure_ram(&(start..start + size)) {
                    self.sweep(Which::Secure, part).await;
                }
            }
            outcome?;
            rest.start += size;
        }
        Ok(())
    }
}
