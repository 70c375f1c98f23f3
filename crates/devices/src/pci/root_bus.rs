//! A PCI bus whose functions come and go, with the windows in which their BARs are placed.

use alloc::sync::Arc;
use core::ops::Range;

use spin::Mutex;

use super::registers::BAR_COUNT;
use super::{
    BarAllocator, BarKind, ConfigSpace, Identity, Inert, NoRoom, Occupied, PciBus, PciFunction,
};

const PLACEHOLDER: &str = "placeholder";
const FUNCTION_BITS: u16 = 0b111;

/// The first contents of a function's BAR registers. All zeros leave the choice to the bus.
pub type BarRegisters = [u32; BAR_COUNT];

pub struct RootBus {
    pub bus: PciBus,
    /// Nothing else, such as a device model, has functions on the bus that the guest sees.
    is_complete: bool,
    windows: BarAllocator,
    free: Mutex<BarAllocator>,
}

impl RootBus {
    pub fn new(ecam: Range<u64>, windows: BarAllocator, is_complete: bool) -> Self {
        Self { bus: PciBus::new(ecam), is_complete, free: Mutex::new(windows.clone()), windows }
    }

    pub fn check_free(&self, slot: u16) -> Result<(), Occupied> {
        match self.bus.function(slot) {
            Some(occupant) => Err(Occupied(occupant.kind())),
            None => Ok(()),
        }
    }

    /// Adds a function, in place of a placeholder if there is one.
    pub fn plug(&self, slot: u16, function: Arc<dyn PciFunction>) -> Result<(), Occupied> {
        if self.check_free(slot) == Err(Occupied(PLACEHOLDER)) {
            self.bus.remove(slot);
        }
        self.bus.add(slot, function)
    }

    pub fn unplug(&self, slot: u16) {
        self.bus.remove(slot);
        self.add_placeholders();
    }

    /// Gives every device a function 0, because systems look for its others only if it has one.
    pub fn add_placeholders(&self) {
        if !self.is_complete {
            return;
        }
        for (slot, _) in self.bus.functions().filter(|(slot, _)| slot & FUNCTION_BITS != 0) {
            let identity = Identity { vendor: 0x1b36, class: 0xff_00_00, ..Identity::default() };
            let placeholder = Inert { kind: PLACEHOLDER, config: ConfigSpace::new(identity) };
            // Most devices have a function 0 already.
            _ = self.bus.add(slot & !FUNCTION_BITS, Arc::new(placeholder));
        }
    }

    pub fn place_bars(
        &self,
        config: &mut ConfigSpace,
        registers: BarRegisters,
    ) -> Result<(), NoRoom> {
        if registers == BarRegisters::default() {
            return self.free.lock().assign(config);
        }
        for (index, bar) in config.bars() {
            let upper = match bar.kind {
                BarKind::Memory64 => registers.get(index + 1).copied().unwrap_or(0),
                _ => 0,
            };
            config.place_bar(index, u64::from(upper) << 32 | u64::from(registers[index]));
        }
        Ok(())
    }

    /// Makes the whole of the windows free again, once the bus is empty.
    pub fn free_windows(&self) {
        *self.free.lock() = self.windows.clone();
    }
}
