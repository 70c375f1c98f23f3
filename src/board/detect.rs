//! Detect mode: finds out what the machine has. The result is read-only afterwards.

use alloc::{boxed::Box, vec::Vec};
use core::ops::Range;

use bulkhead_platform::MIB;
use bulkhead_platform::acpi::{self, Acpi};
use bulkhead_platform::memory_map::Kind;
use bulkhead_platform::multiboot::BootInfo;
use bulkhead_platform::serial::Location;
use bulkhead_scenario::{Hypervisor, MAX_CPUS};
use bulkhead_types::{HostPhys, screen::VideoMode};
use log::{info, warn};
use raw_cpuid::CpuId;
use spin::Mutex;

use super::serial::{self, Uart};
use super::{clocks, console, power, processor, rtc::Rtc, termination};
use crate::causes::Causes;
use crate::cpu::{local, tsc};
use crate::irq::{apic, ioapic, pic};
use crate::memory::{BootMemory, guest_ram::GuestRam, image, modules::Module, paging::Physical};

pub struct Board {
    pub acpi: Acpi<'static>,
    /// All of it, whoever has it.
    pub ram: Vec<Range<HostPhys>>,
    /// The console's serial port.
    pub uart: Option<Location>,
    pub video_mode: Option<VideoMode>,
    /// By the CPU's number in a scenario.
    pub apic_ids: Vec<u32>,
    pub modules: Vec<Module>,
    pub guest_ram: GuestRam,
    pub rtc: Rtc,
    pub debugger: Mutex<Option<Uart>>,
}

impl Board {
    /// Opens the console, prints the boot report, and notes in `causes` all that is missing.
    pub fn detect(
        info: &BootInfo,
        mut memory: BootMemory,
        settings: &Hypervisor,
        causes: &mut Causes,
    ) -> &'static Self {
        let rsdp = (info.rsdp.as_deref()).or_else(|| acpi::find_rsdp(&Physical, &memory.map));
        let acpi = Acpi::read(&Physical, rsdp);
        let uart = open_console(info, settings, &acpi, causes);
        termination::configure(settings.when_stopped, acpi.fadt.clone());
        acpi.warnings.iter().for_each(|w| warn!("warning: {w}"));
        causes.extend(&acpi.errors);

        processor::update(&mut memory.modules);
        let apic_ids = find_cpus(&acpi, settings, causes);
        power::take_over(&acpi.fadt);
        memory.provide_for(apic_ids.len()).unwrap_or_else(|error| termination::fail([error]));
        let ram = memory.map.of_kind(Kind::Ram);
        info!(
            "RAM: {} MiB; loaded by Multiboot {}, now at {:#x}",
            ram.total_bytes() / MIB,
            info.version,
            image::whole().start
        );
        let debugger = settings
            .gdb
            .as_ref()
            .and_then(|gdb| causes.note(serial::open_debugger(gdb.port, settings)));
        let is_bios_text = info.display.is_none() && !info.is_uefi;
        Box::leak(Box::new(Self {
            rtc: Rtc::new(&acpi.fadt),
            acpi,
            ram: ram
                .iter()
                .map(|range| HostPhys::new(range.start)..HostPhys::new(range.end))
                .collect(),
            uart,
            video_mode: info.video_mode.or(is_bios_text.then_some(VideoMode::BIOS)),
            apic_ids,
            modules: memory.modules,
            guest_ram: GuestRam::default(),
            debugger: Mutex::new(debugger),
        }))
    }
}

/// A console that the scenario names and the board lacks is an error, which goes to any port
/// that there is.
fn open_console(
    info: &BootInfo,
    settings: &Hypervisor,
    acpi: &Acpi,
    causes: &mut Causes,
) -> Option<Location> {
    let uart = causes.note(serial::open_console(settings, acpi));
    let uart = uart.unwrap_or_else(|| serial::open_any(Some(acpi), &Hypervisor::default()));
    let location = uart.as_ref().map(|uart| uart.backend().0);
    console::open(uart, info.display, settings.log_level);
    match location {
        Some(location) => info!("console at {location}"),
        None => info!("no serial console: guests' consoles are not shown"),
    }
    location
}

/// Takes over the interrupt controllers and the clocks, and lists the CPUs.
fn find_cpus(acpi: &Acpi, settings: &Hypervisor, causes: &mut Causes) -> Vec<u32> {
    pic::silence();
    ioapic::init(&acpi.madt);
    if !apic::detect(settings.x2apic.unwrap_or(!acpi.x2apic_opt_out)) {
        causes.add("this CPU has no local APIC: turn it on in the firmware's setup");
        return Vec::from([0]);
    }
    let mut apic_ids = acpi.madt.cpus_from(local::current().apic_id());
    if apic_ids.len() > MAX_CPUS {
        warn!("warning: only {MAX_CPUS} of the {} CPUs are used", apic_ids.len());
        apic_ids.truncate(MAX_CPUS);
    }
    let brand = CpuId::new().get_processor_brand_string();
    let brand = brand.as_ref().map_or("CPU", |brand| brand.as_str());
    let mode = if apic::is_x2apic() { "x2APIC" } else { "xAPIC" };
    info!("{} x {brand}, {mode}", apic_ids.len());
    if let Some(source) = causes.note(clocks::calibrate(acpi)) {
        info!("TSC at {} kHz, by the {source}", tsc::hz() / 1000);
    }
    apic_ids
}
