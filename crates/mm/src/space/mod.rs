//! One VM's physical address space: its nested table, its secure world's, and its devices'.
//!
//! Every change is made through a [`Change`], which edits all three tables, and whose commit
//! flushes the IOTLB and the vCPUs' TLBs.

mod area;
mod loans;
mod mmio;
mod secure;
mod tables;

use alloc::{sync::Arc, vec::Vec};
use core::ops::Range;

use area::{Backing, Layout};
use bulkhead_hal::{DmaRoot, NestedRoot, OutOfFrames, Permissions, Rmrr};
use bulkhead_types::{GuestPhys, HostPhys, ensure, ram::Page};
pub use loans::{LoanChange, Loans};
use memory_addr::MemoryAddr;
use memory_set::MemorySet;
pub use mmio::{MmioKind, MmioMapping, MmioSource};
use spin::RwLock;
pub use tables::SECURE_RAM;
use tables::{Dma, Stale, Tables};

use crate::dma::{self, DmaDomain};
use crate::ledger::{Owner, Ram};
use crate::mapping::{EVERYTHING, MapError, Mapping, Run, whole_pages};
use crate::{memory::Memory, table::PageTable};

/// The TLBs of a VM's vCPUs.
pub trait VcpuTlbs: Send + Sync {
    /// Makes every vCPU forget its translations before it next runs.
    fn request_flush(&self);

    /// Waits until no vCPU can use a translation from before the last request.
    ///
    /// The caller must hold no lock that another CPU may spin on, since that CPU would never answer.
    fn await_flush(&self);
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
    layout: RwLock<Layout>,
}

/// Some edits of an address space. Dropping it commits them.
struct Change<'a> {
    space: &'a AddressSpace,
    stale: Stale,
}

impl Change<'_> {
    /// The lock is held for one edit only, so that a long batch keeps no vCPU spinning.
    fn edit<T>(&mut self, edit: impl FnOnce(&mut Layout) -> T) -> T {
        let mut layout = self.space.layout.write();
        let result = edit(&mut layout);
        let stale = core::mem::take(&mut layout.tables.stale);
        self.stale.tlbs |= stale.tlbs;
        self.stale.iotlb = self.stale.iotlb.or(stale.iotlb);
        result
    }
}

impl Drop for Change<'_> {
    /// Afterwards no device uses an old translation, and no vCPU enters its guest with one.
    fn drop(&mut self) {
        if let Some(domain) = self.stale.iotlb {
            domain.flush_iotlb();
        }
        if self.stale.tlbs {
            self.space.tlbs.request_flush();
        }
    }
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
        let new_table = || (memory.new_table)(memory.nested_layout);
        let tables = Tables {
            nested: new_table()?,
            secure: secure_ram.map(|_| new_table()).transpose()?,
            is_sealed: false,
            dma: None,
            stale: Stale::default(),
        };
        let layout = RwLock::new(Layout { areas: MemorySet::new(), tables, hidden: Vec::new() });
        Ok(Arc::new(Self { vm, memory, secure_ram, tlbs, layout }))
    }

    fn change(&self) -> Change<'_> {
        Change { space: self, stale: Stale::default() }
    }

    /// See [`VcpuTlbs::await_flush`]. Loans and sealing wait by themselves.
    pub fn await_flush(&self) {
        self.tlbs.await_flush();
    }

    fn with_table<T>(
        &self,
        world: World,
        read: impl FnOnce(&dyn PageTable) -> Option<T>,
    ) -> Option<T> {
        let tables = &self.layout.read().tables;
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

    /// The table through which devices reach the VM's RAM. The first call builds it.
    pub fn dma_root(self: &Arc<Self>, domain: DmaDomain) -> Result<DmaRoot, OutOfFrames> {
        let address = self.change().edit(|layout| {
            if let Some((_, table)) = &layout.tables.dma {
                return Ok(table.root());
            }
            let mut table = domain.new_table(self.memory)?;
            let mut rest = EVERYTHING;
            while let Some(run) = layout.tables.nested.first_run(rest.clone()) {
                if !layout.has_mmio_in(&run.range()) {
                    table.map(run.range(), run.mapping)?;
                }
                rest.start = run.range().end;
            }
            Ok(layout.tables.dma.insert((domain, table)).1.root())
        })?;
        // SAFETY: the table has the IOMMU's layout and is never replaced. It maps RMRRs, and a part
        // of what the nested table does.
        Ok(unsafe { DmaRoot::new(address, self.clone()) })
    }

    /// Lets the VM's devices reach an RMRR too, once they have a table.
    pub fn map_rmrr(&self, rmrr: &Rmrr) -> Result<(), OutOfFrames> {
        self.change().edit(|layout| match layout.tables.dma_table(Dma::Follows) {
            Some(table) => dma::map_rmrr(table, rmrr),
            None => Ok(()),
        })
    }

    /// Maps `part` of the VM's own RAM at `start`, where nothing is mapped yet.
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
    pub fn clear(&self) {
        self.unseal_without_restoring();
        // No page straddles the ends of the whole space, so nothing is split and nothing can fail.
        let cleared = self.change().edit(|layout| layout.remove(EVERYTHING, Dma::Follows));
        debug_assert_eq!(cleared, Ok(()));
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
            let run = self.layout.read().tables.nested.first_run(range.clone())?;
            range.start = run.range().end;
            Some(run)
        })
    }

    /// Whether every page of a range is mapped.
    fn covers(&self, range: Range<GuestPhys>) -> bool {
        let mapped: usize = self.runs(range.clone()).map(|run| run.size).sum();
        mapped == range.end - range.start
    }

    /// Whether the range touches a device's registers, shared memory or the secure world's RAM.
    pub fn has_mmio_in(&self, range: Range<GuestPhys>) -> bool {
        self.layout.read().has_mmio_in(&range)
    }

    /// Where the VM has RAM of its own.
    pub fn ram(&self) -> Vec<Range<GuestPhys>> {
        let areas = &self.layout.read().areas;
        let ram = areas.iter().filter(|area| area.backend().backing.is_own_ram());
        ram.map(|area| area.start()..area.end()).collect()
    }

    /// Zeroes at most `limit` bytes of its own RAM, after the first `done`. Says how many that were.
    pub fn scrub(&self, mut done: usize, limit: usize) -> usize {
        let next = self.layout.read().areas.iter().find_map(|area| {
            let Backing::Ram(ram) = area.backend().backing else { return None };
            if done >= area.size() {
                done -= area.size();
                return None;
            }
            Some((ram, area.backend().target(area.start() + done), limit.min(area.size() - done)))
        });
        let Some((ram, start, size)) = next else { return 0 };
        ram.frames().zero(start, size);
        size
    }

    /// Copies into the RAM that is mapped there, whatever the guest's permissions.
    pub fn load(&self, start: GuestPhys, bytes: &[u8]) {
        for run in self.runs(start..start + bytes.len()) {
            if let Some(ram) = self.memory.ledger.ram_at(run.mapping.target) {
                ram.frames().write(run.mapping.target, &bytes[run.start - start..][..run.size]);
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
