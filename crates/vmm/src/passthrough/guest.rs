//! All that passthrough asks of a VM.

use alloc::sync::Arc;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bulkhead_devices::{Board, Msi};
use spin::RwLock;

use crate::address::GuestPhys;
use crate::arch::Mapping;

/// The vCPU that an interrupt message names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Destination {
    /// The physical CPU.
    pub cpu: usize,
    /// The vCPU has the real APIC.
    pub direct: bool,
}

/// A VM. Other VMs' CPUs call its [`Board::send_msi`] and [`Board::wake_at`].
pub trait Guest: Board + Send + Sync {
    /// Maps memory that does not count as RAM. Refuses, and changes nothing, if that would cover
    /// RAM or an emulated device.
    fn map_device(&self, start: GuestPhys, size: usize, mapping: Mapping) -> bool;
    /// Other vCPUs may reach the range until they have flushed their TLBs.
    fn unmap_device(&self, start: GuestPhys, size: usize);
    /// Visits the normal world's RAM within `range`.
    fn for_each_ram(&self, range: Range<u64>, visit: &mut dyn FnMut(GuestPhys, usize, Mapping));

    fn first_vcpu(&self) -> Destination;
    /// The first vCPU that would take `message` now.
    fn destination(&self, message: Msi) -> Option<Destination>;
    /// What a pin of the VM's IOAPIC sends, unless it is masked.
    fn ioapic_message(&self, pin: u8) -> Option<Msi>;
}

/// The way to whichever VM fills one place of the scenario, if any does.
#[derive(Default)]
pub struct Contact {
    /// Written only when the VM is created or destroyed, so readers do not wait.
    guest: RwLock<Option<Arc<dyn Guest>>>,
    running: AtomicBool,
}

impl Contact {
    pub fn set(&self, guest: Option<Arc<dyn Guest>>) {
        let previous = core::mem::replace(&mut *self.guest.write(), guest);
        // Dropping a VM takes long, so it waits until the lock is free again.
        drop(previous);
    }

    pub fn with<T>(&self, action: impl FnOnce(&dyn Guest) -> T) -> Option<T> {
        self.guest.read().as_deref().map(action)
    }

    pub fn set_running(&self, running: bool) {
        self.running.store(running, SeqCst);
    }

    pub fn is_running(&self) -> bool {
        self.running.load(SeqCst)
    }
}
