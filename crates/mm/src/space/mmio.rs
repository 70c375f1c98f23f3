//! Devices' registers and shared memory, which move with the BARs that the guest programs.

use alloc::vec::Vec;
use core::ops::Range;

use bulkhead_hal::OutOfFrames;
use bulkhead_types::task::yield_now;
use bulkhead_types::{GuestPhys, HostPhys, Width};
use memory_addr::MemoryAddr;

use super::area::{Backing, Layout};
use super::{AddressSpace, holds, tables::Dma};
use crate::ledger::{DeviceRange, Owner, Ram};
use crate::mapping::{MapError, whole_pages};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MmioKind {
    Device,
    Shared,
}

#[derive(Clone, Copy)]
pub enum MmioSource {
    Device(&'static DeviceRange),
    Shared(&'static Ram),
}

/// Whole pages that the guest is to reach without a VM exit.
#[derive(Clone, Copy)]
pub struct MmioMapping {
    pub start: GuestPhys,
    pub size: usize,
    pub source: MmioSource,
    /// From the source's first page.
    pub offset: usize,
}

/// An area's range, and where it starts in the host.
type Placement = (Range<GuestPhys>, HostPhys);

impl AddressSpace {
    /// Unmaps what is of this kind and not `wanted`. Other vCPUs may reach it until
    /// [`flushed`](Self::flushed) ends.
    pub async fn retain_mmio(&self, kind: MmioKind, wanted: &[MmioMapping]) {
        let mut stale = placements(&self.layout.lock(), kind);
        for mapping in wanted {
            if let Some((placement, _)) = self.resolve(mapping) {
                stale.retain(|old| *old != placement);
            }
            yield_now().await;
        }
        for old in stale {
            self.change().edit(|layout| {
                if has_placement(layout, &old) {
                    // No page straddles the ends of an area, so nothing is split and nothing fails.
                    _ = layout.remove(old.0, Dma::Excluded);
                }
            });
            yield_now().await;
        }
    }

    /// Maps what is `wanted` and not there yet. One that would cover anything else, or that is not
    /// the VM's, is left out. So is one for which the quota has no frames, and that is an error.
    pub async fn add_mmio(&self, wanted: &[MmioMapping]) -> Result<(), OutOfFrames> {
        let mut outcome = Ok(());
        for mapping in wanted {
            let added = self.change().edit(|layout| match self.resolve(mapping) {
                Some(((range, target), backing)) => layout.add(range, target, backing),
                None => Err(MapError::NotOwned),
            });
            if let Err(MapError::OutOfFrames(error)) = added {
                outcome = Err(error);
            }
            yield_now().await;
        }
        outcome
    }

    pub fn has_mmio(&self, mapping: &MmioMapping) -> bool {
        let resolved = self.resolve(mapping);
        resolved.is_some_and(|(placement, _)| has_placement(&self.layout.lock(), &placement))
    }

    /// Checks a mapping against the ledger.
    fn resolve(&self, mapping: &MmioMapping) -> Option<(Placement, Backing)> {
        let (pages, backing) = match mapping.source {
            MmioSource::Device(device) if device.owner() == Some(self.vm) => {
                (device.pages()?, Backing::Device(device))
            }
            MmioSource::Shared(ram) if matches!(ram.owner(), Owner::Shared(peers) if peers.contains(self.vm)) => {
                (ram.frames().range(), Backing::Shared)
            }
            _ => return None,
        };
        let range = whole_pages(mapping.start, mapping.size).ok()?;
        let target = pages.start.checked_add(mapping.offset)?;
        holds(&pages, &(target..target.checked_add(mapping.size)?))
            .then_some(((range, target), backing))
    }

    /// Writes to a device's register as the guest could itself. Does nothing if there is none.
    pub fn write_device(&self, address: GuestPhys, width: Width, value: u64) {
        if let Some((device, offset)) = self.device_at(address) {
            device.region().write(offset, width, value);
        }
    }

    pub fn has_device_at(&self, address: GuestPhys) -> bool {
        self.device_at(address).is_some()
    }

    fn device_at(&self, address: GuestPhys) -> Option<(&'static DeviceRange, u64)> {
        let layout = self.layout.lock();
        let area = layout.areas.find(address)?.backend();
        let Backing::Device(device) = area.backing else {
            return None;
        };
        Some((device, area.target(address).as_u64().checked_sub(device.region().range().base)?))
    }
}

fn kind_of(backing: Backing) -> Option<MmioKind> {
    match backing {
        Backing::Device(_) => Some(MmioKind::Device),
        Backing::Shared => Some(MmioKind::Shared),
        Backing::Ram(_) | Backing::SecureRam | Backing::Epc => None,
    }
}

fn placements(layout: &Layout, kind: MmioKind) -> Vec<Placement> {
    let areas = layout.areas.iter().filter(|area| kind_of(area.backend().backing) == Some(kind));
    areas.map(|area| (area.start()..area.end(), area.backend().target(area.start()))).collect()
}

fn has_placement(layout: &Layout, (range, target): &Placement) -> bool {
    layout.areas.find(range.start).is_some_and(|area| {
        (area.start()..area.end(), area.backend().target(area.start())) == (range.clone(), *target)
    })
}
