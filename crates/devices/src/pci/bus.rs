//! Routes configuration accesses, by ports and by ECAM, and accesses to BARs wherever they are now.
//!
//! Ask this bus after the static one has missed. It in turn misses what belongs to none of its
//! functions, so that a device model may own the others.

use alloc::{sync::Arc, vec, vec::Vec};
use core::ops::Range;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use spin::RwLock;

use super::PciFunction;
use super::registers::{self, ADDRESS_ENABLE, ADDRESS_PORT, DATA_PORT, ECAM_SHIFT, EXTENDED_SIZE};
use crate::{Board, Decode, Device, IoRange, Space, Width};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the slot already holds a {0} device")]
pub struct Occupied(pub &'static str);

/// The register at port 0xCF8, which answers only dwords.
#[derive(Default)]
struct AddressPort(AtomicU32);

impl Device for AddressPort {
    fn kind(&self) -> &'static str {
        "pci"
    }

    fn windows(&self) -> Vec<IoRange> {
        vec![IoRange::ports(ADDRESS_PORT, 1).decoding(Decode::Start)]
    }

    fn read(&self, _board: &dyn Board, _address: u64, width: Width) -> u64 {
        match width {
            Width::Dword => self.0.load(Relaxed).into(),
            _ => u64::MAX,
        }
    }

    fn write(&self, _board: &dyn Board, _address: u64, width: Width, value: u64) {
        const IMPLEMENTED: u32 = ADDRESS_ENABLE | 0x0fff_fffc;
        if width == Width::Dword {
            self.0.store(value as u32 & IMPLEMENTED, Relaxed);
        }
    }
}

/// The PCI functions of one VM.
pub struct PciBus {
    ecam: Range<u64>,
    address_port: Arc<AddressPort>,
    /// Sorted by address. No function is called to do work while this is locked.
    functions: RwLock<Vec<(u16, Arc<dyn PciFunction>)>>,
}

impl PciBus {
    /// An empty bus. `ecam` starts with bus 0, and may be empty.
    pub fn new(ecam: Range<u64>) -> Self {
        Self { ecam, address_port: Arc::default(), functions: RwLock::default() }
    }

    /// Port 0xCF8. A static bus that has the reset register at 0xCF9 must have this too, or it
    /// would take one byte of every address for a reset request.
    pub fn address_port(&self) -> Arc<dyn Device> {
        self.address_port.clone()
    }

    pub fn add(&self, address: u16, function: Arc<dyn PciFunction>) -> Result<(), Occupied> {
        let mut functions = self.functions.write();
        match functions.binary_search_by_key(&address, |entry| entry.0) {
            Ok(index) => return Err(Occupied(functions[index].1.kind())),
            Err(index) => functions.insert(index, (address, function)),
        }
        Ok(())
    }

    pub fn remove(&self, address: u16) {
        self.functions.write().retain(|entry| entry.0 != address);
    }

    /// The first function at `address` or beyond.
    fn next(&self, address: u16) -> Option<(u16, Arc<dyn PciFunction>)> {
        let functions = self.functions.read();
        let index = functions.partition_point(|entry| entry.0 < address);
        functions.get(index).cloned()
    }

    pub fn function(&self, address: u16) -> Option<Arc<dyn PciFunction>> {
        let (found, function) = self.next(address)?;
        (found == address).then_some(function)
    }

    /// Every function, by rising address.
    pub fn functions(&self) -> impl Iterator<Item = (u16, Arc<dyn PciFunction>)> {
        core::iter::successors(self.next(0), |entry| self.next(entry.0.checked_add(1)?))
    }

    /// Reads, or gives `None` if nothing here claims the access.
    pub fn read(&self, board: &dyn Board, space: Space, address: u64, width: Width) -> Option<u64> {
        let value = if (space, address) == (Space::Port, ADDRESS_PORT.into()) {
            self.address_port.read(board, address, width)
        } else if let Some((function, offset)) = self.register_at(space, address) {
            self.read_config(board, function, offset, width)?.into()
        } else {
            let (function, bar, offset) = self.bar_at(space, address, width)?;
            let msix = function.msix().and_then(|msix| {
                (msix.read_table(bar, offset, width))
                    .or_else(|| msix.read_pending(bar, offset, width))
            });
            msix.unwrap_or_else(|| function.read_bar(board, bar, offset, width))
        };
        Some(value & width.mask())
    }

