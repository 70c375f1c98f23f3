//! Physical 16550 serial ports, behind I/O ports or in memory. They are polled.

use bulkhead_platform::acpi::Acpi;
use bulkhead_platform::serial::{self, Location, PciPort, Speed, lpss};
use bulkhead_scenario::{Bdf, Console, Hypervisor};
use bulkhead_types::pci::{self, COMMAND, Command, bar};
use bulkhead_types::{HostPhys, Space, Width};
use uart_16550::backend::Backend;
use uart_16550::spec::registers::{LCR, LSR, offsets};
use uart_16550::{BaudRate, Config, Uart16550};

use super::pci::ConfigSpace;
use crate::cpu::{io, tsc};
use crate::memory::paging;

const PCI: ConfigSpace = ConfigSpace::BY_PORTS;
const PCI_CLASS: u16 = 0x0a;
/// Eight bits, no parity, one stop bit. A reset leaves 0.
const USUAL_LCR: u8 = 0x03;
/// Enough for a full FIFO at 9600 baud.
const DRAIN_MICROS: u64 = 100_000;

pub type Uart = Uart16550<UartRegisters>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("no 16550 serial port answers at {0}")]
    Absent(Location),
    #[error("the console, PCI function {0}, is absent, or firmware gave it no address")]
    NoBar(Bdf),
    #[error("a serial port whose clock runs at {clock_hz} Hz cannot make {baud} baud")]
    Baud { clock_hz: u32, baud: u32 },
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

    /// The divisor, if firmware has set the port up.
    ///
    /// # Safety
    /// The registers are mapped.
    unsafe fn firmwares_divisor(&mut self) -> Option<u16> {
        let [lcr, low, high] = [offsets::LCR, offsets::DLL, offsets::DLM].map(|it| it as u8);
        // SAFETY: the caller has mapped them, and LCR ends as it was.
        unsafe {
            if self.read(lcr) != USUAL_LCR {
                return None;
            }
            // A DesignWare UART ignores a write to LCR while it is sending.
            let is_idle = || self.read(offsets::LSR as u8) & LSR::TRANSMITTER_EMPTY.bits() != 0;
            tsc::spin_until(DRAIN_MICROS, is_idle);
            self.write(lcr, USUAL_LCR | LCR::DLAB.bits());
            let divisor = u16::from_le_bytes([self.read(low), self.read(high)]);
            self.write(lcr, USUAL_LCR);
            (divisor != 0).then_some(divisor)
        }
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

/// A place to look for a port, and its clock if that is known.
#[derive(Clone, Copy)]
struct Candidate {
    location: Location,
    clock_hz: Option<u32>,
    /// Nothing says that a cable leads to it, unless firmware has used it.
    needs_firmware: bool,
}

impl Candidate {
    fn at(location: Location, acpi: Option<&Acpi>) -> Self {
        let firmwares = acpi.filter(|acpi| acpi.console == Some(location));
        let clock_hz = firmwares.and_then(|acpi| acpi.console_clock_hz);
        Self { location, clock_hz, needs_firmware: false }
    }

    /// As the scenario's console, whose clock the scenario may give.
    fn open_console(self, settings: &Hypervisor) -> Result<Uart, Error> {
        Self { clock_hz: settings.console_clock.or(self.clock_hz), ..self }
            .open(settings.console_baud)
    }

    fn open(self, baud: u32) -> Result<Uart, Error> {
        let (location, mut registers) = (self.location, UartRegisters(self.location));
        let mut firmwares = None;
        if let Location::Mmio { address, stride } = location {
            let (start, size) = (HostPhys::new(address), location.window().size);
            if !address.is_multiple_of(stride.into()) || !paging::map_device(start, size) {
                return Err(Error::Absent(location));
            }
            // SAFETY: they have just been mapped.
            firmwares = unsafe { registers.firmwares_divisor() };
        }
        if self.needs_firmware && firmwares.is_none() {
            return Err(Error::Absent(location));
        }
        let divisor = match Speed::of(location, self.clock_hz, firmwares) {
            Speed::Kept(divisor) => divisor,
            Speed::FromClock(clock_hz) => {
                serial::divisor(clock_hz, baud).ok_or(Error::Baud { clock_hz, baud })?
            }
        };
        // The driver takes no divisor, and only a clock that divides evenly. These two make ours.
        let frequency = u32::from(divisor) * serial::TICKS_PER_BIT;
        let config = Config { frequency, baud_rate: BaudRate::from_integer(1), ..Config::DEFAULT };
        // SAFETY: the scenario or firmware says that a serial port is there, and `init` checks.
        let mut uart = unsafe { Uart16550::new_with_backend(registers) };
        uart.init(config).map_err(|_| Error::Absent(location))?;
        Ok(uart)
    }
}

pub fn open_debugger(port: u16, settings: &Hypervisor) -> Result<Uart, Error> {
    Candidate::at(Location::Port(port), None).open(settings.console_baud)
}

/// The port that the scenario chooses for the console, if it wants one and the board has one.
pub fn open_console(settings: &Hypervisor, acpi: &Acpi) -> Result<Option<Uart>, Error> {
    let stride = settings.console_stride.unwrap_or(1);
    let candidate = match settings.console {
        Console::None => return Ok(None),
        Console::Auto => return Ok(open_any(Some(acpi), settings)),
        Console::Port(port) => Candidate::at(Location::Port(port), Some(acpi)),
        Console::Mmio(address) => Candidate::at(Location::Mmio { address, stride }, Some(acpi)),
        Console::Pci(function) => {
            wake(function);
            on_pci(function, settings, true).ok_or(Error::NoBar(function))?
        }
    };
    candidate.open_console(settings).map(Some)
}

/// The first port that answers, beginning with firmware's own console. Termination may call this,
/// so it does not use the heap.
pub fn open_any(acpi: Option<&Acpi>, settings: &Hypervisor) -> Option<Uart> {
    let debugger = settings.gdb.as_ref().map(|gdb| Location::Port(gdb.port));
    let open = |candidate: Candidate| {
        (Some(candidate.location) != debugger).then(|| candidate.open_console(settings).ok())?
    };
    let mut fixed = acpi.and_then(|acpi| acpi.console).into_iter().chain(Location::LEGACY);
    fixed.find_map(|location| open(Candidate::at(location, acpi))).or_else(|| {
        let next = |last: &_| serial_functions().filter(|function| function > last).min();
        let mut in_order = core::iter::successors(serial_functions().min(), next);
        in_order.find_map(|(_, function)| open(on_pci(function, settings, false)?))
    })
}

fn kind_of(Bdf(function): Bdf) -> Option<PciPort> {
    let [vendor, device, class] = [pci::VENDOR, pci::VENDOR + 2, PCI_CLASS]
        .map(|at| PCI.read(function, at, Width::Word) as u16);
    PciPort::of(function, vendor, device, class)
}

fn serial_functions() -> impl Iterator<Item = (PciPort, Bdf)> {
    let is_present = |&first: &u16| PCI.read(first, PCI_CLASS, Width::Word) != u16::MAX.into();
    let functions =
        (0..=u16::MAX).step_by(8).filter(is_present).flat_map(|first| first..=first + 7);
    functions.map(Bdf).filter_map(|function| Some((kind_of(function)?, function)))
}

/// Takes a function out of D3, where firmware leaves a SoC's UARTs that it does not use.
fn wake(Bdf(function): Bdf) {
    const POWER_CONTROL: u16 = 4;
    const POWER_STATE: u32 = 0b11;
    const RECOVERY_MICROS: u64 = 10_000;
    const MOST_CAPABILITIES: usize = 48;
    let pointer =
        |at: u16| Some(PCI.read(function, at, Width::Byte) as u16 & !0b11).filter(|&at| at != 0);
    let mut list = core::iter::successors(pointer(pci::CAPABILITIES), |&at| pointer(at + 1))
        .take(MOST_CAPABILITIES);
    let is_power =
        |&at: &u16| PCI.read(function, at, Width::Byte) == pci::capability::POWER_MANAGEMENT.into();
    let Some(control) = list.find(is_power).map(|at| at + POWER_CONTROL) else { return };
    let state = PCI.read(function, control, Width::Word);
    if state & POWER_STATE != 0 {
        // Waking may reset it.
        let bars = [0, 1].map(|index| (bar(index), PCI.read(function, bar(index), Width::Dword)));
        PCI.write(function, control, Width::Word, state & !POWER_STATE);
        tsc::delay(RECOVERY_MICROS);
        bars.into_iter().for_each(|(at, value)| PCI.write(function, at, Width::Dword, value));
    }
}

/// Where the function's port is. Firmware may have left its decoding off. `is_named` says that the
/// scenario asks for this one.
fn on_pci(function: Bdf, settings: &Hypervisor, is_named: bool) -> Option<Candidate> {
    let kind = kind_of(function).unwrap_or(PciPort::Card);
    let stride = settings.console_stride.unwrap_or(if kind.is_in_soc() { 4 } else { 1 });
    let [low, high] = [0, 1].map(|index| PCI.read(function.0, bar(index), Width::Dword));
    let location = Location::from_bars(low, high, stride)?;
    let decode = match location {
        Location::Port(_) => Command::PORTS,
        Location::Mmio { .. } => Command::MEMORY,
    };
    let command = PCI.read(function.0, COMMAND, Width::Word);
    PCI.write(function.0, COMMAND, Width::Word, command | decode.bits());
    let clock_hz = match (kind, location) {
        (PciPort::Lpss { base_hz }, Location::Mmio { address, .. }) => {
            Some(lpss_clock(address, base_hz, is_named)?)
        }
        (PciPort::Pse, _) => Some(PciPort::PSE_CLOCK_HZ),
        _ => None,
    };
    Some(Candidate { location, clock_hz, needs_firmware: kind.is_in_soc() && !is_named })
}

/// The clock of the LPSS UART at `address`, which `may_start` if it does not run.
fn lpss_clock(address: u64, base_hz: u32, may_start: bool) -> Option<u32> {
    if !paging::map_device(HostPhys::new(address), lpss::RESETS + 4) {
        return None;
    }
    // SAFETY: the registers are mapped, and govern only this port.
    let read = |offset| unsafe { io::read(Space::Mmio, address + offset, Width::Dword) } as u32;
    let clock = || lpss::clock_hz(base_hz, read(lpss::CLOCKS), read(lpss::RESETS));
    if may_start && clock().is_none() {
        for (offset, value) in lpss::START {
            // SAFETY: likewise.
            unsafe { io::write(Space::Mmio, address + offset, Width::Dword, value.into()) };
        }
    }
    clock()
}
