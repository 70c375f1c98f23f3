//! One VM's physical address space: its nested table, its secure world's, and its devices'.
//!
//! Every change is made through a [`Change`], which edits all three tables, and whose commit
//! flushes the IOTLB and the vCPUs' TLBs. Whatever can take long is done in pieces.

mod area;
mod audit;
mod change;
mod epc;
mod loans;
mod mmio;
mod secure;
mod tables;

use alloc::{sync::Arc, vec::Vec};
use core::ops::Range;

use area::{Backing, Layout, Linear};
use bulkhead_hal::{DmaRoot, NestedRoot, OutOfFrames, Permissions, Rmrr};
use bulkhead_types::task::{wait_until, yield_now};
use bulkhead_types::{GuestPhys, HostPhys, ensure, ram::Page};
use change::Change;
pub use loans::LoanChange;
use memory_addr::MemoryAddr;
use memory_set::MemorySet;
pub use mmio::{MmioKind, MmioMapping, MmioSource};
use spin::Mutex;
pub use tables::SECURE_RAM;
use tables::{Dma, Stale, Tables, Which};

use crate::dma::{self, DmaDomain};
use crate::ledger::{BYTES_IN_PIECE, Owner, Ram};
use crate::mapping::{EVERYTHING, MapError, Mapping, Run, whole_pages};
use crate::{memory::Memory, table::PageTable};

/// The TLBs of a VM's vCPUs.
pub trait VcpuTlbs: Send + Sync {
    /// Makes every vCPU forget its translations before it next runs.
    fn request_flush(&self);

    /// Whether no vCPU can use a translation from before the last request.
    fn are_flushed(&self) -> bool;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum World {
    Normal,
    Secure,
}

pub struct AddressSpace {
    /// The VM's position in the scenario.
    vm: usize,
    memory: &'static Memory,
    secure_ram: Option<&'static Ram>,
    tlbs: Arc<dyn VcpuTlbs>,
    layout: Mutex<Layout>,
}

impl AddressSpace {
    /// An empty address space. With `secure_ram`, it has a second table for a secure world.
    pub fn new(
        memory: &'static Memory,
        vm: usize,
        secure_ram: Option<&'static Ram>,
        tlbs: Arc<dyn VcpuTlbs>,
    ) -> Result<Arc<Self>, MapError> {
        if let Some(ram) = secure_ram {
            let is_whole = ram.frames().size() == SECURE_RAM.end - SECURE_RAM.start;
            ensure(is_whole && ram.owner() == Owner::SecureWorld(vm), MapError::NotOwned)?;
        }
        let new_table = || (memory.new_table)(memory.nested_layout, memory.quota(vm));
        let tables = Tables {
            nested: new_table()?,
            secure: secure_ram.map(|_| new_table()).transpose()?,
            is_sealed: false,
            dma: None,
            dma_is_filled: false,
            stale: Stale::default(),
        };
        let layout = Mutex::new(Layout { areas: MemorySet::new(), tables, hidden: Vec::new() });
        Ok(Arc::new(Self { vm, memory, secure_ram, tlbs, layout }))
    }

    fn change(&self) -> Change<'_> {
        Change::of(self)
    }

    /// Waits until no vCPU reaches what has been unmapped. Loans and sealing wait by themselves.
    pub async fn flushed(&self) {
        wait_until(|| self.tlbs.are_flushed()).await;
    }

    fn with_table<T>(
        &self,
        world: World,
        read: impl FnOnce(&dyn PageTable) -> Option<T>,
    ) -> Option<T> {
        let tables = &self.layout.lock().tables;
        match world {
            World::Normal => read(&*tables.nested),
            World::Secure => read(tables.secure.as_deref()?),
        }
    }

    /// Gives `None` for a secure world that the VM does not have.
    pub fn nested_root(self: &Arc<Self>, world: World) -> Option<NestedRoot> {
        let address = self.with_table(world, |table| Some(table.root()))?;
        // SAFETY: the table has the CPU's layout and is never replaced. Its targets all come from
        // the ledger, which is made of frames and I/O regions.
        Some(unsafe { NestedRoot::new(address, self.clone()) })
    }

    /// Builds the table through which devices reach the VM's RAM, unless it has one.
    pub async fn build_dma_table(&self, domain: DmaDomain) -> Result<(), OutOfFrames> {
        let mut change = self.change();
        let is_filled = change.edit(|layout| {
            if layout.tables.dma.is_none() {
                let table = domain.new_table(self.memory, self.memory.quota(self.vm))?;
                layout.tables.dma = Some((domain, table));
            }
            Ok(layout.tables.dma_is_filled)
        })?;
        if is_filled {
            return Ok(());
        }
        yield_now().await;
        let filled = change.catch_up(Which::Dma).await;
        if filled.is_err() {
            // No device has been given this table, so its frames can go back to the quota.
            change.sweep(Which::Dma, EVERYTHING).await;
            change.commit().await;
            let table = self.layout.lock().tables.dma.take();
            drop(table);
        }
        self.layout.lock().tables.dma_is_filled = filled.is_ok();
        filled
    }

