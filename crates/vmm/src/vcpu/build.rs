//! Sets a vCPU up on its physical CPU, a piece at a time.

use alloc::{boxed::Box, sync::Arc, vec::Vec};

use bulkhead_hal::{ArchVcpu, OutOfFrames, PhysicalCpu, VcpuHandle, VcpuSetup};
use bulkhead_mm::World;
use bulkhead_scenario::VmKind;
use bulkhead_types::task::Task;

use super::cpuid::feature;
use super::debugging::{Debugger, Debugging};
use super::{CpuidTable, Events, Lapic, SecureWorld, StoredMsrs, Vcpu, control_registers};
use crate::guest_tlb::GuestTlb;
use crate::percpu::{Progress, Slice};
use crate::vcpu_shared::{State, VcpuShared};
use crate::vm::Vm;

pub(crate) struct VcpuBuilder {
    vm: Arc<Vm>,
    shared: Arc<VcpuShared>,
    debugger: Option<&'static dyn Debugger>,
    cpuid_task: Task<Box<CpuidTable>>,
    cpuid: Option<Box<CpuidTable>>,
    /// The back end's vCPUs that it has so far: the normal world's, and then the secure world's.
    handles: Vec<VcpuHandle>,
}

impl VcpuBuilder {
    pub fn new(vm: Arc<Vm>, index: usize, debugger: Option<&'static dyn Debugger>) -> Self {
        let shared = vm.vcpus[index].clone();
        let (described, apic_id) = (vm.clone(), shared.apic_id);
        let cpuid_task =
            Box::pin(async move { Box::new(CpuidTable::new(&described, apic_id).await) });
        Self { vm, shared, debugger, cpuid_task, cpuid: None, handles: Vec::new() }
    }

    /// Does one slice of the work, and gives the vCPU once there is one.
    pub fn advance<A: ArchVcpu>(
        &mut self,
        pcpu: &mut PhysicalCpu<A>,
        slice: &Slice,
    ) -> Result<Option<Box<Vcpu>>, OutOfFrames> {
        let Some(cpuid) = &self.cpuid else {
            if let Progress::Done(cpuid) = slice.run(&mut self.cpuid_task) {
                self.cpuid = Some(cpuid);
            }
            return Ok(None);
        };
        let nested_root = match self.handles.len() {
            0 => self.vm.memory.nested_root(World::Normal),
            1 if self.shared.index == 0 => self.vm.memory.nested_root(World::Secure),
            _ => None,
        };
        let Some(nested_root) = nested_root else { return Ok(self.finish()) };
        let config = &self.vm.config;
        let created = pcpu.create(VcpuSetup {
            nested_root,
            apic_page: self.shared.apic_page.clone(),
            may_hypercall: config.may_hypercall(),
            allowed_cr4: control_registers::allowed_cr4(cpuid).bits(),
            // A secure world cannot run the normal world's pages, so it has no use for enclaves.
            may_run_encls: cpuid.has(feature::SGX) && self.handles.is_empty(),
            clos: config.scenario.clos(config.settings, self.shared.cpu),
            must_yield_promptly: self.must_yield_promptly(),
        });
        if created.is_err() {
            self.handles.drain(..).for_each(|handle| pcpu.destroy(handle));
        }
        self.handles.push(created?);
        Ok(None)
    }

    fn must_yield_promptly(&self) -> bool {
        let (config, cpu) = (&self.vm.config, self.shared.cpu);
        let is_outranked =
            config.scenario.vms_on(cpu).any(|vm| vm.priority > config.settings.priority);
        // The Service VM may make a post-launched VM with a CPU of its own real-time.
        let may_be_critical = |vm: &bulkhead_scenario::Vm| {
            let is_alone = |&cpu: &usize| config.scenario.vms_on(cpu).count() == 1;
            vm.is_critical() || (vm.kind == VmKind::PostLaunched && vm.cpus.iter().any(is_alone))
        };
        let mut others = config.scenario.vms.iter().filter(|vm| !vm.cpus.contains(&cpu));
        let may_tick_for_others = cpu == self.vm.housekeeper && others.any(may_be_critical);
        is_outranked || may_tick_for_others
    }

    fn finish(&mut self) -> Option<Box<Vcpu>> {
        let (vm, shared, cpuid) = (self.vm.clone(), self.shared.clone(), *self.cpuid.take()?);
        let mut handles = self.handles.drain(..);
        let handle = handles.next()?;
        shared.enter(State::Free);
        let lapic = Lapic::new(vm.clone(), shared.clone(), cpuid.has(feature::TSC_DEADLINE));
        Some(Box::new(Vcpu {
            kick: shared.kick,
            handle,
            wait: None,
            job: None,
            hypercall_length: 0,
            repeat_until: None,
            ram: GuestTlb::new(vm.memory.clone(), cpuid.address_bits(), vm.env.capabilities),
            cpuid,
            stored_msrs: StoredMsrs::default(),
            lapic,
            events: Events::new(vm.clone(), shared.clone()),
            ioreq: vm.config.is_post_launched().then(Box::default),
            secure_world: handles.next().map(|parked| Box::new(SecureWorld::new(parked))),
            debugging: Debugging::new(self.debugger, shared.index),
            vm,
            shared,
        }))
    }
}
