//! The whole system: the table of VMs, what they share, and the end of the run.

use alloc::{boxed::Box, format, string::String, string::ToString, sync::Arc, vec::Vec};
use core::{
    fmt,
    sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering::SeqCst},
};

use bulkhead_abi::{DEFAULT_UPCALL_VECTOR, GuestFlags};
use bulkhead_scenario::{Flag, MAX_VMS, Scenario, Severity, VmKind};
use flatten_objects::FlattenObjects;
use log::Level;
use spin::{Mutex, Once, RwLock};

use crate::{
    apic::Message,
    arch::{ArchVcpu, Backend},
    console::Console,
    cpu::{Cpu, Inbox},
    debugger::Debugger,
    diagnostics::Diagnostics,
    failures::{self, Failures},
    host::{Host, Maintenance},
    hypercall::post_launched,
    passthrough::{Hardware, Passthrough},
    secure::{Vault, keys::PlatformSeed},
    throttle::Throttle,
    vm::{BuildError, Ending, State, Vm},
};

/// The machine that the VMM runs on.
pub struct Machine {
    pub host: &'static dyn Host,
    pub backend: &'static dyn Backend,
    pub hardware: &'static dyn Hardware,
    pub maintenance: &'static dyn Maintenance,
}

/// What outlasts a post-launched VM's destruction.
#[derive(Default)]
struct Record {
    /// Its latest run ended badly.
    failed: AtomicBool,
    log: Mutex<Throttle>,
    vault: Vault,
    /// Stands in for [`Vmm::management`], if the VM has no need to take turns with others.
    own_calls: Mutex<()>,
}

pub struct Vmm {
    pub scenario: &'static Scenario,
    pub host: &'static dyn Host,
    pub backend: &'static dyn Backend,
    pub console: Console,
    pub passthrough: Passthrough,
    pub failures: Failures,
    pub seed: PlatformSeed,
    pub diagnostics: Diagnostics,
    pub(crate) debugger: Option<Mutex<Debugger>>,
    pub cpus: Vec<Inbox>,
    /// The CPU that serves the console, and does whatever else belongs to no VM.
    pub housekeeper: usize,
    /// Seconds since 1970 when the TSC was zero.
    pub epoch: i64,
    /// Held through each hypercall that changes a VM. It is only ever tried, never waited for.
    pub management: Mutex<()>,
    pub upcall_vector: AtomicU8,
    vms: RwLock<FlattenObjects<Arc<Vm>, MAX_VMS>>,
    /// Kept apart from the table, so that an upcall takes no lock.
    service: Once<Arc<Vm>>,
    records: Vec<Record>,
    /// How many of the VMs that start at boot are not off.
    powered: AtomicUsize,
    fatal: AtomicBool,
}

impl Vmm {
    /// Builds every VM that starts at boot, from a valid scenario. They start in [`Vmm::run_cpu`].
    /// If any cannot be built or loaded none starts, and all the causes are given.
    pub fn start(
        scenario: &'static Scenario,
        machine: Machine,
    ) -> Result<&'static Self, Vec<String>> {
        let Machine { host, backend, hardware, maintenance } = machine;
        let passthrough = Passthrough::start(scenario, host, hardware)
            .map_err(|refusals| refusals.iter().map(ToString::to_string).collect::<Vec<_>>())?;
        let cpu_count = host.apic_ids().len();
        let seed =
            PlatformSeed::find(&scenario.hypervisor, host).map_err(|error| [error.to_string()])?;
        let names = scenario.vms.iter().map(|vm| vm.name.as_str());
        let vmm = &*Box::leak(Box::new(Self {
            scenario,
            host,
            backend,
            console: Console::new(names, scenario.hypervisor.shell),
            passthrough,
            failures: Failures::default(),
            seed,
            diagnostics: Diagnostics::new(scenario, cpu_count, maintenance, hardware),
            debugger: Debugger::new(scenario).map(Mutex::new),
            cpus: (0..cpu_count).map(|cpu| Inbox::new(host, cpu)).collect(),
            housekeeper: least_critical_cpu(scenario, host),
            epoch: host.wall_clock() - (host.now() / host.ticks_per_second()) as i64,
            management: Mutex::new(()),
            upcall_vector: AtomicU8::new(DEFAULT_UPCALL_VECTOR),
            vms: RwLock::new(FlattenObjects::new()),
            service: Once::new(),
            records: scenario.vms.iter().map(|_| Record::default()).collect(),
            powered: AtomicUsize::new(0),
            fatal: AtomicBool::new(false),
        }));
        bulkhead_emulator::warm_up();

