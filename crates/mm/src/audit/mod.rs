//! Reads page tables as the hardware does, and compares every page with the ledger.
//!
//! It shares no walker and no decoding with the code that writes the tables. A table is locked for
//! one piece at a time, and the ledger is asked under that lock, so VMs may run meanwhile.

mod entry;
mod rights;
mod walk;

use bulkhead_hal::{DomainId, TableFormat};
use bulkhead_types::task::yield_now;
use bulkhead_types::{GuestPhys, HostPhys};
pub(crate) use rights::Rights;
pub use rights::{Allowance, Walker};
use walk::Walk;

use crate::{ledger::Owner, memory::Memory};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Offence {
    /// The walker has no right to the page.
    Reaches,
    /// It may use the page, but not run it.
    Executes,
    /// A level of the table itself lies in RAM that some guest has.
    LevelInGuestRam,
}

/// An entry that must not exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Violation {
    pub offence: Offence,
    pub address: GuestPhys,
    pub target: HostPhys,
    /// `None` for the hypervisor's memory, page tables, free RAM and nobody's registers.
    pub owner: Option<Owner>,
}

/// How much has been checked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub tables: u64,
    /// In units of 4 KiB.
    pub pages: u64,
}

/// What a context entry must say, for a device to walk a certain table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DmaTable {
    pub domain: DomainId,
    pub root: HostPhys,
    pub format: TableFormat,
}

/// Is shown a table's root and format, and its walker's rights, while the table is locked.
pub(crate) type Visitor<'a> = &'a mut dyn FnMut(HostPhys, TableFormat, &Rights);

/// Walks the table that `visit` shows, for as long as there is one.
///
/// # Safety
/// `visit` shows only tables of `memory`'s, and keeps them from changing while it does.
pub(crate) async unsafe fn walk(
    memory: &Memory,
    visit: impl Fn(Visitor),
    mut report: impl FnMut(Violation),
) -> Tally {
    let mut walk = Walk::new(memory);
    loop {
        let mut outcome = None;
        visit(&mut |root, format, rights| {
            walk.tally.tables = 1;
            // SAFETY: see above.
            outcome = (!walk.is_over(format)).then(|| unsafe { walk.piece(root, format, rights) });
        });
        yield_now().await;
        match outcome {
            None => return walk.tally,
            Some(Ok(())) => {}
            Some(Err(violation)) => {
                report(violation);
                yield_now().await;
            }
        }
    }
}
