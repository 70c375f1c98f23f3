//! What follows, for the rest of the system, from a VM's starting and stopping.

use alloc::boxed::Box;
use core::sync::atomic::{AtomicU8, Ordering::SeqCst};

use bulkhead_abi::DEFAULT_UPCALL_VECTOR;
use bulkhead_types::VmSet;
use bulkhead_types::task::{Task, wait_until, yield_now};
use bulkhead_vmm::lapic::Message;
use bulkhead_vmm::vm::{Halt, ShutdownReason, State, Vm, VmEvents};
use log::Level;

use crate::{
    diagnostics::Diagnostics, failures::Failures, management, status::RunStatus, table::VmTable,
};

/// The vector that tells the Service VM of a new ioreq.
pub struct UpcallVector(AtomicU8);

impl Default for UpcallVector {
    fn default() -> Self {
        Self(AtomicU8::new(DEFAULT_UPCALL_VECTOR))
    }
}

impl UpcallVector {
    pub fn set(&self, vector: u8) {
        self.0.store(vector, SeqCst);
    }
}

pub struct EventHandler {
    pub vms: &'static VmTable,
    pub status: &'static RunStatus,
    pub failures: &'static Failures,
    pub diagnostics: &'static Diagnostics,
    pub upcall_vector: &'static UpcallVector,
}

impl VmEvents for EventHandler {
    fn powered_on(&self) {
        self.status.vm_powered_on();
    }

    fn powered_off(&self) {
        self.status.vm_powered_off();
    }

    fn starting(&self, vm: &Vm) {
        self.status.set_failed(vm.config.id, false);
        self.failures.publish(vm);
    }

    fn stopped(&self, vm: &Vm, reason: ShutdownReason) {
        self.status.set_failed(vm.config.id, reason.is_failure());
        if reason.is_failure() && vm.config.error_handler().is_some() {
            let message =
                format_args!("fatal: {} handles errors, and has itself failed", vm.name());
            VmSet::only(vm.config.id).log(Level::Error, message);
            self.status.give_up();
        } else if reason.is_failure() {
            self.failures.vm_failed(vm, reason);
        }
        if vm.config.is_service() {
            self.diagnostics.release();
        }
    }

    fn end_borrowers(&'static self) -> Task<()> {
        Box::pin(async {
            let borrowers = || self.vms.iter().filter(|vm| vm.config.is_post_launched());
            // They all begin to stop before the first is waited for.
            for vm in borrowers() {
                vm.halt(Halt::Destroy);
                yield_now().await;
            }
            for vm in borrowers() {
                wait_until(|| vm.state() == State::Destroyed).await;
                let message = format_args!("destroyed, because its memory is the Service VM's");
                vm.log.ratelimited(Level::Warn, message);
                management::dismantle(self.vms, vm).await;
            }
            self.upcall_vector.set(DEFAULT_UPCALL_VECTOR);
        })
    }

    fn upcall(&self) {
        if let Some(service) = self.vms.service() {
            service.deliver(Message::fixed(self.upcall_vector.0.load(SeqCst), 0));
        }
    }

    fn fatal(&self) {
        self.status.give_up();
    }
}
