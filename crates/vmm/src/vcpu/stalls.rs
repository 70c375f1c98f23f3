//! The two things by which a guest could stall other CPUs: bus locks and WBINVD.

use bulkhead_hal::Permissions;
use bulkhead_mm::{ADDRESS_LIMIT, World};
use bulkhead_types::cpu_state::{CpuState, Exception, Register};
use bulkhead_types::task::{wait_until, yield_now};
use bulkhead_types::{GuestPhys, PAGE_SIZE};
use log::Level;
use x86::irq::ALIGNMENT_CHECK_VECTOR;
use x86_64::registers::{control::Cr0Flags, rflags::RFlags};

use super::{Vcpu, job::JobEnd};
use crate::vm::Vm;

/// A bus lock stalls the others for about a microsecond, so a vCPU can cost them 0.1%.
const BUS_LOCKS_PER_SECOND: u64 = 1000;

impl Vcpu {
    pub(super) fn throttle_bus_lock(&mut self) {
        let host = self.vm.env.host;
        let end = host.now() + host.ticks_per_second() / BUS_LOCKS_PER_SECOND;
        self.vm.log.ratelimited(Level::Warn, format_args!("locks the bus, and is slowed down"));
        self.start_job(async move {
            wait_until(|| host.now() >= end).await;
            JobEnd::Nothing
        });
    }

    /// A guest does not expect an #AC unless it has asked for alignment checks.
    pub(super) fn explain_bus_lock_fault(&self, cpu: &impl CpuState, exception: Exception) {
        if exception.vector != ALIGNMENT_CHECK_VECTOR {
            return;
        }
        let has_asked = cpu.privilege() == 3
            && cpu.get(Register::Cr0) & Cr0Flags::ALIGNMENT_MASK.bits() != 0
            && cpu.get(Register::Rflags) & RFlags::ALIGNMENT_CHECK.bits() != 0;
        if !has_asked {
            let message = format_args!("gets #AC for a bus lock, which `bus_locks` forbids");
            self.vm.log.ratelimited(Level::Warn, message);
        }
    }

    /// Only a device that does not snoop can tell what is in a cache from what is in RAM.
    pub(super) fn flush_caches(&mut self) {
        let vm = self.vm.clone();
        self.start_job(async move {
            if vm.pci.assignment.has_dma_without_snooping().await {
                if vm.config.may_stall_others() {
                    vm.env.host.flush_caches();
                } else {
                    flush_own_pages(&vm).await;
                }
            }
            JobEnd::Nothing
        });
    }
}

async fn flush_own_pages(vm: &Vm) {
    for run in vm.memory.runs(GuestPhys::new(0)..ADDRESS_LIMIT) {
        for offset in (0..run.size).step_by(PAGE_SIZE) {
            // With much RAM this takes seconds, for which a stop must not wait.
            if !vm.lifecycle.is_running() {
                return;
            }
            // A device's registers are not cached.
            let Some(page) = vm.memory.page(World::Normal, run.start + offset, Permissions::READ)
            else {
                break;
            };
            vm.env.host.flush_page(page);
            yield_now().await;
        }
        yield_now().await;
    }
}
