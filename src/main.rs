//! The Bulkhead hypervisor.
//!
//! It passes through detect, start-up and operational mode, and ends in termination. Detect and
//! start-up go on after a problem for as long as they can, so that one boot names every cause.
//!
//! Each module uses only those before it here: `causes`, `cpu`, `memory`, `irq`, `board`, `traps`,
//! `virt`, `smp`, `prepare`, `hal_impl`, `scenario`, `selftest`.

#![no_std]
#![no_main]

extern crate alloc;

mod board;
mod causes;
mod cpu;
mod hal_impl;
mod irq;
mod memory;
mod prepare;
mod scenario;
mod selftest;
mod smp;
mod traps;
mod virt;

use alloc::{boxed::Box, vec::Vec};
use core::arch::global_asm;

use board::{Board, console, termination};
use bulkhead_control::{Hal, Hypervisor};
use bulkhead_hal::{ArchVcpu, PhysicalCpu};
use bulkhead_mm::Memory;
use bulkhead_passthrough::PhysicalDevices;
use bulkhead_platform::multiboot::BootInfo;
use bulkhead_scenario::{Mitigations, Scenario};
use causes::Causes;
use cpu::{local, tsc};
use hal_impl::{BoardDevices, WholeMachine};
use memory::{BootMemory, image, kept, modules, paging, table_frames::TableFrames};
use virt::{Backend, svm, vmx};

global_asm!(
    include_str!("../boot/multiboot.S"),
    include_str!("../boot/entry.S"),
    include_str!("../boot/trampoline.S"),
    bsp_entry = sym bsp_entry,
    ap_entry = sym smp::ap_entry,
    page_table_root = sym paging::ROOT,
    next_block = sym local::NEXT_BLOCK,
    block_size = const local::BLOCK_SIZE,
    options(att_syntax),
);

/// The first Rust code, with the two registers that the boot loader has set.
extern "C" fn bsp_entry(magic: u32, information: u32) -> ! {
    cpu::firmware::undo_settings();
    image::note_entry();
    let info = BootInfo::read(&paging::Physical, magic, information.into());
    if let Ok(info) = &info {
        // SAFETY: nothing else has run yet.
        unsafe { image::move_home(info, magic, information) };
    }
    // SAFETY: the entry code put this CPU on the boot block's stack.
    unsafe { local::init(0) };
    main(&info.unwrap_or_else(|error| termination::fail([error])))
}

/// Runs on the boot CPU, once the image is where it will stay.
fn main(info: &BootInfo) -> ! {
    // Detect.
    let mut causes = Causes::default();
    let memory =
        BootMemory::take_over(info, &mut causes).unwrap_or_else(|error| termination::fail([error]));
    let scenario = causes.note(scenario::find(&memory.modules));
    let is_self_test = selftest::is_asked_for(&memory.modules);
    if is_self_test {
        console::keep_warnings();
    }
    let defaults = bulkhead_scenario::Hypervisor::default();
    let settings = scenario.as_ref().map_or(&defaults, |scenario| &scenario.hypervisor);
    let board = Board::detect(info, memory, settings, &mut causes);
    let backend = Backend::detect(settings.mitigations == Mitigations::Auto);
    let backend = backend.map_err(|missing| causes.extend(missing)).ok();
    if let Some(backend) = backend {
        backend.report();
    }

    // Start-up.
    let (hypervisor, backend) = if is_self_test {
        start_self_test(info, board, scenario, backend, causes)
    } else {
        start(board, scenario, backend, causes)
    };
    report_start_up();

    // Operational.
    console::hand_over(Box::leak(Box::new(Consoles(hypervisor, board))));
    smp::run_everywhere(move |index| {
        // SAFETY: only a CPU that has enabled the back end gets here, and it never returns.
        unsafe {
            match backend {
                Backend::Vmx(vmx) => run::<vmx::Vcpu>(hypervisor, index, PhysicalCpu::new(vmx)),
                Backend::Svm(svm) => run::<svm::Vcpu>(hypervisor, index, PhysicalCpu::new(svm)),
            }
        }
    })
}

fn start(
    board: &'static Board,
    scenario: Option<Scenario>,
    backend: Option<&'static Backend>,
    mut causes: Causes,
) -> (&'static Hypervisor, &'static Backend) {
    let failed_cpus = prepare::all_cpus(board, scenario.as_ref(), backend, || ());
    let scenario =
        scenario.map(|scenario| scenario::fit(scenario, board, failed_cpus, &mut causes));
    let (Some(scenario), Some(backend), true) = (scenario, backend, causes.is_empty()) else {
        termination::fail(causes.all())
    };
    let hypervisor = Hypervisor::start(scenario, hal(board, backend, scenario));
    (hypervisor.unwrap_or_else(|causes| termination::fail(causes)), backend)
}

/// The checks get their CPUs only once each has said what kind of core it is.
fn start_self_test(
    info: &BootInfo,
    board: &'static Board,
    checks: Option<Scenario>,
    backend: Option<&'static Backend>,
    mut causes: Causes,
) -> (&'static Hypervisor, &'static Backend) {
    let settings = checks.clone().map(|checks| Scenario { vms: Vec::new(), ..checks });
    let failed_cpus = prepare::all_cpus(board, settings.as_ref(), backend, selftest::note_core);
    let mut survey = selftest::survey(info, board, backend);
    let plan =
        checks.map(|checks| selftest::plan(&checks, board, failed_cpus, &mut survey, &mut causes));
    let (Some(plan), Some(backend), true) = (plan, backend, causes.is_empty()) else {
        selftest::refuse(survey, causes.all())
    };
    let hal = hal(board, backend, &plan.scenario);
    let hypervisor = Hypervisor::start_self_test(plan, survey.clone(), &selftest::OnConsole, hal);
    (hypervisor.unwrap_or_else(|causes| selftest::refuse(survey, &causes)), backend)
}

fn hal(board: &'static Board, backend: &Backend, scenario: &Scenario) -> Hal {
    Hal {
        host: board,
        capabilities: backend.common().capabilities,
        memory: Memory::new::<TableFrames>(&board.guest_ram, backend.nested_layout()),
        devices: PhysicalDevices::new(Box::leak(Box::new(BoardDevices::new(board)))),
        maintenance: board,
        host_access: WholeMachine::if_allowed(&scenario.hypervisor),
    }
}

fn run<A: ArchVcpu>(hypervisor: &'static Hypervisor, index: usize, pcpu: PhysicalCpu<A>) -> ! {
    let mut cpu = hypervisor.cpu(index, pcpu);
    loop {
        cpu.turn();
    }
}

fn report_start_up() {
    let moving = modules::moving_ticks();
    log::info!(
        "start-up took {} us, and moving guests' images {} us; the hypervisor keeps {} KiB",
        tsc::to_micros(tsc::now() - image::entered_at() - moving),
        tsc::to_micros(moving),
        kept::bytes() / 1024,
    );
}

struct Consoles(&'static Hypervisor, &'static Board);

impl console::Multiplexer for Consoles {
    fn log(&self, record: &log::Record) {
        self.0.log(record);
    }

    fn flush(&self) {
        self.0.console().flush(self.1);
    }
}
