//! DMA domains: what the devices behind an IOMMU can reach.

use alloc::{boxed::Box, sync::Arc};
use core::ops::Range;

use bulkhead_hal::{DmaRoot, DomainId, Iommu, OutOfFrames, Rmrr};
use bulkhead_types::{GuestPhys, HostPhys};
use spin::Mutex;

use crate::audit::{self, Allowance, DmaTable, Rights, Tally, Violation, Visitor, Walker};
use crate::{mapping::Mapping, memory::Memory, quota::Quota, table::PageTable};

#[derive(Clone, Copy)]
pub struct DmaDomain {
    pub iommu: &'static dyn Iommu,
    pub id: DomainId,
}

impl DmaDomain {
    pub(crate) fn new_table(
        self,
        memory: &Memory,
        quota: &'static Quota,
    ) -> Result<Box<dyn PageTable>, OutOfFrames> {
        (memory.new_table)(self.iommu.table_layout(), quota)
    }

    pub(crate) fn describe(self, table: &dyn PageTable) -> DmaTable {
        DmaTable { domain: self.id, root: table.root(), format: self.iommu.table_layout().format }
    }

    pub(crate) fn flush_iotlb(self) {
        self.iommu.flush_iotlb(self.id);
    }
}

/// Firmware uses an RMRR at its own address.
pub(crate) fn map_rmrr(table: &mut dyn PageTable, rmrr: &Rmrr) -> Result<(), OutOfFrames> {
    let host = rmrr.range();
    let identity = GuestPhys::new(host.start.as_u64())..GuestPhys::new(host.end.as_u64());
    table.map(identity, Mapping::ram(host.start))
}

/// A domain with nothing but RMRRs, for the devices that firmware still uses and no VM has yet.
pub struct FirmwareDomain {
    domain: DmaDomain,
    table: Arc<Mutex<Box<dyn PageTable>>>,
}

impl FirmwareDomain {
    pub fn new(memory: &'static Memory, domain: DmaDomain) -> Result<Self, OutOfFrames> {
        let table = Arc::new(Mutex::new(domain.new_table(memory, &memory.firmware_quota)?));
        let format = domain.iommu.table_layout().format;
        memory.firmware_table.call_once(|| (domain.id, format, Arc::downgrade(&table)));
        Ok(Self { domain, table })
    }

    pub fn map_rmrr(&self, rmrr: &Rmrr) -> Result<(), OutOfFrames> {
        let mapped = map_rmrr(&mut **self.table.lock(), rmrr);
        self.domain.flush_iotlb();
        mapped
    }

    pub fn root(&self) -> DmaRoot {
        let address = self.table.lock().root();
        // SAFETY: the table has the IOMMU's layout, is never replaced, and maps only RMRRs.
        unsafe { DmaRoot::new(address, self.table.clone()) }
    }
}

impl Memory {
    /// The table of the [`FirmwareDomain`], while a device uses it.
    pub fn firmware_table(&self) -> Option<DmaTable> {
        let &(domain, format, ref table) = self.firmware_table.get()?;
        Some(DmaTable { domain, root: table.upgrade()?.lock().root(), format })
    }

    /// Checks that this table maps nothing but `rmrrs`.
    pub async fn audit_firmware(
        &self,
        rmrrs: &[Range<HostPhys>],
        report: impl FnMut(Violation),
    ) -> Tally {
        let rights = Rights {
            ledger: &self.ledger,
            vm: None,
            walker: Walker::Devices,
            allowance: Allowance { lender: None, rmrrs },
            secure_ram_is_open: false,
        };
        let visit = |visitor: Visitor| {
            if let Some((_, format, table)) = self.firmware_table.get()
                && let Some(table) = table.upgrade()
            {
                let table = table.lock();
                visitor(table.root(), *format, &rights);
            }
        };
        // SAFETY: the table is this memory's, and changes only under the lock.
        unsafe { audit::walk(self, visit, report) }.await
    }
}
