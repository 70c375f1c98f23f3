//! The whole VMM on fakes of the machine and of a back end.

pub mod cards;
pub mod cpu;
pub mod hardware;
pub mod host;
pub mod ram;
pub mod tables;

use std::task::{Context, Poll, Waker};
use std::{cell::Cell, cell::RefCell, panic::AssertUnwindSafe, rc::Rc, sync::Arc};

use bulkhead_abi::Id;
use bulkhead_control::{Hal, Hooks, Hypervisor, Vmm};
use bulkhead_hal::{Event, Exit, Host, PhysicalCpu, TableFormat};
use bulkhead_mm::{Memory, World};
use bulkhead_passthrough::PhysicalDevices;
use bulkhead_scenario::{self as scenario, Scenario, Size, VmKind};
use bulkhead_types::{GuestPhys, cpu_state::gpr::*};
use bulkhead_vmm::vm::{State, Vm};
use bulkhead_vmm::{guest_tlb::GuestTlb, sched::Cpu, vcpu_shared};
use cpu::{FakeVcpu, Handle};
use hardware::FakeHardware;
use host::{CPUS, FakeHost, Finished, KERNEL, TICKS_PER_SECOND};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const MILLISECOND: u64 = TICKS_PER_SECOND / 1000;
pub const LOAD_ADDRESS: u64 = 0x10_0000;
pub const MEMORY: u64 = 16 << 20;

type Cpus = Rc<Vec<RefCell<Cpu<FakeVcpu, Hooks>>>>;

thread_local! {
    static LOOPS: RefCell<Option<Cpus>> = const { RefCell::new(None) };
    static HYPERVISOR: RefCell<Option<&'static Hypervisor>> = const { RefCell::new(None) };
    static MOST_ACCESSES: Cell<u64> = const { Cell::new(0) };
    static FORWARDS_LOG: Cell<bool> = const { Cell::new(false) };
    static LOG: RefCell<String> = const { RefCell::new(String::new()) };
}

/// Gives a turn to each CPU that is not in the middle of one, if there are CPUs yet.
fn run_idle_cpus(host: &FakeHost) -> bool {
    let Some(cpus) = LOOPS.with_borrow(Clone::clone) else { return false };
    let caller = host.current_cpu();
    for (index, cpu) in cpus.iter().enumerate() {
        if let Ok(mut cpu) = cpu.try_borrow_mut() {
            host.board().cpu = index;
            let before = hardware::accesses();
            cpu.turn();
            MOST_ACCESSES.set(MOST_ACCESSES.get().max(hardware::accesses() - before));
        }
    }
    host.board().cpu = caller;
    true
}

struct Logger;

impl log::Log for Logger {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        LOG.with_borrow_mut(|log| *log += &format!("{}\n", record.args()));
        if let Some(hypervisor) = HYPERVISOR.with_borrow(|it| it.filter(|_| FORWARDS_LOG.get())) {
            hypervisor.log(record);
        }
    }

    fn flush(&self) {}
}

pub fn config(name: &str, kind: VmKind, cpus: &[usize]) -> scenario::Vm {
    scenario::Vm {
        name: name.into(),
        kind,
        cpus: cpus.into(),
        memory: Some(Size(MEMORY)),
        kernel: (kind != VmKind::PostLaunched).then(|| KERNEL.into()),
        load_address: Some(LOAD_ADDRESS),
        ..Default::default()
    }
}

/// A VM's position in the scenario, and the index of one of its vCPUs.
pub type Who = (usize, usize);

pub struct Rig {
    pub vmm: &'static Vmm,
    pub host: &'static FakeHost,
    pub memory: &'static Memory,
    pub pages: &'static ram::Pages,
    pub hardware: &'static FakeHardware,
    /// Whether the run has ended, and how.
    pub success: Option<bool>,
}

impl Rig {
    pub fn new(vms: impl Into<Vec<scenario::Vm>>) -> Self {
        Self::start(Scenario { vms: vms.into(), ..Default::default() }).unwrap()
    }

    pub fn start(scenario: Scenario) -> Result<Self, Vec<String>> {
        Self::on_board(scenario, FakeHardware::default())
    }

