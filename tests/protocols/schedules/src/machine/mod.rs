//! The whole hypervisor above `src`, with each CPU's real loop in a thread of shuttle's.
//!
//! It has a Service VM and a post-launched VM of two vCPUs. The housekeeper is a CPU that never
//! runs, because its polling would hide lost wake-ups.

mod board;
mod guest;
mod host;
mod service;
mod vcpu;

#[allow(dead_code, reason = "shared with the tests of control")]
#[path = "../../../../../crates/control/tests/all/fake"]
mod fake {
    pub mod hardware;
    pub mod ram;
    pub mod tables;
}

use std::sync::Arc;

use board::{Board, Core, MILLISECOND};

use bulkhead_control::{Hal, Hypervisor, Vmm};
use bulkhead_hal::{Capabilities, PhysicalCpu};
use bulkhead_passthrough::PhysicalDevices;
use bulkhead_scenario::{self as scenario, DeviceKind, Scenario, Size, VmKind};
use bulkhead_vmm::vm::Vm;
pub use guest::{GUEST, Guest, Instruction, SERVICE, Who};
pub use service::{INIT, LENT, NMI, SIPI, SIPI_ADDRESS};
use shuttle::thread::{self, JoinHandle};
pub use vcpu::CODE;

use crate::explore;

const KERNEL: &str = "kernel";
/// A CPU that has not slept for so many turns is taken to wait for another CPU, or for time to pass.
const TURNS_IN_A_SPIN: usize = 12;

/// The physical CPUs of each VM.
pub type Layout = [&'static [usize]; 2];
pub const OWN_CPUS: Layout = [&[0], &[1, 2]];
pub const SHARED_CPUS: Layout = [&[0, 1], &[0, 1]];

pub struct Machine {
    pub vmm: &'static Vmm,
    pub pages: &'static fake::ram::Pages,
    board: &'static Board,
    layout: Layout,
    cpus: Vec<JoinHandle<()>>,
}

/// Runs a test on both layouts, each time from a VM that is created and ready to start.
pub fn check(test: fn(&Machine)) {
    for layout in [OWN_CPUS, SHARED_CPUS] {
        println!("CPUs of the two VMs: {layout:?}");
        explore::sample(move || {
            let machine = Machine::boot(layout);
            machine.create_vm();
            test(&machine);
            explore::end_race();
            machine.turn_off();
        });
    }
}

fn scenario(layout: Layout) -> Scenario {
    let vm = |name: &str, kind, cpus: &[usize]| scenario::Vm {
        name: name.into(),
        kind,
        cpus: cpus.into(),
        memory: Some(Size(4 << 20)),
        ..Default::default()
    };
    let mut service = vm("service", VmKind::Service, layout[SERVICE]);
    (service.kernel, service.load_address) = (Some(KERNEL.into()), Some(1 << 20));
    let mut guest = vm("guest", VmKind::PostLaunched, layout[GUEST]);
    guest.devices.push(scenario::Device { kind: DeviceKind::Watchdog, ..Default::default() });
    Scenario { vms: vec![service, guest], ..Default::default() }
}

fn run_cpu(hypervisor: &'static Hypervisor, board: &'static Board, index: usize) {
    host::CURRENT_CPU.with(|cpu| cpu.set(index));
    // SAFETY: each thread makes one, and its vCPUs touch no hardware.
    let mut cpu = hypervisor.cpu::<vcpu::Vcpu>(index, unsafe { PhysicalCpu::new(board) });
    loop {
        cpu.turn();
        let mut state = board.lock();
        if state.is_off {
            return;
        }
        state.guests[GUEST][index].check_state();
        state.cores[index].turns_since_sleep += 1;
        if state.cores[index].turns_since_sleep.is_multiple_of(TURNS_IN_A_SPIN) {
            board.pass_time(&mut state, MILLISECOND);
            drop(state);
            thread::yield_now();
        }
    }
}

impl Machine {
    fn boot(layout: Layout) -> Self {
        let board: &Board = Box::leak(Box::default());
        let (memory, pages) = fake::ram::memory();
        let hardware: &fake::hardware::FakeHardware = Box::leak(Box::default());
        let hal = Hal {
            host: board,
            capabilities: Capabilities::empty(),
            memory,
            devices: PhysicalDevices::new(hardware),
            maintenance: board,
            host_access: None,
        };
        let hypervisor = Hypervisor::start(Box::leak(Box::new(scenario(layout))), hal).unwrap();
        let used = (0..board::CPUS).filter(|cpu| layout.iter().any(|cpus| cpus.contains(cpu)));
        let cpus = used.map(|cpu| {
            board.lock().cores[cpu] = Core { has_loop: true, is_awake: true, ..Core::default() };
            thread::spawn(move || run_cpu(hypervisor, board, cpu))
        });
        let machine = Self { vmm: &hypervisor.vmm, pages, board, layout, cpus: cpus.collect() };
        machine.execute(machine.vcpu(SERVICE, 0), Instruction::enable_x2apic());
        machine
    }

    fn turn_off(self) {
        let mut state = self.board.lock();
        state.is_off = true;
        (0..board::CPUS).for_each(|cpu| self.board.rouse(&mut state, cpu));
        drop(state);
        self.cpus.into_iter().for_each(|cpu| cpu.join().unwrap());
    }

    pub fn vm(&self) -> Arc<Vm> {
        self.vmm.vms.get(GUEST).unwrap()
    }

    pub fn vcpu(&self, vm: usize, index: usize) -> Who {
        Who { vm, cpu: self.layout[vm][index] }
    }

    pub fn guest<T>(&self, who: Who, access: impl FnOnce(&mut Guest) -> T) -> T {
        access(self.board.lock().guest(who))
    }

    /// Changes what is expected of both guests of the post-launched VM, from this instant on.
    pub fn expect(&self, change: impl Fn(&mut Guest)) {
        for guest in &mut self.board.lock().guests[GUEST] {
            change(guest);
            guest.check();
            guest.check_state();
        }
    }

    /// Gives a guest instructions, and does not wait for them.
    pub fn queue(&self, who: Who, instructions: impl IntoIterator<Item = Instruction>) {
        let state = &mut *self.board.lock();
        state.guest(who).program.extend(instructions);
        self.board.rouse(state, who.cpu);
    }

    /// Waits until a guest has ended its instructions, and gives its RAX.
    pub fn finish(&self, who: Who) -> u64 {
        self.board.wait_for(|state| state.guest(who).program.is_empty()).guest(who).result
    }

    pub fn execute(&self, who: Who, instruction: Instruction) -> u64 {
        self.queue(who, [instruction]);
        self.finish(who)
    }

    /// Waits until every CPU sleeps, in a guest or not.
    pub fn settle(&self) {
        drop(self.board.wait_for(|state| state.is_quiet()));
    }

    /// Lets timers fire one by one, until the condition holds with every CPU asleep.
    pub fn until(&self, condition: impl Fn() -> bool) {
        self.settle();
        while !condition() {
            self.board.skip_to_timer(&mut self.board.lock());
            self.settle();
        }
    }

    /// Lets time pass in steps, each of which the CPUs have the time to answer.
    pub fn pass(&self, milliseconds: u64) {
        for _ in 0..milliseconds {
            self.settle();
            self.board.pass_time(&mut self.board.lock(), MILLISECOND);
        }
        self.settle();
    }
}
