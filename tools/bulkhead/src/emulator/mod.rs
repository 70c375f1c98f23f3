//! The emulated board: its size, and the command that starts it.

mod bochs;
mod choice;
mod qemu;

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use bulkhead_scenario::{Bdf, COM_PORTS, Console, EmulatedKind, Scenario, Size};
use clap::ValueEnum;

use crate::bundle::{Bundle, Multiboot};
pub use choice::choose;

const MIB: u64 = 1 << 20;
/// For the firmware, the hypervisor, and gaps left by aligning VMs to large pages.
const RESERVE: u64 = 192 * MIB;
/// What a Service VM that takes "all that is left" keeps for itself.
const SERVICE_VM_MEMORY: u64 = 512 * MIB;
/// Up to this size, every emulator's RAM is in one piece.
const UNBROKEN_RAM: u64 = 2688 * MIB;
/// The most that any puts below 4 GiB.
const LOW_RAM: u64 = 3072 * MIB;
const IMAGE: &str = "boot.iso";
const COM1: u16 = COM_PORTS[0].0;
pub const COM2: u16 = COM_PORTS[1].0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Emulator {
    /// QEMU on this CPU, by nested virtualization
    Kvm,
    /// QEMU's software emulation of an AMD CPU, with SVM
    Qemu,
    /// Bochs' emulation of an Intel CPU, with VMX
    Bochs,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Firmware {
    Bios,
    Uefi,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Media {
    /// The image, as a CD
    Cd,
    /// The image, as a USB stick
    Usb,
    /// No image and no GRUB: QEMU's -kernel, which speaks Multiboot 1
    Direct,
}

#[derive(clap::Args)]
#[command(next_help_heading = "The emulated machine")]
pub struct MachineOptions {
    /// Where to run [default: kvm if nested virtualization works, else qemu]
    #[arg(long, value_name = "EMULATOR")]
    pub on: Option<Emulator>,
    /// The firmware that starts the machine
    #[arg(long, default_value = "bios")]
    firmware: Firmware,
    /// What the machine boots from
    #[arg(long, default_value = "cd")]
    media: Media,
    /// The number of CPUs [default: what the scenario needs]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u8).range(1..))]
    cpus: Option<u8>,
    /// The RAM, such as 2G [default: what the scenario needs]
    #[arg(long, value_name = "SIZE")]
    memory: Option<Size>,
    /// Leave out COM1. The console is then the first pci-serial of [emulator], if there is one
    #[arg(long)]
    no_com1: bool,
    /// Give each CPU of QEMU's software emulation a thread. Races between them can crash VMs
    #[arg(long)]
    parallel: bool,
    /// Further arguments for QEMU, or lines for Bochs' configuration file
    #[arg(last = true, value_name = "EMULATOR_OPTION")]
    extra: Vec<String>,
}

impl MachineOptions {
    /// Refuses what `emulator` cannot do, before anything slow has been done.
    pub fn check(&self, emulator: Emulator, scenario: &Scenario, with: Multiboot) -> Result<()> {
        if self.firmware == Firmware::Uefi {
            ensure!(
                self.media != Media::Direct && with == Multiboot::Two,
                "UEFI needs GRUB and Multiboot 2, the only way to learn where the ACPI tables are"
            );
        }
        match emulator {
            Emulator::Bochs => bochs::check(self, scenario),
            Emulator::Kvm | Emulator::Qemu => qemu::check(self),
        }
    }

    /// Whether this machine has the serial port that the scenario names as its console.
    pub fn serves_console(&self, scenario: &Scenario) -> bool {
        match scenario.hypervisor.console {
            Console::Auto | Console::Port(COM1) => true,
            Console::Pci(address) => pci_serial_ports(scenario).any(|port| port == address),
            _ => self.no_com1,
        }
    }
}

fn pci_serial_ports(scenario: &Scenario) -> impl Iterator<Item = Bdf> {
    let devices = scenario.emulator.devices.iter();
    devices.filter(|device| device.kind == EmulatedKind::PciSerial).map(|device| device.address)
}

/// The TCP ports on loopback to which the emulator connects its serial ports.
pub struct Wiring {
    pub console: u16,
    pub debugger: Option<u16>,
}

pub struct Machine<'a> {
    pub emulator: Emulator,
    pub options: &'a MachineOptions,
    pub scenario: &'a Scenario,
    /// What the scenario's paths are relative to.
    pub directory: &'a Path,
    pub bundle: &'a Bundle,
}

impl Machine<'_> {
    pub fn cpus(&self) -> usize {
        let asked = self.options.cpus.map(usize::from);
        let asked = asked.or(self.scenario.emulator.cpus);
        asked.unwrap_or(self.scenario.cpus_needed())
    }

    pub fn memory_mib(&self) -> u64 {
        let scenario = self.scenario;
        if let Some(asked) = self.options.memory.or(scenario.emulator.memory) {
            return asked.0.div_ceil(MIB);
        }
        let unsized_service_vm = scenario.service_vm().is_some_and(|vm| vm.memory.is_none());
        let service = if unsized_service_vm {
            SERVICE_VM_MEMORY.saturating_add(scenario.memory_lent())
        } else {
            0
        };
        let placed = scenario.vms.iter().filter_map(|vm| vm.host_address).max();
        // GRUB may move the modules, and a Service VM unpacks its own.
        let images = 3 * self.bundle.size();
        let needed = [scenario.memory_at_boot(), service, images, RESERVE]
            .into_iter()
            .chain(placed)
            .fold(0, u64::saturating_add);
        // A VM's RAM cannot straddle the hole below 4 GiB, so a large board has it all above.
        let below_hole = if needed > UNBROKEN_RAM { LOW_RAM } else { 0 };
        needed.saturating_add(below_hole).div_ceil(MIB).next_multiple_of(64)
    }

    /// Puts all that the emulator reads into `scratch`, and returns the command that starts it.
    pub fn prepare(&self, scratch: &Path, wiring: &Wiring) -> Result<Command> {
        match self.options.media {
            Media::Direct => self.bundle.stage(scratch)?,
            Media::Cd | Media::Usb => crate::image::write(self.bundle, &scratch.join(IMAGE))?,
        }
        let mut command = match self.emulator {
            Emulator::Bochs => bochs::command(self, scratch, wiring)?,
            Emulator::Kvm | Emulator::Qemu => qemu::command(self, scratch, wiring)?,
        };
        command.current_dir(scratch);
        Ok(command)
    }
}