    pub fn on_board(scenario: Scenario, board: FakeHardware) -> Result<Self, Vec<String>> {
        Self::with_format(scenario, board, TableFormat::Ept)
    }

    /// Boots a scenario until its VMs run. A thread has one rig at a time.
    pub fn with_format(
        scenario: Scenario,
        board: FakeHardware,
        nested: TableFormat,
    ) -> Result<Self, Vec<String>> {
        _ = log::set_logger(&Logger);
        log::set_max_level(log::LevelFilter::Info);
        LOOPS.take();
        LOG.take();
        HYPERVISOR.take();
        FORWARDS_LOG.set(false);
        let host: &FakeHost = Box::leak(Box::default());
        let (memory, pages) = ram::memory_with(nested);
        let hardware = &*Box::leak(Box::new(board));
        let hal = Hal {
            host,
            capabilities: host.capabilities(),
            memory,
            devices: PhysicalDevices::new(hardware),
            maintenance: host,
            host_access: None,
        };
        let hypervisor = Hypervisor::start(Box::leak(Box::new(scenario)), hal)?;
        // SAFETY: each of the fake CPUs gets one, and a fake vCPU touches no hardware.
        let new_loop =
            |index| RefCell::new(hypervisor.cpu(index, unsafe { PhysicalCpu::new(host) }));
        LOOPS.set(Some(Rc::new((0..CPUS).map(new_loop).collect())));
        HYPERVISOR.set(Some(hypervisor));
        let vmm = &hypervisor.vmm;
        let mut rig = Self { vmm, host, memory, pages, hardware, success: None };
        rig.until(|| vmm.vms.iter().all(|vm| vm.state() == State::Running));
        rig.await_vcpus();
        Ok(rig)
    }

    /// Lets time pass until the VMs that run have started their vCPUs, which takes turns of their own.
    pub fn await_vcpus(&mut self) {
        use vcpu_shared::State::{Created, Free};
        let has_started = |vm: Arc<Vm>| {
            vm.state() != State::Running || !matches!(vm.vcpus[0].state(), Created | Free)
        };
        let vms = self.vmm.vms;
        self.until(|| vms.iter().all(has_started));
        self.settle();
    }

    /// Gives every CPU a turn.
    pub fn turn(&mut self) {
        if self.success.is_none()
            && let Err(payload) =
                std::panic::catch_unwind(AssertUnwindSafe(|| run_idle_cpus(self.host)))
        {
            let finished = payload
                .downcast::<Finished>()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            self.success = Some(finished.0);
        }
    }

    /// Lets whatever is under way finish, with no time passing.
    pub fn settle(&mut self) {
        // Setting a vCPU up and starting it take the most turns.
        (0..8).for_each(|_| self.turn());
    }

