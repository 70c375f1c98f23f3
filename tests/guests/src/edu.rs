//! QEMU's teaching device, `edu`: a few registers, an interrupt and a DMA engine.

use crate::cpu::peek;
use crate::pci::Function;

pub const IDENTITY: u64 = 0x00;
pub const INVERTER: u64 = 0x04;
pub const RAISED: u64 = 0x24;
pub const RAISE: u64 = 0x60;
pub const ACKNOWLEDGE: u64 = 0x64;
pub const DMA_SOURCE: u64 = 0x80;
pub const DMA_DESTINATION: u64 = 0x88;
pub const DMA_COUNT: u64 = 0x90;
pub const DMA_COMMAND: u64 = 0x98;
pub const DMA_BUFFER: u64 = 0x4_0000;

/// The low byte of [`IDENTITY`].
pub const SIGNATURE: u8 = 0xed;

pub fn find() -> Option<Function> {
    Function::find(0x1234, 0x11e8)
}

/// Whether its registers are at this address.
pub fn answers(address: u64) -> bool {
    peek::<u32>(address + IDENTITY) as u8 == SIGNATURE
}
