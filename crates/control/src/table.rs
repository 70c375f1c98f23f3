//! The VMs that exist now, by their positions in the scenario.

use alloc::{sync::Arc, vec::Vec};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bulkhead_abi::GuestFlags;
use bulkhead_scenario::{MAX_VMS, Scenario, VmKind};
use bulkhead_vmm::{config::VmConfig, vm::Vm};
use flatten_objects::FlattenObjects;
use spin::{Mutex, Once};

pub struct VmTable {
    pub scenario: &'static Scenario,
    vms: Mutex<FlattenObjects<Arc<Vm>, MAX_VMS>>,
    /// Kept apart, so that an upcall takes no lock.
    service: Once<Arc<Vm>>,
    /// Kept apart, so that a message can be logged under any lock.
    private: Vec<AtomicBool>,
}

impl VmTable {
    pub fn new(scenario: &'static Scenario) -> Self {
        let private =
            (0..scenario.vms.len()).map(|id| is_listed_as_private(scenario, id).into()).collect();
        Self { scenario, vms: Mutex::new(FlattenObjects::new()), service: Once::new(), private }
    }

    pub fn get(&self, id: usize) -> Option<Arc<Vm>> {
        self.vms.lock().get(id).cloned()
    }

    pub fn iter(&self) -> impl Iterator<Item = Arc<Vm>> {
        (0..self.scenario.vms.len()).filter_map(|id| self.get(id))
    }

    pub fn service(&self) -> Option<&Arc<Vm>> {
        self.service.get()
    }

    pub fn insert(&self, vm: Arc<Vm>) {
        let id = vm.config.id;
        self.private[id].store(vm.config.is_private(), SeqCst);
        if vm.config.is_service() {
            self.service.call_once(|| vm.clone());
        }
        let added = self.vms.lock().add_at(id, vm);
        debug_assert!(added.is_ok(), "a VM is built only while its place is empty");
    }

    pub fn remove(&self, id: usize) {
        self.vms.lock().remove(id);
        self.private[id].store(is_listed_as_private(self.scenario, id), SeqCst);
    }

    /// [`VmConfig::is_private`] of the VM in this place, or of its entry if there is none.
    pub fn is_private(&self, id: usize) -> bool {
        self.private[id].load(SeqCst)
    }

    /// Whether a private VM runs on this CPU, or may come to by its entry in the scenario.
    pub fn has_private_vm_on(&self, cpu: usize) -> bool {
        let mut entries = self.scenario.vms.iter().enumerate();
        let is_listed = entries
            .any(|(id, vm)| vm.cpus.contains(&cpu) && is_listed_as_private(self.scenario, id));
        is_listed
            || self
                .iter()
                .any(|vm| vm.config.is_private() && vm.vcpus.iter().any(|vcpu| vcpu.cpu == cpu))
    }

    /// Each post-launched VM's ID in hypercalls, and its position in the scenario. No other VM has
    /// such an ID, so no other can be a target.
    pub fn post_launched(&self) -> impl Iterator<Item = (u16, usize)> + use<> {
        let all = self.scenario.vms.iter().enumerate();
        (1..).zip(all.filter(|(_, vm)| vm.kind == VmKind::PostLaunched).map(|(id, _)| id))
    }

    /// The ID in hypercalls of the VM at this position in the scenario. The Service VM's is 0.
    pub fn relative_id(&self, id: usize) -> Option<u16> {
        if self.scenario.vms[id].kind == VmKind::Service {
            return Some(0);
        }
        self.post_launched().find(|&(_, position)| position == id).map(|(relative, _)| relative)
    }
}

fn is_listed_as_private(scenario: &'static Scenario, id: usize) -> bool {
    VmConfig::new(scenario, id, GuestFlags::empty()).is_private()
}
