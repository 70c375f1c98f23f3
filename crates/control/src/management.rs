//! Creating and destroying VMs.

use alloc::{boxed::Box, format, string::String, vec::Vec};
use core::error::Error;
use core::fmt;
use core::task::Poll;

use bulkhead_abi::{Errno, GuestFlags};
use bulkhead_scenario::{Flag, VmKind};
use bulkhead_vmm::config::VmConfig;
use bulkhead_vmm::log::VmLog;
use bulkhead_vmm::sched::Cpus;
use bulkhead_vmm::vm::{Halt, State, Vm, VmBuilder};
use log::Level;
use spin::Mutex;

use crate::table::VmTable;

pub struct Management {
    builder: VmBuilder,
    vms: &'static VmTable,
    cpus: &'static Cpus,
    /// See [`Management::lock_for`]. These are only ever tried, never waited for.
    common_lock: Mutex<()>,
    own_locks: Vec<Mutex<()>>,
}

impl Management {
    pub fn new(builder: VmBuilder, vms: &'static VmTable, cpus: &'static Cpus) -> Self {
        let own_locks = vms.scenario.vms.iter().map(|_| Mutex::new(())).collect();
        Self { builder, vms, cpus, common_lock: Mutex::new(()), own_locks }
    }

    /// The lock that a VM's exclusive hypercalls take.
    ///
    /// One lock for all keeps two calls from changing the same VM, and two CPUs from each waiting
    /// for the other's TLB flush. A pre-launched VM is changed only by its own first vCPU, so it
    /// has a lock of its own, unless that vCPU could wait for a CPU that another VM also uses.
    pub fn lock_for(&self, caller: &Vm) -> &Mutex<()> {
        let vm = caller.config.settings;
        let is_apart = vm.kind == VmKind::PreLaunched && (vm.cpus.len() == 1 || !vm.shares_cpus());
        if is_apart { &self.own_locks[caller.config.id] } else { &self.common_lock }
    }

    /// Builds and powers on every VM that starts at boot. If any cannot be built or loaded none
    /// starts, and all the causes are given.
    pub fn start_boot_vms(&self) -> Result<(), Vec<String>> {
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
        for vm in self.vms.iter() {
            self.cpus.place(&vm);
            vm.power_on();
        }
        Ok(())
    }

    fn create_at_boot(&self, id: usize) -> Result<(), Box<dyn Error>> {
        let config = VmConfig::new(self.vms.scenario, id, GuestFlags::empty());
        let vm = self.builder.build(config, &config.settings.cpus)?;
        if config.is_service() {
            // The Service VM leaves too little RAM to claim these later.
            for (_, id) in self.vms.post_launched() {
                if self.vms.scenario.vms[id].has(Flag::SecureWorld) {
                    self.builder.secure_ram(id)?;
                }
            }
        }
        vm.claim_ram(self.builder.memory)?;
        vm.pci.connect(vm.clone())?;
        vm.plan()?;
        self.vms.insert(vm);
        Ok(())
    }

    /// Whether only this CPU's one VM needs it.
    pub fn is_dedicated(&self, cpu: usize) -> bool {
        cpu != self.builder.housekeeper && self.vms.scenario.vms_on(cpu).count() == 1
    }

    /// Creates a post-launched VM in a place that is empty.
    pub fn create(&self, config: VmConfig, cpus: &[usize]) -> Result<(), Errno> {
        let vm = self.builder.build(config, cpus);
        let vm = vm.map_err(|error| self.refuse(config.id, &error, Errno::NoMemory))?;
        if let Err(refusal) = vm.pci.connect(vm.clone()) {
            vm.pci.release();
            return Err(self.refuse(config.id, &refusal, Errno::Busy));
        }
        vm.reset_devices();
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

/// Goes on destroying a post-launched VM. Once that is done nothing can reach the memory that it
/// was lent, and `announce` has logged its end.
pub fn destroy(vms: &VmTable, vm: &Vm, announce: impl FnOnce(VmLog)) -> Poll<()> {
    vm.halt(Halt::Destroy);
    if vm.state() != State::Destroyed {
        return Poll::Pending;
    }
    // Who may read the message depends on the VM's still being in the table.
    announce(vm.log);
    vms.remove(vm.config.id);
    vm.pci.release();
    vm.ioreqs.set(None);
    vm.memory.clear();
    Poll::Ready(())
}
