//! Shows an address space's tables to the audit.

use bulkhead_hal::TableFormat;
use bulkhead_types::HostPhys;

use super::area::{Backing, Layout};
use super::{AddressSpace, SECURE_RAM};
use crate::audit::{self, Allowance, DmaTable, Rights, Tally, Violation, Visitor, Walker};

impl AddressSpace {
    /// Checks one of the VM's tables, if it has that one.
    pub async fn audit(
        &self,
        walker: Walker,
        allowance: Allowance<'_>,
        report: impl FnMut(Violation),
    ) -> Tally {
        let visit = |visitor: Visitor| {
            let layout = self.layout.lock();
            let Some((root, format)) = self.root_for(walker, &layout) else { return };
            let (ledger, vm) = (&self.memory.ledger, Some(self.vm));
            let secure_ram_is_open = secure_ram_is_open(&layout);
            visitor(root, format, &Rights { ledger, vm, walker, allowance, secure_ram_is_open });
        };
        // SAFETY: the tables are this memory's, and change only under the lock.
        unsafe { audit::walk(self.memory, visit, report) }.await
    }

    /// The table that [`audit`](Self::audit) checks for the VM's devices.
    pub fn dma_table(&self) -> Option<DmaTable> {
        let layout = self.layout.lock();
        layout.tables.dma.as_ref().map(|(domain, table)| domain.describe(&**table))
    }

    fn root_for(&self, walker: Walker, layout: &Layout) -> Option<(HostPhys, TableFormat)> {
        let (tables, nested) = (&layout.tables, self.memory.nested_layout.format);
        match walker {
            Walker::NormalWorld => Some((tables.nested.root(), nested)),
            Walker::SecureWorld => Some((tables.secure.as_ref()?.root(), nested)),
            Walker::Devices => {
                let (domain, table) = tables.dma.as_ref()?;
                Some((table.root(), domain.iommu.table_layout().format))
            }
        }
    }
}

/// It is not enough that it is unsealed: a saved world keeps its RAM shut while the VM restarts.
fn secure_ram_is_open(layout: &Layout) -> bool {
    // Opening and sealing both go upwards in parts, so an open part lies at one end or the other.
    let is_open_at = |address| {
        let area = layout.areas.find(address);
        area.is_some_and(|area| matches!(area.backend().backing, Backing::SecureRam))
    };
    !layout.tables.is_sealed && (is_open_at(SECURE_RAM.start) || is_open_at(SECURE_RAM.end - 1))
}
