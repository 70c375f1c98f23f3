//! All that passthrough asks of a VM, and of the log.

use alloc::{sync::Arc, vec::Vec};
use core::fmt;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bulkhead_devices::{Board, Msi};
use bulkhead_mm::{AddressSpace, MmioKind, MmioMapping};
use bulkhead_types::VmSet;
use spin::RwLock;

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
    fn memory(&self) -> &Arc<AddressSpace>;
    /// As [`AddressSpace::set_mmio`], but leaves out what would cover an emulated device.
    fn set_mmio(&self, kind: MmioKind, wanted: Vec<MmioMapping>) -> bool;

    fn first_vcpu(&self) -> Destination;
    /// The first vCPU that would take `message` now.
    fn destination(&self, message: Msi) -> Option<Destination>;
    /// What a pin of the VM's IOAPIC sends, unless it is masked.
    fn ioapic_message(&self, pin: u8) -> Option<Msi>;
}

/// The way to whichever VM fills one place of the scenario, if any does.
#[derive(Default)]
pub struct VmHandle {
    /// Written only when the VM is created or destroyed, so readers do not wait.
    guest: RwLock<Option<Arc<dyn Guest>>>,
    running: AtomicBool,
}

impl VmHandle {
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

/// For messages that a VM or its devices can cause without end.
pub trait RateLimitedLog: Sync {
    /// The message counts against the ration of `cause`, or of the devices that are no VM's.
    fn warn_ratelimited(&self, cause: Option<usize>, about: VmSet, message: fmt::Arguments);
}
