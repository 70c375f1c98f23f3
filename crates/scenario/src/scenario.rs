//! The whole scenario, and questions that involve several of its VMs.

use alloc::{string::String, vec::Vec};

use serde::{Deserialize, Serialize};

use crate::{
    BusLocks, ClassOfService, Emulator, Flag, Hypervisor, Passthrough, SerialLink, SharedMemory,
    Size, Vm, VmKind,
};

/// The `version` of the scenario and board files that this crate understands.
pub const FILE_VERSION: u32 = 1;
pub const MAX_VMS: usize = 32;
pub const MAX_CPUS: usize = 64;
/// Rules compare entries in pairs, so this bounds the time that validation takes.
const MAX_ENTRIES: usize = 4096;
/// The RAM that each secure world gets at boot, beyond its VM's.
pub const SECURE_WORLD_MEMORY: Size = Size::mib(16);

/// How one machine is divided among its VMs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Scenario {
    /// The version of this file's format: 1.
    pub version: u32,
    /// A board file, relative to this one. The scenario is checked against it.
    pub board: Option<String>,
    /// Settings of the hypervisor itself.
    #[serde(default)]
    pub hypervisor: Hypervisor,
    /// The virtual machines.
    #[serde(default, rename = "vm")]
    pub vms: Vec<Vm>,
    /// Regions of memory that several VMs see, as ivshmem PCI devices with doorbells.
    #[serde(default)]
    pub shared_memory: Vec<SharedMemory>,
    /// Serial cables between two VMs.
    #[serde(default, rename = "serial_link")]
    pub serial_links: Vec<SerialLink>,
    /// The machine that `bulkhead run` emulates. The hypervisor never sees this table.
    #[serde(default)]
    pub emulator: Emulator,
}

impl Scenario {
    pub fn vm(&self, name: &str) -> Option<&Vm> {
        self.vms.iter().find(|vm| vm.name == name)
    }

    pub fn vm_index(&self, name: &str) -> Option<usize> {
        self.vms.iter().position(|vm| vm.name == name)
    }

    pub fn service_vm(&self) -> Option<&Vm> {
        self.vms.iter().find(|vm| vm.kind == VmKind::Service)
    }

    pub fn vms_on(&self, cpu: usize) -> impl Iterator<Item = &Vm> {
        self.vms.iter().filter(move |vm| vm.cpus.contains(&cpu))
    }

    /// What the scenario has too many of, with their number and the limit.
    pub fn excess(&self) -> Option<(&'static str, usize, usize)> {
        let of_vms = self.vms.iter().flat_map(|vm| {
            let Passthrough { pci, mmio, ports, interrupts } = &vm.passthrough;
            let cache = vm.cache.iter().map(|entry| 1 + entry.cpus.len()).sum();
            let own = [vm.cpus.len(), vm.flags.len(), vm.devices.len(), vm.virtio.len(), cache];
            own.into_iter().chain([pci.len(), mmio.len(), ports.len(), interrupts.len()])
        });
        let peers = self.shared_memory.iter().map(|region| 1 + region.peers.len());
        let ends = self.serial_links.iter().map(|link| 1 + link.ends.len());
        let entries = of_vms.chain(peers).chain(ends).sum();
        let counts =
            [("VMs", self.vms.len(), MAX_VMS), ("entries in its lists", entries, MAX_ENTRIES)];
        counts.into_iter().find(|(_, count, limit)| count > limit)
    }

    /// The fewest CPUs that a board needs.
    pub fn cpus_needed(&self) -> usize {
        let listed = self.vms.iter().flat_map(|vm| &vm.cpus).max();
        let count = listed.map_or(1, |last| last.saturating_add(1));
        let starved = self
            .service_vm()
            .is_some_and(|vm| vm.cpus.is_empty() && self.spare_cpus(vm, count).is_empty());
        count.saturating_add(starved.into())
    }

    /// The CPUs of a board with `count` of them that `vm` could have without taking any.
    pub fn spare_cpus(&self, vm: &Vm, count: usize) -> Vec<usize> {
        let welcomes =
            |other: &Vm| other.name == vm.name || vm.shares_cpus() && other.shares_cpus();
        (0..count.min(MAX_CPUS)).filter(|&cpu| self.vms_on(cpu).all(welcomes)).collect()
    }

    /// Gives a Service VM that lists no CPUs all the spare ones of a board with `count` CPUs.
    pub fn assign_spare_cpus(&mut self, count: usize) {
        let open = |vm: &Vm| vm.kind == VmKind::Service && vm.cpus.is_empty();
        if let Some(index) = self.vms.iter().position(open) {
            self.vms[index].cpus = self.spare_cpus(&self.vms[index], count);
        }
    }

    /// The bytes of RAM that are set aside at boot. Post-launched VMs borrow theirs later.
    pub fn memory_at_boot(&self) -> u64 {
        let vms = self.vms.iter().filter(|vm| vm.starts_at_boot()).map(Vm::memory_bytes);
        let shared = self.shared_memory.iter().map(|region| region.size.0);
        let secure =
            self.vms.iter().filter(|vm| vm.has(Flag::SecureWorld)).map(|_| SECURE_WORLD_MEMORY.0);
        vms.chain(shared).chain(secure).fold(0, u64::saturating_add)
    }

    /// The bytes of RAM that the Service VM lends when all post-launched VMs run.
    pub fn memory_lent(&self) -> u64 {
        let borrowers = self.vms.iter().filter(|vm| !vm.starts_at_boot());
        borrowers.map(Vm::memory_bytes).fold(0, u64::saturating_add)
    }

    /// Every distinct class of service. A class's index is its number, and 0 is unrestricted.
    pub fn classes_of_service(&self) -> Vec<ClassOfService> {
        let mut classes = alloc::vec![ClassOfService::default()];
        for entry in self.vms.iter().flat_map(|vm| &vm.cache) {
            if !classes.contains(&entry.class()) {
                classes.push(entry.class());
            }
        }
        classes
    }

    /// The number of the class of `vm`'s vCPU on `cpu`, if the scenario has classes at all.
    pub fn clos(&self, vm: &Vm, cpu: usize) -> Option<u32> {
        let classes = self.classes_of_service();
        let number = classes.iter().position(|class| *class == vm.class_of_service(cpu))?;
        (classes.len() > 1).then_some(number as u32)
    }

    /// What `hypervisor.bus_locks` says, or its default.
    pub fn bus_locks(&self) -> BusLocks {
        let has_victim = self.vms.len() > 1 && self.vms.iter().any(Vm::is_critical);
        let default = if has_victim { BusLocks::Fault } else { BusLocks::Throttle };
        self.hypervisor.bus_locks.unwrap_or(default)
    }
}
