//! Puts the system together from a scenario and the machine.

use alloc::{boxed::Box, string::String, string::ToString, vec::Vec};

use bulkhead_hal::{ArchVcpu, Capabilities, Host, HostAccess, Maintenance, PhysicalCpu};
use bulkhead_mm::Memory;
use bulkhead_passthrough::PhysicalDevices;
use bulkhead_scenario::{Flag, Scenario};
use bulkhead_vmm::sched::{Cpu, Cpus};
use bulkhead_vmm::vm::{Env, VmBuilder, VmClock};
use bulkhead_vmm::{console::Console, keys::Keys, keys::PlatformSeed, log::Log, vpci::PciBuses};
use spin::{Mutex, Once};

use crate::debugger::Gdb;
use crate::diagnostics::Diagnostics;
use crate::events::{EventHandler, UpcallVector};
use crate::failures::Failures;
use crate::hooks::Hooks;
use crate::housekeeper::Housekeeper;
use crate::management::Management;
use crate::selftest::{Plan, Presenter, SelfTest, Survey};
use crate::status::RunStatus;
use crate::system::Vmm;
use crate::table::VmTable;

/// The machine that the hypervisor runs on.
pub struct Hal {
    pub host: &'static dyn Host,
    pub capabilities: Capabilities,
    pub memory: &'static Memory,
    pub devices: PhysicalDevices,
    pub maintenance: &'static dyn Maintenance,
    /// Only if the scenario says `shell_host_access = true`.
    pub host_access: Option<&'static dyn HostAccess>,
}

pub struct Hypervisor {
    pub vmm: Vmm,
    /// The CPU that serves the console, and does whatever else belongs to no VM.
    housekeeper: usize,
    host_access: Option<&'static dyn HostAccess>,
    self_test: Option<&'static Mutex<SelfTest>>,
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

impl Hypervisor {
    /// Builds every VM that starts at boot, from a valid scenario. They start once their CPUs turn.
    /// If any cannot be built or loaded none starts, and all the causes are given.
    pub fn start(scenario: &'static Scenario, hal: Hal) -> Result<&'static Self, Vec<String>> {
        let hypervisor = leak(Self::build(scenario, hal)?);
        hypervisor.vmm.vms.iter().for_each(|vm| _ = vm.power_on());
        Ok(hypervisor)
    }

    /// Like [`Hypervisor::start`], but the VMs take turns, and the run ends with a report on them.
    pub fn start_self_test(
        plan: Plan,
        survey: Survey,
        presenter: &'static dyn Presenter,
        hal: Hal,
    ) -> Result<&'static Self, Vec<String>> {
        let mut hypervisor = Self::build(leak(plan.scenario.clone()), hal)?;
        let self_test = SelfTest::new(&hypervisor.vmm, plan, survey, presenter);
        hypervisor.self_test = Some(leak(Mutex::new(self_test)));
        Ok(leak(hypervisor))
    }

    fn build(scenario: &'static Scenario, hal: Hal) -> Result<Self, Vec<String>> {
        let Hal { host, capabilities, memory, devices, maintenance, host_access } = hal;
        let log = leak(Log::new(scenario, host));
        let pci = PciBuses::start(scenario, host, memory, devices, log)?;
        let seed =
            PlatformSeed::find(&scenario.hypervisor, host).map_err(|error| [error.to_string()])?;
        let cpus = leak(Cpus::new(host));
        let housekeeper = least_critical_cpu(scenario, host);
        let names = scenario.vms.iter().map(|vm| vm.name.as_str());
        let console = leak(Console::new(names, scenario.hypervisor.shell));

        let vms = leak(VmTable::new(scenario));
        let status = leak(RunStatus::new(scenario.vms.len(), &cpus.kicks()[housekeeper]));
        let failures = leak(Failures::new(vms, host));
        let diagnostics = leak(Diagnostics::new(vms, cpus, console, host, maintenance));
        let upcall_vector = leak(UpcallVector::default());
        let events = leak(EventHandler { vms, status, failures, diagnostics, upcall_vector });

        let builder = VmBuilder {
            env: Env { host, capabilities, keys: leak(Keys::derive(&seed, scenario)), events },
            scenario,
            memory,
            log,
            console,
            pci,
            kicks: cpus.kicks(),
            housekeeper,
            epoch: VmClock::epoch_for(host, host.wall_clock()),
            secure_ram: scenario.vms.iter().map(|_| Once::new()).collect(),
        };
        let management = Management::new(builder, vms, cpus);
        bulkhead_emulator::warm_up();
        management.build_boot_vms()?;

        let gdb = Gdb::new(vms, status, host);
        let vmm = Vmm {
            scenario,
            host,
            maintenance,
            cpus,
            console,
            memory,
            pci,
            vms,
            status,
            failures,
            diagnostics,
            upcall_vector,
            management,
            gdb,
        };
        Ok(Self { vmm, housekeeper, host_access, self_test: None })
    }

    /// The loop of physical CPU `index`, which is the caller's.
    pub fn cpu<A: ArchVcpu>(&'static self, index: usize, pcpu: PhysicalCpu<A>) -> Cpu<A, Hooks> {
        let housekeeper =
            (index == self.housekeeper).then(|| Housekeeper::new(&self.vmm, self.host_access));
        let hooks = Hooks::new(&self.vmm, index, housekeeper, self.self_test);
        Cpu::new(self.vmm.cpus, index, pcpu, hooks)
    }

    /// Sends a record of the hypervisor's log to whoever may read it.
    pub fn log(&self, record: &log::Record) {
        self.vmm.diagnostics.log.write(record);
    }

    pub fn console(&self) -> &Console {
        self.vmm.console
    }
}

/// Never a real-time VM's CPU, since a valid scenario gives none of those CPU 0.
fn least_critical_cpu(scenario: &Scenario, host: &dyn Host) -> usize {
    let weight = |cpu| {
        let is_shared = scenario.vms_on(cpu).count() > 1;
        let weight_of_vm = |vm: &bulkhead_scenario::Vm| {
            // The Service VM may ask for a post-launched VM to be real-time when it creates it.
            let could_be_real_time = !vm.starts_at_boot() && !is_shared;
            // Housekeeping is rationed while a VM with a priority wants a shared CPU.
            let priority = if is_shared { vm.priority } else { 0 };
            (
                vm.has(Flag::RealTime),
                vm.is_critical(),
                could_be_real_time,
                priority,
                !vm.starts_at_boot(),
            )
        };
        scenario.vms_on(cpu).map(weight_of_vm).max()
    };
    // A CPU that no VM uses is allowed to have failed to start.
    let alive = (0..host.apic_ids().len()).filter(|&cpu| host.is_online(cpu));
    alive.min_by_key(|&cpu| weight(cpu)).unwrap_or(0)
}
