//! A VM's part of SGX's enclave page cache (EPC).
//!
//! Only its vCPUs reach these pages. They are not [`Ram`](crate::Ram), so no VM can lend them, no
//! device's table has them, and the hypervisor never reads or writes them.

use bulkhead_types::task::yield_now;
use bulkhead_types::{GuestPhys, PAGE_SIZE};

use super::AddressSpace;
use super::area::Backing;
use crate::mapping::{MapError, Mapping, whole_pages};

/// EREMOVE is slow microcode.
const PAGES_IN_PIECE: usize = 4;

impl AddressSpace {
    /// Maps all of the EPC that the ledger gives the VM from `start` on, where nothing is mapped yet.
    pub async fn add_epc(&self, mut start: GuestPhys) -> Result<(), MapError> {
        let mut change = self.change();
        for pages in self.memory.ledger.epc_of(self.vm) {
            let (range, target) = (whole_pages(start, pages.size())?, pages.range().start);
            change.edit(|layout| layout.add(range.clone(), target, Backing::Epc))?;
            change.map_for_cpus(range.clone(), Mapping::ram(target)).await?;
            start = range.end;
        }
        Ok(())
    }

    /// Destroys every enclave, as a reset of the machine does, and says whether all pages are free.
    /// None of the VM's vCPUs may run meanwhile.
    pub async fn clear_epc(&self) -> bool {
        // An enclave's control page (SECS) can go only after all its others, wherever those lie.
        self.remove_epc_pages().await || self.remove_epc_pages().await
    }

    async fn remove_epc_pages(&self) -> bool {
        let mut all_are_free = true;
        for pages in self.memory.ledger.epc_of(self.vm) {
            for index in 0..pages.size() / PAGE_SIZE {
                all_are_free &= pages.remove(index);
                if index % PAGES_IN_PIECE == 0 {
                    yield_now().await;
                }
            }
        }
        all_are_free
    }
}
