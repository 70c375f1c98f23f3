//! The machine around the emulated CPU, and the ways in which an instruction can stop short.

use crate::{
    Ram, Suspended,
    state::{CpuState, Exception},
};

/// The most bytes that an instruction may have.
pub(crate) const MAX_LENGTH: usize = 15;

/// A device has yet to answer.
///
/// The emulator suspends the instruction, having changed no register and no operand in RAM since
/// the last [`Machine::next_iteration`]. Resumed, it repeats the same accesses, at most eight, in
/// the same order. The machine answers those that had completed without reaching their devices again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pending;

/// All that an instruction can reach.
///
/// A device access has 1, 2, 4 or 8 bytes and stays within a page. Beyond that size, the bits of a
/// value read are ignored and those of a value written are zero.
pub trait Machine: Ram {
    type Cpu: CpuState;

    fn cpu(&self) -> &Self::Cpu;
    fn cpu_mut(&mut self) -> &mut Self::Cpu;

    /// Reads where there is no RAM.
    fn read_mmio(&mut self, address: u64, size: u8) -> Result<u64, Pending>;
    /// Writes where there is no writable RAM.
    fn write_mmio(&mut self, address: u64, size: u8, value: u64) -> Result<(), Pending>;
    fn read_port(&mut self, port: u16, size: u8) -> Result<u64, Pending>;
    fn write_port(&mut self, port: u16, size: u8, value: u64) -> Result<(), Pending>;

    /// Keeps an instruction that is about to give [`Stop::Pending`], to resume it later.
    fn suspend(&mut self, instruction: Suspended);

    /// An iteration of a REP instruction is over, and its accesses will never be repeated.
    /// Answering `false` returns to the guest before the next one.
    fn next_iteration(&mut self) -> bool;

    fn read_cr8(&self) -> u64;
    /// Checks and writes CR0, CR2, CR3, CR4 or CR8. The privilege level has been checked.
    fn write_control(&mut self, number: u8, value: u64) -> Result<(), Exception>;
}

/// Why the guest cannot simply go on to its next instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// To be delivered with the registers as they are: a fault before the instruction, or a debug
    /// trap after it.
    Exception(Exception),
    /// See [`Pending`].
    Pending,
    Unsupported(Unsupported),
}

/// Something that a real PC would do and the emulator does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unsupported {
    #[error("cannot emulate the instruction {:02x?}", &bytes[..usize::from(*length)])]
    Instruction { bytes: [u8; MAX_LENGTH], length: u8 },
    #[error("ran code at {0:#x}, where there is no RAM")]
    CodeOutsideRam(u64),
    #[error(
        "keeps a descriptor table, or a task's state or stack, at {0:#x}, where there is no writable RAM"
    )]
    TableOutsideRam(u64),
}

impl From<Exception> for Stop {
    fn from(exception: Exception) -> Self {
        Self::Exception(exception)
    }
}

impl From<Pending> for Stop {
    fn from(_: Pending) -> Self {
        Self::Pending
    }
}

impl From<Unsupported> for Stop {
    fn from(unsupported: Unsupported) -> Self {
        Self::Unsupported(unsupported)
    }
}
