//! What one VM holds at this moment, and the mappings that follow from it.

use alloc::{sync::Arc, vec::Vec};
use core::ops::Range;

use bulkhead_devices::pci::{BarAllocator, Ivshmem, PciFunction};
use bulkhead_scenario::Bdf;

use super::Line;
use super::function::Assigned;
use super::guest::Guest;
use super::reset::Reset;
use super::scan::overlap;
use crate::address::HostPhys;
use crate::arch::{Caching, Mapping, Rights};

/// A link, by its index in the scenario.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Memory(usize),
    Serial(usize),
}

pub enum Device {
    Physical(Arc<Assigned>),
    /// With where its shared memory starts in the host, if it has any.
    Link(Link, Arc<dyn PciFunction>, Option<HostPhys>),
}

/// A function on the VM's bus.
pub struct Member {
    pub slot: Bdf,
    pub device: Device,
    /// The physical INTx line, and the pin of the VM's IOAPIC that it drives.
    pub intx: Option<(Line, u8)>,
}

impl Member {
    pub fn function(&self) -> Arc<dyn PciFunction> {
        match &self.device {
            Device::Physical(function) => function.clone(),
            Device::Link(_, function, _) => function.clone(),
        }
    }

    pub fn assigned(&self) -> Option<&Assigned> {
        match &self.device {
            Device::Physical(function) => Some(function),
            _ => None,
        }
    }

    pub fn is(&self, address: Bdf) -> bool {
        self.assigned().is_some_and(|f| f.physical.address == address)
    }

    pub fn link(&self) -> Option<Link> {
        match self.device {
            Device::Physical(_) => None,
            Device::Link(link, ..) => Some(link),
        }
    }

    fn direct(&self) -> Vec<Direct> {
        match &self.device {
            Device::Physical(function) => function.direct_ranges(),
            Device::Link(_, function, memory) => {
                let shared = function.config().decoded(Ivshmem::MEMORY_BAR).zip(*memory);
                Vec::from_iter(shared.map(|(guest, host)| Direct {
                    guest,
                    host: host.as_usize() as u64,
                    caching: Caching::WriteBack,
                }))
            }
        }
    }
}

/// Whole pages that the guest reaches without an exit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Direct {
    pub guest: Range<u64>,
    pub host: u64,
    caching: Caching,
}

impl Direct {
    pub fn registers(guest: Range<u64>, host: u64) -> Self {
        Self { guest, host, caching: Caching::Uncached }
    }

    pub fn size(&self) -> u64 {
        self.guest.end - self.guest.start
    }
}

#[derive(Default)]
pub struct Holdings {
    pub members: Vec<Member>,
    /// Registers outside of any PCI function.
    pub windows: Vec<Direct>,
    /// Lines outside of any PCI function, each with its pin.
    pub lines: Vec<(Line, u8)>,
    pub free: BarAllocator,
    /// What the Service VM gets back when this VM is done with it.
    pub borrowed_members: Vec<Member>,
    pub borrowed_windows: Vec<Direct>,
    pub mapped: Vec<Direct>,
    /// The latest reset of its functions.
    pub reset: Reset,
}

impl Holdings {
    pub fn assigned(&self) -> impl Iterator<Item = &Assigned> {
        self.members.iter().filter_map(Member::assigned)
    }

    pub fn all_lines(&self) -> impl Iterator<Item = (Line, u8)> {
        let intx = self.members.iter().filter_map(|member| member.intx);
        self.lines.iter().copied().chain(intx)
    }

    /// Makes the VM's nested table follow its BARs. A BAR that the guest has laid over anything
    /// else stays unmapped, and the thing beneath stays as it was.
    pub fn remap(&mut self, guest: &dyn Guest) {
        let bars = self.members.iter().flat_map(Member::direct);
        let wanted: Vec<_> = self.windows.iter().cloned().chain(bars).collect();
        for stale in self.mapped.extract_if(.., |old| !wanted.contains(old)) {
            guest.unmap_device(stale.guest.start.into(), stale.size() as usize);
        }
        for new in wanted {
            let mapping = Mapping {
                target: HostPhys::from_usize(new.host as usize),
                rights: Rights::READ | Rights::WRITE,
                caching: new.caching,
            };
            if !self.mapped.iter().any(|old| overlap(&old.guest, &new.guest))
                && guest.map_device(new.guest.start.into(), new.size() as usize, mapping)
            {
                self.mapped.push(new);
            }
        }
    }
}
