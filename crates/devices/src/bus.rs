//! Routes each access to the device that claims it.
//!
//! A bus is filled through `&mut` and then shared, so a lookup takes no lock. Ports are found in
//! constant time and MMIO addresses by binary search.

use alloc::{boxed::Box, sync::Arc, vec::Vec};

use crate::{Board, Decode, Device, IoRange, Space, Width};

const PORT_COUNT: u64 = 0x1_0000;
const PORTS_PER_PAGE: usize = 256;
const PORT_PAGES: usize = PORT_COUNT as usize / PORTS_PER_PAGE;

/// For each port, its index in `Bus::ports`. An index past the end means that nobody claims it.
type PortPage = [u32; PORTS_PER_PAGE];

/// Why a device cannot join a bus.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BusError {
    #[error("the {kind} device at {window} overlaps the {other_kind} device at {other_window}")]
    Overlap { kind: &'static str, window: IoRange, other_kind: &'static str, other_window: IoRange },
    #[error("the {kind} device at {window} is empty or runs past the end of its address space")]
    BadWindow { kind: &'static str, window: IoRange },
}

struct Slot {
    window: IoRange,
    device: Arc<dyn Device>,
}

impl Slot {
    /// Whether the device takes this access, which starts in its window, in one piece.
    #[inline(always)]
    fn takes(&self, address: u64, width: Width) -> bool {
        let IoRange { base, size, decode, .. } = self.window;
        width == Width::Byte
            || decode == Decode::Start
            || (decode == Decode::Inside && width as u64 <= size - (address - base))
    }
}

/// The devices of one VM.
pub struct Bus {
    devices: Vec<Arc<dyn Device>>,
    ports: Vec<Slot>,
    port_pages: [Option<Box<PortPage>>; PORT_PAGES],
    /// Sorted by address.
    mmio: Vec<Slot>,
}

impl Default for Bus {
    fn default() -> Self {
        Self {
            devices: Vec::new(),
            ports: Vec::new(),
            port_pages: [const { None }; PORT_PAGES],
            mmio: Vec::new(),
        }
    }
}

impl Bus {
    /// Adds a device with all of its windows, or changes nothing.
    pub fn add(&mut self, device: Arc<dyn Device>) -> Result<(), BusError> {
        let (kind, windows) = (device.kind(), device.windows());
        for (index, &window) in windows.iter().enumerate() {
            let own = windows[..index].iter().map(|&earlier| (kind, earlier));
            check_window(kind, window, self.windows().chain(own))?;
        }
        for window in windows {
            self.insert(Slot { window, device: device.clone() });
        }
        self.devices.push(device);
        Ok(())
    }

    fn insert(&mut self, slot: Slot) {
        let IoRange { space, base, size, .. } = slot.window;
        match space {
            Space::Port => {
                for port in base as usize..(base + size) as usize {
                    let page = self.port_pages[port / PORTS_PER_PAGE]
                        .get_or_insert_with(|| Box::new([u32::MAX; PORTS_PER_PAGE]));
                    page[port % PORTS_PER_PAGE] = self.ports.len() as u32;
                }
                self.ports.push(slot);
            }
            Space::Mmio => {
                let index = self.mmio.partition_point(|other| other.window.base < base);
                self.mmio.insert(index, slot);
            }
        }
    }

    /// Every claimed window, with the kind of its device.
    pub fn windows(&self) -> impl Iterator<Item = (&'static str, IoRange)> {
        self.ports.iter().chain(&self.mmio).map(|slot| (slot.device.kind(), slot.window))
    }

    #[inline(always)]
    fn find(&self, space: Space, address: u64) -> Option<&Slot> {
        match space {
            Space::Port => {
                let page = self.port_pages.get(address as usize / PORTS_PER_PAGE)?.as_ref()?;
                self.ports.get(page[address as usize % PORTS_PER_PAGE] as usize)
            }
            Space::Mmio => {
                let after = self.mmio.partition_point(|slot| slot.window.base <= address);
                let slot = self.mmio.get(after.checked_sub(1)?)?;
                (address - slot.window.base < slot.window.size).then_some(slot)
            }
        }
    }

    /// Reads, or gives `None` if no device claims any byte. Unclaimed bytes of a hit are all ones.
    #[inline(always)]
    pub fn read(&self, board: &dyn Board, space: Space, address: u64, width: Width) -> Option<u64> {
        match self.find(space, address) {
            Some(slot) if slot.takes(address, width) => {
                Some(slot.device.read(board, address, width) & width.mask())
            }
            _ => self.read_bytes(board, space, address, width),
        }
    }

    /// Writes, and tells whether a device claimed any byte. Unclaimed bytes are dropped.
    #[inline(always)]
    pub fn write(
        &self,
        board: &dyn Board,
        space: Space,
        address: u64,
        width: Width,
        value: u64,
    ) -> bool {
        match self.find(space, address) {
            Some(slot) if slot.takes(address, width) => {
                slot.device.write(board, address, width, value & width.mask());
                true
            }
            _ => self.write_bytes(board, space, address, width, value),
        }
    }

    /// The claimed bytes of an access: the position of each in the value, its address and its device.
    fn claimed_bytes(
        &self,
        space: Space,
        start: u64,
        width: Width,
    ) -> impl Iterator<Item = (usize, u64, &dyn Device)> {
        (0..width.bytes()).filter_map(move |index| {
            let address = start.checked_add(index as u64)?;
            Some((index, address, &*self.find(space, address)?.device))
        })
    }

    #[cold]
    fn read_bytes(&self, board: &dyn Board, space: Space, start: u64, width: Width) -> Option<u64> {
        let mut bytes = None;
        for (index, address, device) in self.claimed_bytes(space, start, width) {
            bytes.get_or_insert(width.mask().to_le_bytes())[index] =
                device.read(board, address, Width::Byte) as u8;
        }
        bytes.map(u64::from_le_bytes)
    }

    #[cold]
    fn write_bytes(
        &self,
        board: &dyn Board,
        space: Space,
        start: u64,
        width: Width,
        value: u64,
    ) -> bool {
        let mut claimed = false;
        for (index, address, device) in self.claimed_bytes(space, start, width) {
            device.write(board, address, Width::Byte, value.to_le_bytes()[index].into());
            claimed = true;
        }
        claimed
    }

    /// Resets every device, in the order in which they were added.
    pub fn reset(&self, board: &dyn Board) {
        self.devices.iter().for_each(|device| device.reset(board));
    }

    /// Lets every device do what has become due.
    pub fn tick(&self, board: &dyn Board) {
        self.devices.iter().for_each(|device| device.tick(board));
    }
}

fn check_window(
    kind: &'static str,
    window: IoRange,
    mut others: impl Iterator<Item = (&'static str, IoRange)>,
) -> Result<(), BusError> {
    let limit = match window.space {
        Space::Port => PORT_COUNT,
        Space::Mmio => u64::MAX,
    };
    if window.size == 0 || window.base.checked_add(window.size).is_none_or(|end| end > limit) {
        return Err(BusError::BadWindow { kind, window });
    }
    others.find(|(_, other)| other.overlaps(window)).map_or(Ok(()), |(other_kind, other_window)| {
        Err(BusError::Overlap { kind, window, other_kind, other_window })
    })
}
