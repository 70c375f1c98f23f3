//! Creating and destroying VMs.

use alloc::{boxed::Box, format, string::String, sync::Arc, vec::Vec};
use core::error::Error;
use core::fmt;

use bulkhead_abi::{Errno, GuestFlags};
use bulkhead_scenario::{Flag, VmKind};
use bulkhead_types::task::{TaskLock, block_on, yield_now};
use bulkhead_vmm::config::VmConfig;
use bulkhead_vmm::sched::Cpus;
use bulkhead_vmm::vm::{Vm, VmBuilder};
use log::Level;

use crate::{quotas, table::VmTable};

pub struct Management {
    builder: VmBuilder,
    vms: &'static VmTable,
    cpus: &'static Cpus,
    /// One for each VM of the scenario.
    locks: Vec<TaskLock>,
}

impl Management {
    pub fn new(builder: VmBuilder, vms: &'static VmTable, cpus: &'static Cpus) -> Self {
        let locks = vms.scenario.vms.iter().map(|_| TaskLock::default()).collect();
        Self { builder, vms, cpus, locks }
    }

    /// The lock that a VM's own exclusive hypercalls take. The Service VM also takes that of a VM
    /// whose memory it changes. No VM can take the lock of any other.
    pub fn lock_of(&self, vm: &Vm) -> &TaskLock {
        &self.locks[vm.config.id]
    }

    /// Builds every VM that starts at boot, and leaves it off. If any cannot be built or loaded,
    /// all the causes are given.
    pub fn build_boot_vms(&self) -> Result<(), Vec<String>> {
        let all = self.vms.scenario.vms.iter().enumerate();
        let mut order: Vec<_> = all.filter(|(_, vm)| vm.starts_at_boot()).collect();
        // RAM at a fixed address is taken first, and the Service VM gets what is left.
        order.sort_by_key(|(_, vm)| (vm.kind == VmKind::Service, vm.host_address.is_none()));
        let mut problems = Vec::new();
        for (id, vm) in order {
            if let Err(error) = self.create_at_boot(id) {
                problems.push(format!("{}: {error}", vm.name));
            }
        }
        if !problems.is_empty() {
            return Err(problems);
        }
        quotas::divide_frames(
            self.builder.memory,
            self.vms,
            self.builder.pci.passthrough.has_iommu(),
        );
        self.vms.iter().for_each(|vm| self.cpus.place(&vm));
        Ok(())
    }

    fn create_at_boot(&self, id: usize) -> Result<(), Box<dyn Error>> {
        let config = VmConfig::new(self.vms.scenario, id, GuestFlags::empty());
        let vm = block_on(self.builder.build(config, &config.settings.cpus))?;
        if config.is_service() {
            // The Service VM leaves too little RAM to claim these later.
            for (_, id) in self.vms.post_launched() {
                if self.vms.scenario.vms[id].has(Flag::SecureWorld) {
                    self.builder.secure_ram(id)?;
                }
            }
        }
        vm.claim_ram(self.builder.memory)?;
        block_on(vm.pci.connect(vm.clone()))?;
        vm.plan_load()?;
        self.vms.insert(vm);
        Ok(())
    }

    /// Whether only this CPU's one VM needs it.
    pub fn is_dedicated(&self, cpu: usize) -> bool {
        cpu != self.builder.housekeeper && self.vms.scenario.vms_on(cpu).count() == 1
    }

    /// Creates a post-launched VM in a place that is empty.
    pub async fn create(&self, config: VmConfig, cpus: &[usize]) -> Result<(), Errno> {
        let vm = self.builder.build(config, cpus).await;
        let vm = vm.map_err(|error| self.refuse(config.id, &error, Errno::NoMemory))?;
        yield_now().await;
        if let Err(refusal) = vm.pci.connect(vm.clone()).await {
            vm.pci.release().await;
            vm.memory.clear().await;
            return Err(self.refuse(config.id, &refusal, Errno::Busy));
        }
        vm.reset_devices().await;
        yield_now().await;
        self.cpus.place(&vm);
        self.vms.insert(vm);
        Ok(())
    }

    /// Logs why a VM cannot be created, and passes on the hypercall's answer.
    pub fn refuse(&self, id: usize, reason: &dyn fmt::Display, answer: Errno) -> Errno {
        self.builder
            .log
            .of_vm(id)
            .ratelimited(Level::Warn, format_args!("cannot be created: {reason}"));
        answer
    }
}

/// Takes everything from a VM in the state `Destroyed`. Afterwards nothing can reach the memory that
/// it was lent. Log its end first: who may read that depends on its still being in the table.
pub async fn dismantle(vms: &VmTable, vm: Arc<Vm>) {
    yield_now().await;
    vms.remove(vm.config.id);
    vm.pci.release().await;
    vm.ioreqs.set(None);
    vm.memory.clear().await;
    // This may be the last reference, and dropping a VM is a piece of its own.
    yield_now().await;
    drop(vm);
    yield_now().await;
}
