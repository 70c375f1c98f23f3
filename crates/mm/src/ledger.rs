//! Who owns each page. What the ledger does not list is the hypervisor's, or free.
//!
//! RAM and enclave pages keep their owner for the whole run. Pages that the Service VM lends stay its
//! own. A device's registers change hands with the device. Entries are only ever added, so reading
//! takes no lock.

use alloc::boxed::Box;
use core::ops::Range;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use bulkhead_hal::{EpcPages, Frames, IoRegion};
use bulkhead_types::task::yield_now;
use bulkhead_types::{HostPhys, PAGE_SIZE, Space, VmSet, ranges::round_out};
use spin::Once;

/// How much RAM is zeroed or copied at a time.
pub(crate) const BYTES_IN_PIECE: usize = 4 * PAGE_SIZE;

/// VMs are named by their positions in the scenario.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Vm(usize),
    /// The secure world of this VM. Its normal world sees these pages only until they are sealed.
    SecureWorld(usize),
    /// The peers of a region of shared memory.
    Shared(VmSet),
}

/// The ledger's entry for some RAM.
pub struct Ram {
    frames: Frames,
    owner: Owner,
}

impl Ram {
    #[inline]
    pub fn frames(&self) -> &Frames {
        &self.frames
    }

    pub fn owner(&self) -> Owner {
        self.owner
    }

    pub async fn scrub(&self) {
        self.scrub_part(self.frames.start(), self.frames.size()).await;
    }

    pub(crate) async fn scrub_part(&self, start: HostPhys, size: usize) {
        for offset in (0..size).step_by(BYTES_IN_PIECE) {
            self.frames.zero(start + offset, BYTES_IN_PIECE.min(size - offset));
            yield_now().await;
        }
    }
}

/// The ledger's entry for a device's registers or ports.
pub struct DeviceRange {
    region: IoRegion,
    owner: AtomicUsize,
}

impl DeviceRange {
    const NOBODY: usize = usize::MAX;

    pub fn region(&self) -> &IoRegion {
        &self.region
    }

    pub fn owner(&self) -> Option<usize> {
        Some(self.owner.load(SeqCst)).filter(|&vm| vm != Self::NOBODY)
    }

    /// From now on only this VM can map the range. Unmapping it from the last is up to the caller.
    pub fn set_owner(&self, vm: Option<usize>) {
        self.owner.store(vm.unwrap_or(Self::NOBODY), SeqCst);
    }

    /// The pages that it touches, unless it is ports.
    pub(crate) fn pages(&self) -> Option<Range<HostPhys>> {
        let range = self.region.range();
        let pages = round_out(range.range(), PAGE_SIZE as u64);
        (range.space == Space::Mmio).then(|| HostPhys::new(pages.start)..HostPhys::new(pages.end))
    }
}

/// A list that any CPU can read while another adds to it.
struct AppendOnly<T>(Once<Box<(T, AppendOnly<T>)>>);

impl<T> AppendOnly<T> {
    const fn new() -> Self {
        Self(Once::new())
    }

    fn push(&self, item: T) -> &T {
        let mut unplaced = Some(Box::new((item, Self::new())));
        let mut link = self;
        loop {
            let node =
                link.0.call_once(|| unplaced.take().expect("the loop ends once it is placed"));
            if unplaced.is_none() {
                return &node.0;
            }
            link = &node.1;
        }
    }

    fn iter(&self) -> impl Iterator<Item = &T> {
        core::iter::successors(self.0.get(), |node| node.1.0.get()).map(|node| &node.0)
    }
}

pub(crate) struct Ledger {
    ram: AppendOnly<Ram>,
    devices: AppendOnly<DeviceRange>,
    /// Parts of SGX's enclave page cache, each with its VM.
    epc: AppendOnly<(EpcPages, usize)>,
}

impl Ledger {
    pub const fn new() -> Self {
        Self { ram: AppendOnly::new(), devices: AppendOnly::new(), epc: AppendOnly::new() }
    }

    pub fn record_ram(&self, frames: Frames, owner: Owner) -> &Ram {
        self.ram.push(Ram { frames, owner })
    }

    pub fn record_device(&self, region: IoRegion) -> &DeviceRange {
        self.devices.push(DeviceRange { region, owner: DeviceRange::NOBODY.into() })
    }

    pub fn record_epc(&self, pages: EpcPages, vm: usize) {
        self.epc.push((pages, vm));
    }

    pub fn epc_of(&self, vm: usize) -> impl Iterator<Item = &EpcPages> {
        self.epc.iter().filter(move |&&(_, owner)| owner == vm).map(|(pages, _)| pages)
    }

    /// The enclave pages that hold `address`, and their VM.
    pub fn epc_at(&self, address: HostPhys) -> Option<(Range<HostPhys>, usize)> {
        let mut all = self.epc.iter().map(|(pages, vm)| (pages.range(), *vm));
        all.find(|(range, _)| range.contains(&address))
    }

    pub fn ram_at(&self, address: HostPhys) -> Option<&Ram> {
        self.ram.iter().find(|ram| ram.frames.range().contains(&address))
    }

    /// The pages of a device range that holds `address`, and that `vm` owns.
    pub fn registers_of(&self, vm: usize, address: HostPhys) -> Option<Range<HostPhys>> {
        let owned = self.devices.iter().filter(|device| device.owner() == Some(vm));
        owned.filter_map(DeviceRange::pages).find(|pages| pages.contains(&address))
    }

    pub fn owner(&self, address: HostPhys) -> Option<Owner> {
        if let Some(ram) = self.ram_at(address) {
            return Some(ram.owner);
        }
        if let Some((_, vm)) = self.epc_at(address) {
            return Some(Owner::Vm(vm));
        }
        let is_there =
            |device: &&DeviceRange| device.pages().is_some_and(|it| it.contains(&address));
        self.devices.iter().filter(is_there).find_map(DeviceRange::owner).map(Owner::Vm)
    }
}