    /// Does work as a CPU would, while the CPUs turn.
    pub fn finish<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        loop {
            match work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                Poll::Ready(output) => return output,
                Poll::Pending => self.turn(),
            }
        }
    }

    /// What the shell's `audit` prints. Time passes only if it takes long, so that it stays cheap.
    pub fn audit(&mut self) -> Vec<String> {
        const PIECES_IN_MILLISECOND: usize = 4096;
        let mut audit = std::pin::pin!(bulkhead_control::audit(self.vmm));
        loop {
            for _ in 0..PIECES_IN_MILLISECOND {
                let context = &mut Context::from_waker(Waker::noop());
                if let Poll::Ready(report) = audit.as_mut().poll(context) {
                    return report.into_lines();
                }
            }
            self.pass(1);
        }
    }

    #[track_caller]
    pub fn passes_audit(&mut self) {
        let lines = self.audit();
        assert!(lines[0].starts_with("audit: passed"), "{lines:#?}");
    }

    pub fn pass(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds {
            self.host.board().now += MILLISECOND;
            (0..3).for_each(|_| self.turn());
        }
    }

    /// Lets time pass until the condition holds.
    pub fn until(&mut self, condition: impl Fn() -> bool) {
        for _ in 0..10_000 {
            if condition() {
                return;
            }
            self.host.board().now += MILLISECOND;
            self.turn();
        }
        panic!("it never happened; the log is:\n{}", self.log());
    }

    /// The most accesses to the hardware in one turn of a CPU, since the last call.
    pub fn most_accesses_in_a_turn(&self) -> u64 {
        MOST_ACCESSES.take()
    }

    /// From now on the log also goes to the console and the Service VM, as on a real machine.
    pub fn forward_log(&self) {
        FORWARDS_LOG.set(true);
    }

    /// Takes what has been logged since the last call.
    pub fn log(&self) -> String {
        LOG.take()
    }

    pub fn vm(&self, id: usize) -> Arc<Vm> {
        self.vmm.vms.get(id).unwrap()
    }

    /// The guest in a vCPU's normal world.
    pub fn guest(&self, (vm, vcpu): Who) -> Handle {
        let vm = self.vm(vm);
        cpu::find(vm.vcpus[vcpu].cpu, vm.memory.nested_root(World::Normal).unwrap().address())
    }

    /// The guest that runs in the vCPU that was created last on a physical CPU.
    pub fn newest_guest(&self, cpu: usize) -> Option<Handle> {
        cpu::newest(cpu)
    }

    /// Has a guest exit with these registers. Gives its RAX afterwards, or the exception that it got.
    pub fn exit_of(
        &mut self,
        guest: &Handle,
        exit: Exit,
        registers: &[(usize, u64)],
    ) -> Result<u64, u8> {
        let seen = guest.borrow().delivered.len();
        registers
            .iter()
            .for_each(|&(register, value)| guest.borrow_mut().general[register] = value);
        guest.borrow_mut().next_exit = Some(exit);
        self.turn();
        self.until(|| !guest.borrow().is_busy());
        self.settle();
        let guest = guest.borrow();
        let exception = guest.delivered[seen..].iter().find_map(|event| match event {
            Event::Exception(exception) => Some(exception.vector),
            _ => None,
        });
        exception.map_or(Ok(guest.general[RAX]), Err)
    }

    pub fn exit(&mut self, who: Who, exit: Exit, registers: &[(usize, u64)]) -> Result<u64, u8> {
        self.exit_of(&self.guest(who), exit, registers)
    }

    pub fn hypercall(&mut self, who: Who, id: u64, first: u64, second: u64) -> Result<i64, u8> {
        self.exit(who, Exit::Hypercall, &[(R8, id), (RDI, first), (RSI, second)])
            .map(|rax| rax as i64)
    }

    /// A hypercall from the first vCPU of the first VM, which does not fault.
    pub fn call(&mut self, id: Id, first: u64, second: u64) -> i64 {
        self.hypercall((0, 0), id as u64, first, second).unwrap()
    }

    pub fn inb(&mut self, who: Who, port: u16) -> u8 {
        self.exit(who, Exit::PortRead { port, size: 1 }, &[]).unwrap() as u8
    }

    pub fn out(&mut self, who: Who, port: u16, size: u8, value: u64) {
        self.exit(who, Exit::PortWrite { port, size }, &[(RAX, value)]).unwrap();
    }

    pub fn rdmsr(&mut self, who: Who, msr: u32) -> Result<u64, u8> {
        let low = self.exit(who, Exit::MsrRead, &[(RCX, msr.into())])?;
        Ok(self.guest(who).borrow().general[RDX] << 32 | low)
    }

    pub fn wrmsr(&mut self, who: Who, msr: u32, value: u64) -> Result<(), u8> {
        self.exit(
            who,
            Exit::MsrWrite,
            &[(RCX, msr.into()), (RAX, value & 0xffff_ffff), (RDX, value >> 32)],
        )
        .map(drop)
    }

    pub fn ram(&self, vm: usize) -> GuestTlb {
        self.vm(vm).ram()
    }

    /// Reads a VM's RAM, if it has any there.
    pub fn peek<T: FromBytes + IntoBytes>(&self, vm: usize, address: u64) -> Option<T> {
        let mut value = T::new_zeroed();
        self.ram(vm).read(GuestPhys::new(address), value.as_mut_bytes()).map(|()| value)
    }

    /// Writes a VM's RAM, and gives the address back.
    pub fn poke<T: IntoBytes + Immutable + ?Sized>(
        &self,
        vm: usize,
        address: u64,
        value: &T,
    ) -> u64 {
        self.ram(vm).write(GuestPhys::new(address), value.as_bytes()).unwrap();
        address
    }
}