    /// Gives `None` until that table is built.
    pub fn dma_root(self: &Arc<Self>) -> Option<DmaRoot> {
        let layout = self.layout.lock();
        let (_, table) = layout.tables.dma.as_ref().filter(|_| layout.tables.dma_is_filled)?;
        // SAFETY: the table has the IOMMU's layout, and once filled is never replaced. It maps RMRRs,
        // and a part of what the nested table does.
        Some(unsafe { DmaRoot::new(table.root(), self.clone()) })
    }

    /// Lets the VM's devices reach an RMRR too, once they have a table.
    pub fn map_rmrr(&self, rmrr: &Rmrr) -> Result<(), OutOfFrames> {
        self.change().edit(|layout| match layout.tables.dma_table(Dma::Follows) {
            Some(table) => dma::map_rmrr(table, rmrr),
            None => Ok(()),
        })
    }

    /// Maps `part` of the VM's own RAM at `start`, where nothing is mapped yet. This is for
    /// start-up, and is done at once.
    pub fn add_ram(
        &self,
        start: GuestPhys,
        ram: &'static Ram,
        part: Range<HostPhys>,
    ) -> Result<(), MapError> {
        let is_owned = ram.owner() == Owner::Vm(self.vm) && holds(&ram.frames().range(), &part);
        ensure(is_owned, MapError::NotOwned)?;
        let range = whole_pages(start, part.end - part.start)?;
        self.change().edit(|layout| layout.add(range, part.start, Backing::Ram(ram)))
    }

    /// Unmaps everything, for a VM whose vCPUs have stopped.
    pub async fn clear(&self) {
        let mut change = self.change();
        change.edit(|layout| (layout.tables.is_sealed, layout.hidden) = (false, Vec::new()));
        for which in Which::ALL.into_iter().rev() {
            change.sweep(which, EVERYTHING).await;
        }
        change.edit(|layout| layout.areas = MemorySet::new());
        change.commit().await;
    }

    pub fn lookup(&self, world: World, address: GuestPhys) -> Option<Mapping> {
        self.with_table(world, |table| table.lookup(address)).map(|(mapping, _)| mapping)
    }

    /// The page that holds `address`, if that is RAM which the guest may use in this way.
    ///
    /// The VM may lose the page later. Whoever keeps it must forget it when TLBs are flushed.
    pub fn page(
        &self,
        world: World,
        address: GuestPhys,
        access: Permissions,
    ) -> Option<&'static Page> {
        let mapping = self.lookup(world, address).filter(|it| it.permissions.contains(access))?;
        self.memory.ledger.ram_at(mapping.target)?.frames().page(mapping.target)
    }

    /// What the normal world has in a range.
    pub fn runs(&self, mut range: Range<GuestPhys>) -> impl Iterator<Item = Run> {
        core::iter::from_fn(move || {
            let run = self.layout.lock().tables.nested.first_run(range.clone())?;
            range.start = run.range().end;
            Some(run)
        })
    }

    /// Whether the range touches an area that is not the VM's own RAM.
    pub fn has_mmio_in(&self, range: Range<GuestPhys>) -> bool {
        self.layout.lock().has_mmio_in(&range)
    }

    /// Where the VM has RAM of its own.
    pub fn ram(&self) -> Vec<Range<GuestPhys>> {
        let areas = &self.layout.lock().areas;
        let ram = areas.iter().filter(|area| area.backend().backing.is_own_ram());
        ram.map(|area| area.start()..area.end()).collect()
    }

    /// Zeroes all of its own RAM.
    pub async fn scrub(&self) {
        for range in self.ram() {
            let area = self.layout.lock().areas.find(range.start).map(|it| it.backend().clone());
            if let Some(area @ Linear { backing: Backing::Ram(ram), .. }) = &area {
                ram.scrub_part(area.target(range.start), range.end - range.start).await;
            }
        }
    }

    /// Copies into the RAM that is mapped there, whatever the guest's permissions.
    pub async fn load(&self, start: GuestPhys, bytes: &[u8]) {
        for run in self.runs(start..start + bytes.len()) {
            let Some(ram) = self.memory.ledger.ram_at(run.mapping.target) else { continue };
            let pieces = bytes[run.start - start..][..run.size].chunks(BYTES_IN_PIECE);
            for (index, piece) in pieces.enumerate() {
                ram.frames().write(run.mapping.target + index * BYTES_IN_PIECE, piece);
                yield_now().await;
            }
        }
    }
}

/// Whether `part` is whole pages of `all`.
fn holds(all: &Range<HostPhys>, part: &Range<HostPhys>) -> bool {
    all.start <= part.start
        && part.start < part.end
        && part.end <= all.end
        && part.start.is_aligned_4k()
}
