//! All that passthrough asks of a VM, and of the log.

use alloc::{sync::Arc, vec::Vec};
use core::fmt;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bulkhead_devices::{Board, Msi};
use bulkhead_hal::OutOfFrames;
use bulkhead_mm::{AddressSpace, MmioKind, MmioMapping};
use bulkhead_types::task::yield_now;
use bulkhead_types::{IoRange, VmSet};
use spin::RwLock;

/// The vCPU that an interrupt message names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Destination {
    /// The physical CPU.
    pub cpu: usize,
    /// The vCPU has the real APIC.
    pub direct: bool,
    /// Its VM is a real-time or safety VM.
    pub is_critical: bool,
}

/// A VM. Other VMs' CPUs call its [`Board::send_msi`] and [`Board::wake_at`].
pub trait Guest: Board + Send + Sync {
    fn memory(&self) -> &Arc<AddressSpace>;
    /// Whether a range covers an emulated device, and so must stay unmapped.
    fn emulates_any_of(&self, range: IoRange) -> bool;
    /// Whether a VM of higher priority wants the CPU that this is called on.
    fn is_outranked(&self) -> bool;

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

    pub fn memory(&self) -> Option<Arc<AddressSpace>> {
        self.with(|guest| guest.memory().clone())
    }

    /// Unmaps what is of this kind and no longer `wanted`, and gives what may be mapped.
    pub async fn retain_mmio(&self, kind: MmioKind, wanted: Vec<MmioMapping>) -> Vec<MmioMapping> {
        let mut mappable = Vec::with_capacity(wanted.len());
        for mapping in wanted {
            let range = IoRange::mmio(mapping.start.as_u64(), mapping.size as u64);
            if self.with(|guest| guest.emulates_any_of(range)) == Some(false) {
                mappable.push(mapping);
            }
            yield_now().await;
        }
        if let Some(memory) = self.memory() {
            memory.retain_mmio(kind, &mappable).await;
        }
        mappable
    }

    /// See [`AddressSpace::add_mmio`].
    pub async fn add_mmio(&self, mappable: &[MmioMapping]) -> Result<(), OutOfFrames> {
        match self.memory() {
            Some(memory) => memory.add_mmio(mappable).await,
            None => Ok(()),
        }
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
