//! Puts VMs together from their entries in the scenario.

use alloc::{string::String, sync::Arc, vec::Vec};

use bulkhead_abi::{GuestFlags, secure::SECURE_MEMORY_SIZE};
use bulkhead_devices::{BusError, Chipset};
use bulkhead_hal::Capabilities;
use bulkhead_mm::{AddressSpace, MapError, Memory, Owner, Ram};
use bulkhead_scenario::{Scenario, Size, VmKind};
use bulkhead_types::{GuestPhys, task::yield_now};
use log::Level;
use spin::Once;

use super::{Devices, Env, IoreqPage, Lifecycle, Vm, VmClock};
use crate::config::VmConfig;
use crate::console::Console;
use crate::log::Log;
use crate::percpu::Kick;
use crate::vcpu_shared::{VcpuSet, VcpuShared};
use crate::vpci::PciBuses;

#[derive(Debug, thiserror::Error)]
pub enum BuildError {
    #[error(transparent)]
    Bus(#[from] BusError),
    #[error(transparent)]
    Map(#[from] MapError),
    #[error("the board has no RAM left for the secure world of {0}")]
    NoSecureRam(&'static str),
    #[error("{vm} needs {wanted} of SGX's enclave page cache, but {cause}")]
    NoEpc { vm: &'static str, wanted: Size, cause: String },
}

/// What VMs are built from. A VM keeps only its own share of each.
pub struct VmBuilder {
    pub env: Env,
    pub scenario: &'static Scenario,
    pub memory: &'static Memory,
    pub log: &'static Log,
    pub console: &'static Console,
    pub pci: &'static PciBuses,
    pub kicks: &'static [Kick],
    /// The CPU that ticks the devices of VMs whose own CPUs cannot.
    pub housekeeper: usize,
    /// Seconds since 1970 when the TSC was zero.
    pub epoch: i64,
    /// For each VM of the scenario. It outlasts a post-launched VM's destruction.
    pub secure_ram: Vec<Once<&'static Ram>>,
}

impl VmBuilder {
    /// The RAM of a VM's secure world, which is claimed at the first call.
    pub fn secure_ram(&self, id: usize) -> Result<&'static Ram, BuildError> {
        let claim = || {
            let ram = self.memory.claim(Owner::SecureWorld(id), SECURE_MEMORY_SIZE as usize, None);
            ram.ok_or(BuildError::NoSecureRam(&self.scenario.vms[id].name))
        };
        self.secure_ram[id].try_call_once(claim).copied()
    }

    /// The Service VM claims for the post-launched VMs, so that a lack shows at boot.
    fn claim_epc(&self, config: &VmConfig) -> Result<(), BuildError> {
        for (id, vm) in self.scenario.vms.iter().enumerate() {
            let is_due = id == config.id || (config.is_service() && !vm.starts_at_boot());
            if let Some(epc) = vm.epc.filter(|_| is_due) {
                let lack = |cause| BuildError::NoEpc { vm: &vm.name, wanted: epc.size, cause };
                self.memory.claim_epc(id, epc.size.0 as usize).map_err(lack)?;
            }
        }
        Ok(())
    }

    /// Builds a VM with a vCPU for each of `cpus`. It has no RAM yet.
    pub async fn build(&self, mut config: VmConfig, cpus: &[usize]) -> Result<Arc<Vm>, BuildError> {
        let (id, host, log) = (config.id, self.env.host, self.log.of_vm(config.id));
        let wants_real_apic = config.flags.contains(GuestFlags::LAPIC_PASSTHROUGH);
        if wants_real_apic && let Some(obstacle) = self.apic_obstacle(&config) {
            log.ratelimited(
                Level::Warn,
                format_args!("lapic-passthrough is off, and the APIC stays emulated: {obstacle}"),
            );
            config.flags.remove(GuestFlags::LAPIC_PASSTHROUGH);
        }
        self.claim_epc(&config)?;
        let mut secure_ram = None;
        if config.has_secure_world() {
            secure_ram = Some(self.secure_ram(id)?);
            if !self.env.keys.exist_for(id) {
                log.ratelimited(
                    Level::Warn,
                    format_args!("there is no platform seed, so its secure world gets no keys"),
                );
            }
        }

        // A real APIC cannot change its ID, and Linux's driver names CPUs by their real ones.
        let has_real_ids = config.kind != VmKind::PreLaunched || wants_real_apic;
        let mut vcpus = Vec::new();
        for (index, &cpu) in cpus.iter().enumerate() {
            yield_now().await;
            let apic_id = if has_real_ids { host.apic_ids()[cpu] } else { index as u32 };
            vcpus.push(VcpuShared::new(index, cpu, apic_id, &self.kicks[cpu]));
        }
        let vcpus = Arc::new(VcpuSet::new(vcpus.into_iter(), host));
        yield_now().await;
        let memory = AddressSpace::new(self.memory, id, secure_ram, vcpus.clone())?;
        yield_now().await;

        // A CPU whose guest has the real APIC has no timer left for devices.
        let has_real_apic = config.flags.contains(GuestFlags::LAPIC_PASSTHROUGH);
        let timer_cpu = if has_real_apic { self.housekeeper } else { cpus[0] };
        let pci = self.pci.of_vm(id);
        let devices = Devices::new(
            &config,
            config.settings.starts_at_boot().then(|| Chipset::new(self.epoch, 0)),
            self.console.channel(id).clone(),
            pci.static_devices(),
            (timer_cpu, &self.kicks[timer_cpu]),
        )
        .await?;
        if let Some(epc) = config.settings.epc
            && let Err(error) = memory.add_epc(GuestPhys::new(epc.window().base)).await
        {
            memory.clear().await;
            return Err(error.into());
        }
        self.console.set_severity(id, config.severity());
        Ok(Arc::new(Vm {
            config,
            log,
            memory,
            vcpus,
            devices,
            pci,
            clock: VmClock::new(host, self.epoch),
            lifecycle: Lifecycle::new(config.is_post_launched()),
            ioreqs: IoreqPage::new(config.polls_for_completion(), self.env.events),
            plan: Once::new(),
            housekeeper: self.housekeeper,
            env: self.env,
        }))
    }

    /// Why this machine cannot safely give a guest a real APIC.
    fn apic_obstacle(&self, config: &VmConfig) -> Option<&'static str> {
        const TSC_DEADLINE: u32 = 1 << 24;
        let [_, _, features, _] = self.env.host.cpuid(1, 0);
        // Without a TSC deadline Linux needs the PIT's interrupt to boot, and a VM that outranks the
        // Service VM gets none from its device model.
        let lacks_pit = config.is_post_launched() && config.is_critical();
        if !self.env.host.can_lend_apic() {
            Some("the host has no x2APIC, so IPIs could not be kept inside the VM")
        } else if !self.env.capabilities.contains(Capabilities::APIC_PASSTHROUGH) {
            Some("this CPU's virtualization could not stop the VM afterwards")
        } else if lacks_pit && features & TSC_DEADLINE == 0 {
            Some("the real APIC has no TSC deadline, and a launched real-time VM no other timer")
        } else {
            None
        }
    }
}
