//! Whether the run is over, and whether it has succeeded.

use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use bulkhead_vmm::percpu::Kick;

pub struct RunStatus {
    /// For each VM of the scenario, whether its latest run ended badly.
    failed: Vec<AtomicBool>,
    /// How many of the VMs that start at boot are not off.
    powered: AtomicUsize,
    fatal: AtomicBool,
    /// The CPU that ends the run.
    housekeeper: &'static Kick,
}

impl RunStatus {
    pub fn new(vms: usize, housekeeper: &'static Kick) -> Self {
        let failed = (0..vms).map(|_| AtomicBool::new(false)).collect();
        Self { failed, powered: AtomicUsize::new(0), fatal: AtomicBool::new(false), housekeeper }
    }

    pub fn has_failed(&self, vm: usize) -> bool {
        self.failed[vm].load(SeqCst)
    }

    pub fn set_failed(&self, vm: usize, failed: bool) {
        self.failed[vm].store(failed, SeqCst);
    }

    pub fn vm_powered_on(&self) {
        self.powered.fetch_add(1, SeqCst);
    }

    pub fn vm_powered_off(&self) {
        self.powered.fetch_sub(1, SeqCst);
        self.housekeeper.send();
    }

    /// Ends the run as a failure, whatever the other VMs are doing.
    pub fn give_up(&self) {
        self.fatal.store(true, SeqCst);
        self.housekeeper.send();
    }

    /// Whether the run has succeeded, once it is over.
    #[inline]
    pub fn outcome(&self) -> Option<bool> {
        if self.fatal.load(SeqCst) {
            return Some(false);
        }
        if self.powered.load(SeqCst) != 0 {
            return None;
        }
        Some(!self.failed.iter().any(|failed| failed.load(SeqCst)))
    }
}
