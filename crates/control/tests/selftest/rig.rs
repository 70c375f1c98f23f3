//! Runs a self-test to its report.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Mutex;

use bulkhead_control::selftest::{CoreKind, Plan, Presenter, Report, Survey};
use bulkhead_control::{Hal, Hypervisor};
use bulkhead_devices::chardev::CharDevice;
use bulkhead_hal::{Capabilities, Exit, PhysicalCpu};
use bulkhead_passthrough::PhysicalDevices;
use bulkhead_scenario::{Scenario, Size, Vm, VmKind};
use bulkhead_vmm::vcpu_shared;
use bulkhead_vmm::vm::{ShutdownReason, State};

use crate::fake::cpu::FakeVcpu;
use crate::fake::hardware::FakeHardware;
use crate::fake::host::{CPUS, FakeHost};
use crate::fake::{self, MILLISECOND, Rig, ram};

pub const PASS: Guest = Guest::Exits("ok first\n3 checks passed, 0 failed\n", 0);

/// Each begins by printing its text.
#[derive(Clone, Copy)]
pub enum Guest {
    Exits(&'static str, u64),
    Crashes(&'static str),
    Spins(&'static str),
    /// It prints its text over and over.
    Babbles(&'static str),
    /// Its physical CPU never comes back.
    Freezes(&'static str),
}

pub struct Ending {
    pub page: String,
    pub has_passed: bool,
    pub announcements: Vec<String>,
    /// The most VMs that were ever on together.
    pub most_at_once: usize,
}

impl Ending {
    /// The page with each run of spaces and line ends as one space.
    pub fn words(&self) -> String {
        Vec::from_iter(self.page.split_whitespace()).join(" ")
    }

    #[track_caller]
    pub fn shows(&self, words: &str) {
        assert!(self.words().contains(words), "no {words:?} in\n{}", self.page);
    }
}

#[derive(Default)]
struct Witness(Mutex<Vec<String>>);

impl Presenter for Witness {
    fn announce(&self, line: &str) {
        self.0.lock().unwrap().push(line.into());
    }

    fn conclude(&self, report: &Report) -> ! {
        resume_unwind(Box::new((report.page(), report.has_passed())))
    }
}

thread_local! {
    static HYPERVISOR: Cell<Option<&'static Hypervisor>> = const { Cell::new(None) };
}

struct Logger;

impl log::Log for Logger {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        HYPERVISOR.get().iter().for_each(|hypervisor| hypervisor.log(record));
    }

    fn flush(&self) {}
}

pub fn check(name: &str, cpus: usize) -> Vm {
    let vm = fake::config(name, VmKind::PreLaunched, &Vec::from_iter(0..cpus));
    Vm { memory: Some(Size::mib(2)), ..vm }
}

pub fn plan(checks: impl Into<Vec<Vm>>, cores: &[Option<CoreKind>], can_lend_apic: bool) -> Plan {
    Plan::new(&Scenario { vms: checks.into(), ..Scenario::default() }, cores, can_lend_apic)
}

/// Runs checks of one CPU each, on a machine with one kind of core.
pub fn run_checks(names: &[&str], guest_of: impl Fn(&str) -> Guest) -> Ending {
    let checks = Vec::from_iter(names.iter().map(|name| check(name, 1)));
    run(plan(checks, &[Some(CoreKind::default()); CPUS], true), Survey::default(), guest_of)
}

/// `guest_of` is given the name of a VM.
pub fn run(plan: Plan, survey: Survey, guest_of: impl Fn(&str) -> Guest) -> Ending {
    _ = log::set_logger(&Logger);
    log::set_max_level(log::LevelFilter::Info);
    let host: &FakeHost = Box::leak(Box::default());
    let hardware: &FakeHardware = Box::leak(Box::default());
    let witness: &Witness = Box::leak(Box::default());
    let (memory, pages) = ram::memory();
    let hal = Hal {
        host,
        capabilities: Capabilities::APIC_PASSTHROUGH,
        memory,
        devices: PhysicalDevices::new(hardware),
        maintenance: host,
        host_access: None,
    };
    let hypervisor = Hypervisor::start_self_test(plan, survey, witness, hal).unwrap();
    HYPERVISOR.set(Some(hypervisor));
    let rig = Rig { vmm: &hypervisor.vmm, host, memory, pages, hardware, success: None };
    // SAFETY: each of the fake CPUs gets one, and a fake vCPU touches no hardware.
    let new_loop =
        |index| Some(hypervisor.cpu::<FakeVcpu>(index, unsafe { PhysicalCpu::new(host) }));
    let mut loops = Vec::from_iter((0..CPUS).map(new_loop));

    let (mut has_begun, mut most_at_once) = (Vec::new(), 0);
    let ending = catch_unwind(AssertUnwindSafe(|| {
        for _ in 0..100_000 {
            host.board().now += 5 * MILLISECOND;
            for (index, cpu) in loops.iter_mut().enumerate() {
                host.board().cpu = index;
                cpu.iter_mut().for_each(|cpu| cpu.turn());
            }
            let running =
                Vec::from_iter(rig.vmm.vms.iter().filter(|vm| vm.state() == State::Running));
            most_at_once = most_at_once.max(running.len());
            for vm in running.iter().filter(|vm| vm.vcpus[0].state() == vcpu_shared::State::Ready) {
                let (id, guest) = (vm.config.id, guest_of(vm.name()));
                if has_begun.contains(&id) && !matches!(guest, Guest::Babbles(_)) {
                    continue;
                }
                has_begun.push(id);
                let (Guest::Exits(text, _)
                | Guest::Crashes(text)
                | Guest::Spins(text)
                | Guest::Babbles(text)
                | Guest::Freezes(text)) = guest;
                rig.vmm.console.channel(id).write_at(0, text.as_bytes());
                match guest {
                    Guest::Exits(_, status) => _ = vm.stop(ShutdownReason::Exit(status)),
                    Guest::Crashes(_) => {
                        rig.guest((id, 0)).borrow_mut().next_exit = Some(Exit::TripleFault);
                    }
                    Guest::Freezes(_) => std::mem::forget(loops[vm.vcpus[0].cpu].take()),
                    Guest::Spins(_) | Guest::Babbles(_) => {}
                }
            }
        }
    }));
    let report = ending.expect_err("the self-test ends").downcast::<(String, bool)>();
    let (page, has_passed) = *report.unwrap_or_else(|panic| resume_unwind(panic));
    Ending { page, has_passed, announcements: witness.0.lock().unwrap().clone(), most_at_once }
}
