//! What the audit needs to know of the board.

use alloc::vec::Vec;
use core::ops::Range;

use bulkhead_hal::Iommu;
use bulkhead_scenario::Bdf;
use bulkhead_types::{HostPhys, VmSet, task::yield_now};

use crate::division::Passthrough;

impl Passthrough {
    pub fn iommu(&self) -> Option<&'static dyn Iommu> {
        self.inventory.iommu.as_ref().ok().copied()
    }

    /// The RMRRs of all functions.
    pub async fn rmrrs(&self) -> Vec<Range<HostPhys>> {
        let mut rmrrs = Vec::new();
        for function in &self.inventory.functions {
            rmrrs.extend(self.iommu().into_iter().flat_map(|it| it.rmrrs(function.address.0)));
            yield_now().await;
        }
        rmrrs
    }

    /// The VMs that have a function whose requests may arrive under this ID.
    pub fn owners_of(&self, requester: Bdf) -> VmSet {
        let functions = self.inventory.functions.iter().filter(|function| {
            function.address == requester
                || function.can_master && function.wiring.aliases.contains(&requester)
        });
        functions.filter_map(|function| function.owner()).collect()
    }
}