        // RAM at a fixed address is taken first, and the Service VM gets what is left.
        let mut order: Vec<_> =
            scenario.vms.iter().enumerate().filter(|(_, vm)| vm.starts_at_boot()).collect();
        order.sort_by_key(|(_, vm)| (vm.kind == VmKind::Service, vm.host_address.is_none()));
        let problem = |(id, vm): (usize, &bulkhead_scenario::Vm)| {
            vmm.create_at_boot(id).err().map(|error| format!("{}: {error}", vm.name))
        };
        let problems: Vec<_> = order.into_iter().filter_map(problem).collect();
        if !problems.is_empty() {
            return Err(problems);
        }
        for vm in vmm.vms() {
            vm.assign_cpus();
            vm.power_on();
        }
        Ok(vmm)
    }

    fn create_at_boot(&'static self, id: usize) -> Result<(), Box<dyn core::error::Error>> {
        let vm = Vm::build(self, id, &self.scenario.vms[id].cpus, GuestFlags::empty())?;
        if vm.is_service() {
            // Whatever is left afterwards is too little to count on.
            let trusting = |&(_, id): &(u16, usize)| self.scenario.vms[id].has(Flag::SecureWorld);
            post_launched(self).filter(trusting).try_for_each(|(_, id)| self.provide_vault(id))?;
        }
        vm.claim_ram()?;
        failures::provide_page(&vm)?;
        vm.io.connect(vm.clone())?;
        vm.plan()?;
        if vm.is_service() {
            self.service.call_once(|| vm.clone());
        }
        self.insert(vm);
        Ok(())
    }

    /// Runs physical CPU `index` for ever, with back end `A`.
    pub fn run_cpu<A: ArchVcpu>(&'static self, index: usize) -> ! {
        let mut cpu = Cpu::<A>::new(self, index);
        loop {
            cpu.turn();
        }
    }

    /// The VM at this position in the scenario, if it exists now.
    pub fn vm(&self, id: usize) -> Option<Arc<Vm>> {
        self.vms.read().get(id).cloned()
    }

    pub fn vms(&self) -> impl Iterator<Item = Arc<Vm>> {
        (0..self.scenario.vms.len()).filter_map(|id| self.vm(id))
    }

    pub fn service_vm(&self) -> Option<&Arc<Vm>> {
        self.service.get()
    }

    pub fn vault(&self, id: usize) -> &Vault {
        &self.records[id].vault
    }

    /// The lock that a VM's exclusive hypercalls take.
    ///
    /// One lock for all keeps two calls from changing the same VM, and two CPUs from waiting for
    /// each other. But only a pre-launched VM's own first vCPU can change it, and that is never
    /// part of a circle of waits if it has no other vCPU to wait for, or has its CPU to itself.
    pub(crate) fn exclusion_for(&self, id: usize) -> &Mutex<()> {
        let vm = &self.scenario.vms[id];
        let is_apart = vm.kind == VmKind::PreLaunched && (vm.cpus.len() == 1 || !vm.shares_cpus());
        if is_apart { &self.records[id].own_calls } else { &self.management }
    }

    pub(crate) fn provide_vault(&self, id: usize) -> Result<(), BuildError> {
        let no_memory = |_| BuildError::NoSecureMemory(&self.scenario.vms[id].name);
        self.vault(id).claim(self.host).map(drop).map_err(no_memory)
    }

    pub(crate) fn insert(&self, vm: Arc<Vm>) {
        let added = self.vms.write().add_at(vm.id, vm);
        debug_assert!(added.is_ok(), "a VM is built only while its place is empty");
    }

    /// Ends a post-launched VM. On return nothing can reach the memory that it was lent.
    pub(crate) fn destroy(&self, vm: &Vm) {
        self.vms.write().remove(vm.id);
        vm.halt(State::Destroyed);
        self.passthrough.release(vm.id);
        vm.set_request_page(None);
        vm.memory.clear();
    }

    /// Tells the Service VM of a new I/O request.
    pub(crate) fn upcall(&self) {
        if let Some(service) = self.service_vm() {
            service.deliver(Message::fixed(self.upcall_vector.load(SeqCst), 0));
        }
    }

    pub(crate) fn report(&self, id: usize, level: Level, message: fmt::Arguments) {
        let admitted =
            self.records[id].log.lock().admit(self.host.now(), self.host.ticks_per_second());
        let name = &self.scenario.vms[id].name;
        match admitted {
            None => {}
            Some(0) => log::log!(level, "{name}: {message}"),
            Some(count) => {
                log::log!(level, "{name}: {count} messages suppressed\n{name}: {message}")
            }
        }
    }

    pub(crate) fn has_failed(&self, id: usize) -> bool {
        self.records[id].failed.load(SeqCst)
    }

    pub(crate) fn set_failed(&self, id: usize, failed: bool) {
        self.records[id].failed.store(failed, SeqCst);
    }

    /// All of the VM's vCPUs have stopped.
    pub(crate) fn vm_stopped(&self, vm: &Vm, ending: Ending) {
        self.set_failed(vm.id, ending.is_failure());
        if ending.is_failure() {
            self.failures.vm_failed(vm, ending);
        }
        if vm.is_service() {
            for borrower in self.vms().filter(|vm| vm.is_post_launched()) {
                let message = format_args!("destroyed, because its memory is the Service VM's");
                borrower.report(Level::Warn, message);
                self.destroy(&borrower);
            }
            self.upcall_vector.store(DEFAULT_UPCALL_VECTOR, SeqCst);
            self.diagnostics.release(vm.vmm);
        }
    }

    pub(crate) fn vm_powered_on(&self) {
        self.powered.fetch_add(1, SeqCst);
    }

    pub(crate) fn vm_powered_off(&self) {
        self.powered.fetch_sub(1, SeqCst);
        self.cpus[self.housekeeper].doorbell.ring();
    }

    /// Ends the run as a failure, whatever the other VMs are doing.
    pub(crate) fn give_up(&self) {
        self.fatal.store(true, SeqCst);
        self.cpus[self.housekeeper].doorbell.ring();
    }

    /// Whether the run has succeeded, once it is over.
    #[inline]
    pub(crate) fn outcome(&self) -> Option<bool> {
        let fatal = self.fatal.load(SeqCst);
        let is_over = fatal || self.powered.load(SeqCst) == 0;
        is_over.then(|| !fatal && self.records.iter().all(|record| !record.failed.load(SeqCst)))
    }
}

/// Never a real-time VM's CPU, since a valid scenario gives none of those CPU 0.
fn least_critical_cpu(scenario: &Scenario, host: &dyn Host) -> usize {
    let weight = |vm: &bulkhead_scenario::Vm| {
        // The Service VM may ask for a post-launched VM to be real-time when it creates it.
        let could_be_real_time = !vm.starts_at_boot();
        (vm.has(Flag::RealTime), vm.severity() > Severity::Service, could_be_real_time)
    };
    // A CPU that no VM uses is allowed to have failed to start.
    let alive = (0..host.apic_ids().len()).filter(|&cpu| host.is_online(cpu));
    alive.min_by_key(|&cpu| scenario.vms_on(cpu).map(weight).max()).unwrap_or(0)
}
