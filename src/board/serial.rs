//! Physical 16550 serial ports, behind I/O ports or in memory. They are polled.

use bulkhead_devices::pci::registers::{COMMAND, Command, bar};
use bulkhead_platform::acpi::Acpi;
use bulkhead_platform::serial::Location;
use bulkhead_scenario::{Bdf, Console, Hypervisor};
use bulkhead_types::{HostPhys, Space, Width};
use uart_16550::backend::Backend;
use uart_16550::{BaudRate, Config, InitError, Uart16550};

use super::pci::ConfigSpace;
use crate::{cpu::io, memory::paging};

const PCI: ConfigSpace = ConfigSpace::BY_PORTS;
const PCI_CLASS: u16 = 0x0a;
const SERIAL_CLASS: u32 = 0x0700;

pub type Uart = Uart16550<UartRegisters>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("no 16550 serial port answers at {0}")]
    Absent(Location),
    #[error("the console, PCI function {0}, is absent, or firmware gave it no address")]
    NoBar(Bdf),
    #[error("a 16550 serial port cannot run at {0} baud")]
    Baud(u32),
}

pub struct UartRegisters(pub Location);

impl UartRegisters {
    /// Wide registers refuse narrower accesses.
    fn locate(&self, index: u8) -> (Space, u64, Width) {
        let width = match self.0 {
            Location::Mmio { stride: 4, .. } => Width::Dword,
            _ => Width::Byte,
        };
        let window = self.0.window();
        (window.space, window.base + u64::from(index) * width as u64, width)
    }
}

impl Backend for UartRegisters {
    unsafe fn read(&mut self, index: u8) -> u8 {
        let (space, address, width) = self.locate(index);
        // SAFETY: `open` has mapped the registers, and a serial port does no DMA.
        unsafe { io::read(space, address, width) as u8 }
    }

    unsafe fn write(&mut self, index: u8, value: u8) {
        let (space, address, width) = self.locate(index);
        // SAFETY: as in `read`.
        unsafe { io::write(space, address, width, value.into()) }
    }
}

pub fn open(location: Location, baud: u32) -> Result<Uart, Error> {
    if let Location::Mmio { address, stride } = location {
        let (start, size) = (HostPhys::new(address), location.window().size);
        if !address.is_multiple_of(stride.into()) || !paging::map_device(start, size) {
            return Err(Error::Absent(location));
        }
    }
    // SAFETY: the scenario or firmware says that a serial port is there, and `init` checks.
    let mut uart = unsafe { Uart16550::new_with_backend(UartRegisters(location)) };
    let config = Config { baud_rate: BaudRate::from_integer(baud), ..Config::DEFAULT };
    match uart.init(config) {
        Ok(()) => Ok(uart),
        Err(InitError::InvalidBaudRate(_)) => Err(Error::Baud(baud)),
        Err(_) => Err(Error::Absent(location)),
    }
}

/// The port that the scenario chooses for the console, if it wants one and the board has one.
pub fn open_console(settings: &Hypervisor, acpi: &Acpi) -> Result<Option<Uart>, Error> {
    let stride = settings.console_stride.unwrap_or(1);
    let location = match settings.console {
        Console::None => return Ok(None),
        Console::Auto => return Ok(open_any(acpi.console, settings)),
        Console::Port(port) => Location::Port(port),
        Console::Mmio(address) => Location::Mmio { address, stride },
        Console::Pci(function) => on_pci(function, stride).ok_or(Error::NoBar(function))?,
    };
    open(location, settings.console_baud).map(Some)
}

/// The first port that answers, beginning with firmware's own console.
pub fn open_any(firmware: Option<Location>, settings: &Hypervisor) -> Option<Uart> {
    let debugger = settings.gdb.as_ref().map(|gdb| Location::Port(gdb.port));
    let stride = settings.console_stride.unwrap_or(1);
    (firmware.into_iter().chain(Location::LEGACY))
        .chain(serial_functions().filter_map(|function| on_pci(function, stride)))
        .filter(|&location| Some(location) != debugger)
        .find_map(|location| open(location, settings.console_baud).ok())
}

fn serial_functions() -> impl Iterator<Item = Bdf> {
    let class = |function| PCI.read(function, PCI_CLASS, Width::Word);
    let is_present = move |&function: &u16| class(function) != u16::MAX.into();
    let devices = (0..=u16::MAX).step_by(8).filter(is_present);
    let functions = devices.flat_map(|first| first..=first + 7);
    (functions.filter(move |&function| class(function) == SERIAL_CLASS)).map(Bdf)
}

/// Where the function's port is. Firmware may have left its decoding off.
fn on_pci(function: Bdf, stride: u8) -> Option<Location> {
    let [low, high] = [0, 1].map(|index| PCI.read(function.0, bar(index), Width::Dword));
    let location = Location::from_bars(low, high, stride)?;
    let decode = match location {
        Location::Port(_) => Command::PORTS,
        Location::Mmio { .. } => Command::MEMORY,
    };
    let command = PCI.read(function.0, COMMAND, Width::Word);
    PCI.write(function.0, COMMAND, Width::Word, command | decode.bits());
    Some(location)
}
