//! Detect mode: finds out what the machine has. The result is read-only afterwards.

use alloc::vec::Vec;
use core::ops::Range;

use bulkhead_devices::rtc::registers::{DATA_PORT, INDEX_PORT};
use bulkhead_platform::MIB;
use bulkhead_platform::acpi::{self, Acpi};
use bulkhead_platform::memory_map::Kind;
use bulkhead_platform::multiboot::BootInfo;
use bulkhead_platform::rtc::{Clock, Cmos};
use bulkhead_platform::serial::Location;
use bulkhead_scenario::{Hypervisor, MAX_CPUS};
use log::{info, warn};
use raw_cpuid::CpuId;
use spin::{Mutex, Once};

use super::memory::Memory;
use super::paging::Physical;
use super::ram::{GuestRam, Module};
use super::serial::{self, Uart};
use super::{Causes, apic, clock, console, cpu, image, ioapic, port, termination};

static MACHINE: Once<Machine> = Once::new();

pub struct Machine {
    pub acpi: Acpi<'static>,
    /// All of it, whoever has it.
    pub ram: Vec<Range<u64>>,
    /// The console's serial port.
    pub uart: Option<Location>,
    /// By the CPU's number in a scenario.
    pub apic_ids: Vec<u32>,
    pub(super) modules: Vec<Module>,
    pub guest_ram: GuestRam,
    pub(super) rtc: Mutex<Clock<CmosPorts>>,
    pub(super) debugger: Mutex<Option<Uart>>,
}

/// What [`Machine::detect`] found.
pub fn machine() -> &'static Machine {
    MACHINE.wait()
}

impl Machine {
    /// Opens the console, prints the boot report, and notes in `causes` all that is missing.
    pub fn detect(
        info: &BootInfo,
        memory: Memory,
        settings: &Hypervisor,
        causes: &mut Causes,
    ) -> &'static Self {
        let rsdp = (info.rsdp.as_deref()).or_else(|| acpi::find_rsdp(&Physical, &memory.map));
        let acpi = Acpi::read(&Physical, rsdp);
        let uart = open_console(info, settings, &acpi, causes);
        termination::configure(settings.when_stopped, acpi.fadt.clone());
        acpi.warnings.iter().for_each(|w| warn!("warning: {w}"));
        causes.extend(&acpi.errors);

        let apic_ids = find_cpus(&acpi, causes);
        memory.provide_for(apic_ids.len());
        let ram = memory.map.of_kind(Kind::Ram);
        info!(
            "RAM: {} MiB; loaded by Multiboot {}, now at {:#x}",
            ram.total_bytes() / MIB,
            info.version,
            image::whole().start
        );
        let debugger = settings.gdb.as_ref().and_then(|gdb| {
            causes.note(serial::open(Location::Port(gdb.port), settings.console_baud))
        });
        MACHINE.call_once(|| Self {
            rtc: Mutex::new(Clock { cmos: CmosPorts, century: acpi.fadt.century }),
            acpi,
            ram: ram.iter().collect(),
            uart,
            apic_ids,
            modules: memory.modules,
            guest_ram: GuestRam::new(ram.iter().last().map_or(0, |range| range.end)),
            debugger: Mutex::new(debugger),
        })
    }

    /// Seconds since 1970. A machine that does not know is taken to be at the start of 2000.
    pub(super) fn read_rtc(&self) -> i64 {
        const YEAR_2000: i64 = 946_684_800;
        static WARNED: Once = Once::new();
        self.rtc.lock().read().unwrap_or_else(|error| {
            WARNED.call_once(|| warn!("warning: {error}; guests' clocks start in 2000"));
            YEAR_2000
        })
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
    let uart = uart.unwrap_or_else(|| serial::open_any(acpi.console, &Hypervisor::default()));
    let location = uart.as_ref().map(|uart| uart.backend().0);
    console::open(uart, info.display, settings.log_level);
    match location {
        Some(location) => info!("console at {location}"),
        None => info!("no serial console: guests' consoles are not shown"),
    }
    location
}

/// Takes over the interrupt controllers and the clocks, and lists the CPUs.
fn find_cpus(acpi: &Acpi, causes: &mut Causes) -> Vec<u32> {
    ioapic::init(&acpi.madt);
    if !apic::detect() {
        causes.add("this CPU has no local APIC: turn it on in the firmware's setup");
        return Vec::from([0]);
    }
    let mut apic_ids = acpi.madt.cpus_from(cpu::current().apic_id());
    if apic_ids.len() > MAX_CPUS {
        warn!("warning: only {MAX_CPUS} of the {} CPUs are used", apic_ids.len());
        apic_ids.truncate(MAX_CPUS);
    }
    let brand = CpuId::new().get_processor_brand_string();
    let brand = brand.as_ref().map_or("CPU", |brand| brand.as_str());
    let mode = if apic::is_x2apic() { "x2APIC" } else { "xAPIC" };
    info!("{} x {brand}, {mode}", apic_ids.len());
    if let Some(source) = causes.note(clock::calibrate(acpi)) {
        info!("TSC at {} kHz, by the {source}", clock::hz() / 1000);
    }
    apic_ids
}

pub struct CmosPorts;

impl Cmos for CmosPorts {
    fn read(&mut self, index: u8) -> u8 {
        port::write(INDEX_PORT, index);
        port::read(DATA_PORT)
    }

    fn write(&mut self, index: u8, value: u8) {
        port::write(INDEX_PORT, index);
        port::write(DATA_PORT, value);
    }
}
