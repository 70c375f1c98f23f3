//! The Bulkhead hypervisor.
//!
//! It passes through detect, start-up and operational mode, and ends in termination. Detect and
//! start-up go on after a problem for as long as they can, so that one boot names every cause.

#![no_std]
#![no_main]

extern crate alloc;

mod guest;
mod host;
mod scenario;
mod svm;
mod vmx;

use alloc::string::ToString;

use bulkhead_platform::multiboot::{self, BootInfo};
use bulkhead_platform::virtualization::Extension;
use bulkhead_scenario::{Hypervisor, Mitigations};
use bulkhead_vmm::Vmm;

use guest::Virtualization;
use host::{Causes, Machine, Memory, clock, console, frames, image, pci, ram, smp, termination};

/// Runs on the boot CPU, once the image is where it will stay.
fn main(info: Result<BootInfo, multiboot::Error>) -> ! {
    // Detect.
    let info = info.unwrap_or_else(|error| termination::fail([error]));
    let mut causes = Causes::default();
    let memory = Memory::take_over(&info, &mut causes);
    let scenario = causes.note(scenario::find(&memory.modules));
    let defaults = Hypervisor::default();
    let settings = scenario.as_ref().map_or(&defaults, |s| &s.hypervisor);
    let machine = Machine::detect(&info, memory, settings, &mut causes);
    let extension = guest::detect().map_err(|missing| causes.extend(missing));
    let mitigate = settings.mitigations == Mitigations::Auto;
    let backend = extension.ok().map(|found| guest::choose(found, mitigate));
    backend.inspect(|backend| log::info!("{backend}"));

    // Start-up.
    let classes = scenario.clone().filter(|s| scenario::can_allocate(s, &mut causes));
    let failed_cpus = smp::start(&machine.apic_ids, move || {
        classes.iter().try_for_each(scenario::allocate)?;
        let enabled = backend.map_or(Ok(()), Virtualization::enable);
        enabled.map_err(|error| error.to_string())
    });
    let scenario = scenario.map(|s| scenario::fit(s, machine, failed_cpus, &mut causes));
    let (Some(scenario), Some(backend), true) = (scenario, backend, causes.is_empty()) else {
        causes.fail()
    };
    let parts = bulkhead_vmm::Machine {
        host: machine,
        backend,
        hardware: pci::hardware(),
        maintenance: machine,
    };
    let vmm = Vmm::start(scenario, parts).unwrap_or_else(|causes| termination::fail(causes));
    report_start_up();

    // Operational.
    console::hand_over(vmm);
    smp::run_everywhere(move |cpu| match backend.extension {
        Extension::Vmx(_) => vmm.run_cpu::<vmx::Vcpu>(cpu),
        Extension::Svm(_) => vmm.run_cpu::<svm::Vcpu>(cpu),
    })
}

fn report_start_up() {
    let moving = ram::moving_ticks();
    log::info!(
        "start-up took {} us, and moving guests' images {} us; the hypervisor keeps {} KiB",
        clock::to_micros(clock::now() - image::entered_at() - moving),
        clock::to_micros(moving),
        frames::kept_bytes() / 1024,
    );
}
