//! Silences and resets physical functions (PCI Express Base Specification 5.0, section 6.6).

use alloc::vec::Vec;

use bulkhead_devices::Width;
use bulkhead_devices::pci::registers::{self, bridge, capability};
use bulkhead_devices::pci::{BarKind, Command, MsiCapability, Msix};
use bulkhead_hal::Host;
use bulkhead_scenario::{Bdf, ResetMethod};

use crate::physical::{Physical, PhysicalBar, Setting};

/// Offsets and bits in the PCI Express capability.
pub mod express {
    pub const DEVICE_CAPABILITIES: u16 = 4;
    pub const FLR_CAPABLE: u32 = 1 << 28;
    pub const DEVICE_CONTROL: u16 = 8;
    pub const MAX_PAYLOAD: u32 = 0b111 << 5;
    pub const PHANTOM_FUNCTIONS: u32 = 1 << 9;
    pub const INITIATE_FLR: u32 = 1 << 15;
}

/// Offsets and bits in the power management capability.
pub mod power {
    pub const SIZE: u16 = 8;
    pub const CONTROL: u16 = 4;
    pub const D3: u32 = 0b11;
    pub const NO_SOFT_RESET: u32 = 1 << 3;
}

/// Offsets and bits in the advanced features capability.
pub mod advanced {
    pub const SIZE: u16 = 6;
    pub const FEATURES: u16 = 3;
    pub const FLR_CAPABLE: u32 = 1 << 1;
    pub const CONTROL: u16 = 4;
    pub const INITIATE_FLR: u32 = 1 << 0;
}

/// For requests in flight to finish, and for a function to stay in D3 or its bus in reset.
const HOLD_MS: u64 = 10;
const RECOVERY_MS: u64 = 100;
/// After that, a function that does not answer is asked each millisecond, this many times.
const MOST_POLLS: u32 = 1000;

/// Each has the offset of its capability, or the address of its bridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// A function-level reset (FLR), through the PCI Express capability.
    Flr(u16),
    /// The same, through conventional PCI's advanced features.
    AfFlr(u16),
    SecondaryBus(Bdf),
    D3Hot(u16),
}

impl Physical {
    /// The way to reset this function and no other: the one that is `wanted`, or else the most
    /// thorough that works.
    pub fn reset_method(&self, wanted: Option<ResetMethod>) -> Option<Method> {
        let bus = self.wiring.own_bridge.map(Method::SecondaryBus);
        match wanted {
            Some(ResetMethod::Flr) => self.flr(),
            Some(ResetMethod::Bus) => bus,
            Some(ResetMethod::D3) => self.d3_reset(),
            Some(ResetMethod::None) => None,
            None => (self.flr().filter(|_| !self.model.hangs_in_flr()))
                .or(bus.filter(|_| !self.model.is_lost_in_bus_reset()))
                .or_else(|| self.d3_reset()),
        }
    }

    fn flr(&self) -> Option<Method> {
        if let Some(at) = self.capability(capability::EXPRESS)
            && self.read(at + express::DEVICE_CAPABILITIES, Width::Dword) & express::FLR_CAPABLE
                != 0
        {
            return Some(Method::Flr(at));
        }
        let at = self.capability(capability::ADVANCED_FEATURES)?;
        let has_flr = self.read(at + advanced::FEATURES, Width::Byte) & advanced::FLR_CAPABLE != 0;
        has_flr.then_some(Method::AfFlr(at))
    }

    fn d3_reset(&self) -> Option<Method> {
        let at = self.capability(capability::POWER_MANAGEMENT)?;
        let keeps_state = self.read(at + power::CONTROL, Width::Word) & power::NO_SOFT_RESET != 0;
        (!keeps_state).then_some(Method::D3Hot(at))
    }

    /// Brings a function that firmware has left asleep to D0, and waits for it.
    pub fn wake(&self, host: &dyn Host) {
        let Some(at) = self.capability(capability::POWER_MANAGEMENT) else { return };
        if self.read(at + power::CONTROL, Width::Word) & power::D3 == 0 {
            return;
        }
        // Waking may reset it. The command register comes back last.
        let offsets = (registers::COMMAND..registers::HEADER_SIZE).step_by(4).rev();
        let header = Vec::from_iter(offsets.map(|at| (at, self.read(at, Width::Dword))));
        self.set_bits(at + power::CONTROL, power::D3, false);
        let awake = after(HOLD_MS, host);
        while host.now() < awake {
            host.relax();
        }
        for (offset, value) in header {
            if self.read(offset, Width::Dword) != value {
                self.write(offset, Width::Dword, value);
            }
        }
    }

    /// The sizes that firmware chose for resizable BARs.
    pub fn bar_sizes(&self) -> impl Iterator<Item = Setting> {
        self.extended_capability(registers::extended::RESIZABLE_BAR).into_iter().flat_map(|at| {
            let count = self.read(at + 8, Width::Word) as u16 >> 5 & 0b111;
            let controls = (1..=count).map(move |number| at + 8 * number);
            controls.map(|offset| Setting { offset, value: self.read(offset, Width::Word) })
        })
    }