    /// Writes, and tells whether the access is fully handled. It is not for a new value of port 0xCF8,
    /// of which a device model keeps its own copy.
    pub fn write(
        &self,
        board: &dyn Board,
        space: Space,
        address: u64,
        width: Width,
        value: u64,
    ) -> bool {
        let value = value & width.mask();
        if (space, address) == (Space::Port, ADDRESS_PORT.into()) {
            self.address_port.write(board, address, width, value);
            return width != Width::Dword;
        }
        if let Some((function, offset)) = self.register_at(space, address) {
            return self.write_config(board, function, offset, width, value as u32);
        }
        let Some((function, bar, offset)) = self.bar_at(space, address, width) else {
            return false;
        };
        match function.msix() {
            Some(msix) if msix.write_table(bar, offset, width, value).is_some() => {
                msix.flush(function.config(), board);
            }
            _ => function.write_bar(board, bar, offset, width, value),
        }
        true
    }

    /// Reads a function's register, or gives `None` if there is no such function.
    pub fn read_config(
        &self,
        board: &dyn Board,
        address: u16,
        offset: u16,
        width: Width,
    ) -> Option<u32> {
        let function = self.function(address)?;
        if !is_register(offset, width) {
            return Some(width.mask() as u32);
        }
        let mut value = function.read_config(board, offset, width);
        let has_sibling = || (self.next(address | 1)).is_some_and(|next| next.0 <= address | 7);
        if (offset..offset + width as u16).contains(&registers::HEADER_TYPE) && has_sibling() {
            value |= registers::MULTI_FUNCTION << (8 * (registers::HEADER_TYPE - offset));
        }
        Some(value)
    }

    /// Writes a function's register, and tells whether there is such a function.
    pub fn write_config(
        &self,
        board: &dyn Board,
        address: u16,
        offset: u16,
        width: Width,
        value: u32,
    ) -> bool {
        let Some(function) = self.function(address) else {
            return false;
        };
        if is_register(offset, width) {
            function.write_config(board, offset, width, value);
            if let Some(msix) = function.msix() {
                msix.flush(function.config(), board);
            }
        }
        true
    }

    /// The function and offset that an access to the data port or to ECAM names.
    pub fn register_at(&self, space: Space, address: u64) -> Option<(u16, u16)> {
        match space {
            Space::Port => {
                let byte = address.checked_sub(DATA_PORT.into()).filter(|&n| n < 4)?;
                let latch = self.address_port.0.load(Relaxed);
                // Bits 27:24 extend the offset, as on AMD's chipsets.
                let offset = latch >> 16 & 0xf00 | latch & 0xfc | byte as u32;
                (latch & ADDRESS_ENABLE != 0).then_some(((latch >> 8) as u16, offset as u16))
            }
            Space::Mmio => self.ecam.contains(&address).then(|| {
                let offset = address - self.ecam.start;
                ((offset >> ECAM_SHIFT) as u16, offset as u16 % EXTENDED_SIZE)
            }),
        }
    }

    /// The function, BAR and offset that hold the whole of an access.
    fn bar_at(
        &self,
        space: Space,
        address: u64,
        width: Width,
    ) -> Option<(Arc<dyn PciFunction>, usize, u64)> {
        let end = address.checked_add(width as u64)?;
        self.functions.read().iter().find_map(|(_, function)| {
            let config = function.config();
            let mut bars = config.bars().filter(|(_, bar)| bar.space() == space);
            bars.find_map(|(index, _)| {
                let range = config.decoded(index)?;
                (range.start <= address && end <= range.end)
                    .then(|| (function.clone(), index, address - range.start))
            })
        })
    }

    pub fn reset(&self, board: &dyn Board) {
        self.reset_address_port();
        self.functions().for_each(|(_, function)| reset_function(&*function, board));
    }

    /// With [`reset_function`] for each function, this does what [`reset`](Self::reset) does.
    pub fn reset_address_port(&self) {
        self.address_port.0.store(0, Relaxed);
    }

    pub fn tick(&self, board: &dyn Board) {
        self.functions().for_each(|entry| entry.1.tick(board));
    }
}

/// Puts a function, its configuration space and its MSI-X table in their states at power-on.
pub fn reset_function(function: &dyn PciFunction, board: &dyn Board) {
    function.config().reset();
    if let Some(msix) = function.msix() {
        msix.reset();
    }
    function.reset(board);
}

/// One configuration transaction carries at most one aligned dword.
fn is_register(offset: u16, width: Width) -> bool {
    offset < EXTENDED_SIZE && offset % 4 + width as u16 <= 4
}
