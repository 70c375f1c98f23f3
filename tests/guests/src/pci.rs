//! Functions on PCI bus 0, through the configuration ports.

use core::sync::atomic::AtomicU32;

use crate::apic;
use crate::cpu::{inl, outl, outw, peek, poke};

pub const ECAM: u64 = 0xe000_0000;

pub const COMMAND: u8 = 0x04;
pub const MEMORY: u16 = 1 << 1;
pub const BUS_MASTER: u16 = 1 << 2;
pub const INTERRUPT_LINE: u8 = 0x3c;

pub const MSI: u8 = 0x05;
pub const EXPRESS: u8 = 0x10;
pub const MSIX: u8 = 0x11;

/// Function 0 of a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Function(pub u8);

impl Function {
    pub fn find(vendor: u16, device: u16) -> Option<Self> {
        let id = u32::from(device) << 16 | u32::from(vendor);
        (0..32).map(Self).find(|function| function.read(0) == id)
    }

    pub fn in_ecam(self) -> u64 {
        ECAM + (u64::from(self.0) << 15)
    }

    /// Gives the data port.
    fn select(self, offset: u8) -> u16 {
        outl(0xcf8, 1 << 31 | u32::from(self.0) << 11 | u32::from(offset & !3));
        0xcfc + u16::from(offset & 3)
    }

    pub fn read(self, offset: u8) -> u32 {
        inl(self.select(offset))
    }

    pub fn write(self, offset: u8, value: u32) {
        outl(self.select(offset), value);
    }

    pub fn write_word(self, offset: u8, value: u16) {
        outw(self.select(offset), value);
    }

    /// The address in a BAR.
    pub fn bar(self, index: u8) -> u64 {
        let half = |index: u8| u64::from(self.read(0x10 + 4 * index));
        match half(index) {
            low if low & 0b001 != 0 => low & !0b11,
            low if low & 0b100 != 0 => half(index + 1) << 32 | low & !0xf,
            low => low & !0xf,
        }
    }

    /// The offset of a capability that the function must have.
    pub fn capability(self, id: u8) -> u8 {
        let next = |&offset: &u8| Some((self.read(offset) >> 8) as u8).filter(|&next| next != 0);
        let mut offsets = core::iter::successors(Some(self.read(0x34) as u8), next);
        (offsets.find(|&offset| self.read(offset) as u8 == id)).expect("the capability")
    }

    /// Sends the function's 64-bit MSI to the calling CPU.
    pub fn route_msi(self, vector: u8) {
        let msi = self.capability(MSI);
        self.write(msi + 4, message_address());
        self.write(msi + 12, vector.into());
        self.write_word(msi + 2, 1);
        self.write_word(COMMAND, MEMORY | BUS_MASTER);
    }

    /// The address of an entry of the MSI-X table.
    pub fn msix_entry(self, entry: u16) -> u64 {
        let table = self.read(self.capability(MSIX) + 4);
        self.bar(table as u8 & 7) + u64::from(table & !7) + 16 * u64::from(entry)
    }

    /// Sends an entry of the MSI-X table to the calling CPU.
    pub fn route_msix(self, entry: u16, vector: u8) {
        let dwords = [message_address(), 0, vector.into(), 0];
        for (address, dword) in (self.msix_entry(entry)..).step_by(4).zip(dwords) {
            poke(address, dword);
        }
        self.write_word(self.capability(MSIX) + 2, 1 << 15);
        self.write_word(COMMAND, MEMORY | BUS_MASTER);
    }
}

fn message_address() -> u32 {
    apic::BASE as u32 | apic::id() << 12
}

/// The VM's first region of shared memory.
pub struct SharedMemory {
    pub function: Function,
    registers: u64,
    pub address: u64,
}

impl SharedMemory {
    pub fn find() -> Option<Self> {
        Function::find(0x1af4, 0x1110).map(|function| Self {
            function,
            registers: function.bar(0),
            address: function.bar(2),
        })
    }

    /// This VM's place in the region's list of peers.
    pub fn id(&self) -> u16 {
        peek::<u32>(self.registers + 8) as u16
    }

    /// Raises an entry of a peer's MSI-X table.
    pub fn ring(&self, peer: u16, entry: u16) {
        poke(self.registers + 12, u32::from(peer) << 16 | u32::from(entry));
    }

    pub fn word(&self, index: u64) -> &'static AtomicU32 {
        // SAFETY: the region is ordinary memory, which every peer uses through atomics.
        unsafe { AtomicU32::from_ptr((self.address + 4 * index) as *mut u32) }
    }
}