    pub fn restore_settings(&self) {
        // A BAR must not be resized while it decodes, even to the same size.
        for &Setting { offset, value } in &self.kept {
            if self.read(offset, Width::Word) != value {
                self.write(offset, Width::Word, value);
            }
        }
    }

    pub fn write_bar(&self, bar: &PhysicalBar) {
        self.write(registers::bar(bar.index), Width::Dword, bar.address as u32);
        if bar.bar.kind == BarKind::Memory64 {
            self.write(registers::bar(bar.index + 1), Width::Dword, (bar.address >> 32) as u32);
        }
    }

    /// Ends all DMA and interrupts.
    pub fn silence(&self) {
        self.set_bits(registers::COMMAND, Command::BUS_MASTER.bits(), false);
        self.set_bits(registers::COMMAND, Command::INTX_DISABLE.bits(), true);
        if let Some(offset) = self.capability(capability::MSI) {
            self.set_bits(offset + 2, MsiCapability::ENABLE, false);
        }
        if let Some(offset) = self.capability(capability::MSIX) {
            self.set_bits(offset + 2, Msix::ENABLE, false);
        }
    }

    /// Makes the function decode where firmware put it, which it forgets in a reset.
    pub fn restore(&self, mut command: Command) {
        self.restore_settings();
        for bar in self.placed_bars() {
            self.write_bar(bar);
            // A function drops writes until its reset is over. If that ended just now, turning the
            // function on would make it decode from address 0.
            let half = |index| u64::from(self.read(registers::bar(index), Width::Dword));
            if (half(bar.index + 1) << 32 | half(bar.index)) & bar.bar.address_mask() != bar.address
            {
                return;
            }
            command |= bar.bar.enable();
        }
        // Likewise, it may have dropped its ACS controls and taken its BARs.
        self.restore_settings();
        // A legacy disk controller decodes ports that no BAR describes.
        self.set_command(command | self.command() & Command::PORTS);
    }

    /// Called twice, to begin the reset and to end it.
    fn drive_reset(&self, method: Method, begin: bool) {
        match method {
            Method::Flr(at) if !begin => {
                self.set_bits(at + express::DEVICE_CONTROL, express::INITIATE_FLR, true);
            }
            Method::AfFlr(at) if !begin => {
                self.write(at + advanced::CONTROL, Width::Byte, advanced::INITIATE_FLR);
            }
            Method::SecondaryBus(at) => {
                let control = self.hardware.read_config(at.0, bridge::CONTROL, Width::Word);
                let control = control & !bridge::SECONDARY_RESET;
                let control = control | (u32::from(begin) * bridge::SECONDARY_RESET);
                self.hardware.write_config(at.0, bridge::CONTROL, Width::Word, control);
            }
            Method::D3Hot(at) => self.set_bits(at + power::CONTROL, power::D3, begin),
            Method::Flr(_) | Method::AfFlr(_) => {}
        }
    }
}

/// A function that is being reset.
struct Resetting {
    function: &'static Physical,
    method: Method,
    /// The offset of its device control register, and the value before the reset.
    device_control: Option<(u16, u32)>,
    steps: u32,
    /// When the next step is due.
    due: u64,
}

impl Resetting {
    /// Takes a step, and gives the milliseconds until the next, if there is one.
    fn step(&mut self) -> Option<u64> {
        let function = self.function;
        self.steps += 1;
        if self.steps == 1 {
            function.drive_reset(self.method, false);
            return Some(RECOVERY_MS);
        }
        if self.steps <= MOST_POLLS && function.read(registers::COMMAND, Width::Dword) == u32::MAX {
            return Some(1);
        }
        // The payload size has to match that of the port above.
        if let Some((offset, value)) = self.device_control {
            function.write(offset, Width::Word, value & !express::INITIATE_FLR);
        }
        function.restore(Command::INTX_DISABLE);
        None
    }
}

/// The resets of some functions, whose waits overlap. It leaves them silent.
#[derive(Default)]
pub struct Reset {
    unfinished: Vec<Resetting>,
}

impl Reset {
    pub fn begin(&mut self, function: &'static Physical, method: Option<Method>, host: &dyn Host) {
        function.silence();
        let Some(method) = method else { return };
        let at = function.capability(capability::EXPRESS).map(|at| at + express::DEVICE_CONTROL);
        let device_control = at.map(|at| (at, function.read(at, Width::Word)));
        function.drive_reset(method, true);
        let due = after(HOLD_MS, host);
        self.unfinished.push(Resetting { function, method, device_control, steps: 0, due });
    }

    pub fn is_over(&self) -> bool {
        self.unfinished.is_empty()
    }

    /// Takes the one step that has been due for longest, if any is, and says whether all are over.
    pub fn advance(&mut self, host: &dyn Host) -> bool {
        let earliest = self.unfinished.iter_mut().enumerate().min_by_key(|(_, it)| it.due);
        if let Some((index, resetting)) = earliest.filter(|(_, it)| it.due <= host.now()) {
            match resetting.step() {
                Some(milliseconds) => resetting.due = after(milliseconds, host),
                None => drop(self.unfinished.swap_remove(index)),
            }
        }
        self.is_over()
    }
}

fn after(milliseconds: u64, host: &dyn Host) -> u64 {
    host.now() + milliseconds * host.ticks_per_second() / 1000
}
