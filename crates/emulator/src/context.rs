//! The context of one emulated instruction: the CPU's mode, read once, and the way to retire it.
//!
//! Every instruction checks all its operands, then reads, then writes memory, and changes registers
//! last. So a fault or a [`Pending`](crate::Pending) access leaves nothing half done.

use core::ops::Range;

use x86_64::registers::{
    control::{Cr0Flags, Cr4Flags},
    debug::{BreakpointCondition, BreakpointSize, DebugAddressRegisterNumber, Dr6Flags, Dr7Value},
    rflags::RFlags,
};

use crate::{
    Machine, Paging,
    state::{CpuState, Exception, Register, SegmentRegister, SegmentRights},
    suspended::OperandCache,
};

/// The local and global enable bits of the four breakpoints in DR7.
pub(crate) const BREAKPOINTS_ENABLED: u64 = 0xff;

pub(crate) struct EmulationContext<'a, M> {
    pub machine: &'a mut M,
    pub paging: Paging,
    pub privilege: u8,
    /// 16, 32 or 64.
    pub bitness: u32,
    /// Written back only by [`EmulationContext::finish`].
    pub flags: RFlags,
    /// The debug traps that are due when the instruction ends.
    pub traps: Dr6Flags,
    pub dr7: Dr7Value,
    pub cache: OperandCache,
}

impl<'a, M: Machine> EmulationContext<'a, M> {
    pub fn new(machine: &'a mut M) -> Self {
        let cpu = machine.cpu();
        let paging = Paging::of(cpu);
        let flags = RFlags::from_bits_retain(cpu.get(Register::Rflags));
        Self {
            paging,
            privilege: cpu.privilege(),
            bitness: bitness(cpu, paging.is_long_mode()),
            flags,
            traps: single_step(flags),
            dr7: Dr7Value::from_bits_truncate(cpu.get(Register::Debug(7))),
            cache: OperandCache::default(),
            machine,
        }
    }

    pub fn cpu(&self) -> &M::Cpu {
        self.machine.cpu()
    }

    pub fn cpu_mut(&mut self) -> &mut M::Cpu {
        self.machine.cpu_mut()
    }

    /// Whether selectors name descriptors, as they do not in real and virtual-8086 mode.
    pub fn is_protected(&self) -> bool {
        self.paging.cr0.contains(Cr0Flags::PROTECTED_MODE_ENABLE)
            && !self.flags.contains(RFlags::VIRTUAL_8086_MODE)
    }

    /// Notes which of the guest's breakpoints with one of these conditions an access touches.
    pub fn watch(&mut self, start: u64, size: usize, conditions: &[BreakpointCondition]) {
        for number in (0..4).filter_map(DebugAddressRegisterNumber::new) {
            let enabled = self.dr7.bits() >> (2 * number.get()) & 0b11 != 0;
            if enabled && conditions.contains(&self.dr7.condition(number)) {
                let length = match self.dr7.size(number) {
                    BreakpointSize::Length1B => 1,
                    BreakpointSize::Length2B => 2,
                    BreakpointSize::Length4B => 4,
                    BreakpointSize::Length8B => 8,
                };
                let watched = self.cpu().get(Register::Debug(number.get())) & !(length - 1);
                if watched.wrapping_sub(start) < size as u64 || start.wrapping_sub(watched) < length
                {
                    self.traps |= Dr6Flags::trap(number);
                }
            }
        }
    }

    pub fn watch_ports(&mut self, ports: Range<u64>) {
        if self.paging.cr4.contains(Cr4Flags::DEBUGGING_EXTENSIONS) {
            let conditions = [BreakpointCondition::IoReadsWrites];
            self.watch(ports.start, ports.count(), &conditions);
        }
    }

    /// Commits the flags and gives the debug trap, if one is due.
    pub fn finish(&mut self) -> Result<(), Exception> {
        let flags = self.flags.bits();
        self.cpu_mut().set(Register::Rflags, flags);
        trap(self.traps)
    }

    /// Ends the instruction, with `rip` as the next one.
    pub fn finish_at(&mut self, rip: u64) -> Result<(), Exception> {
        let rip = self.wrap(rip);
        self.cpu_mut().set(Register::Rip, rip);
        self.flags -= RFlags::RESUME_FLAG;
        self.finish()
    }

    /// Outside 64-bit code, addresses wrap around at 4 GiB.
    pub fn wrap(&self, address: u64) -> u64 {
        wrap(address, self.bitness)
    }
}

/// Ends an instruction of `length` bytes whose work is done. The error is the single-step trap.
#[inline(always)]
pub fn retire(cpu: &mut impl CpuState, length: u8) -> Result<(), Exception> {
    let rip = cpu.get(Register::Rip);
    retire_from(cpu, rip, length)
}

#[inline(always)]
pub(crate) fn retire_from(cpu: &mut impl CpuState, rip: u64, length: u8) -> Result<(), Exception> {
    let mut next = rip.wrapping_add(length.into());
    if (rip as u32).checked_add(length.into()).is_none() {
        next = wrap_for(cpu, next);
    }
    cpu.set(Register::Rip, next);
    let flags = RFlags::from_bits_retain(cpu.get(Register::Rflags));
    if !flags.intersects(RFlags::RESUME_FLAG | RFlags::TRAP_FLAG) {
        return Ok(());
    }
    core::hint::cold_path();
    cpu.set(Register::Rflags, (flags - RFlags::RESUME_FLAG).bits());
    trap(single_step(flags))
}

/// The default operand size of the code segment: 16, 32 or 64.
#[inline]
pub(crate) fn bitness(cpu: &(impl CpuState + ?Sized), long_mode: bool) -> u32 {
    let rights = cpu.segment_rights(SegmentRegister::Cs);
    if long_mode && rights.contains(SegmentRights::LONG) {
        64
    } else if rights.contains(SegmentRights::DEFAULT_32) {
        32
    } else {
        16
    }
}

#[inline]
pub(crate) fn wrap(address: u64, bitness: u32) -> u64 {
    match bitness {
        64 => address,
        _ => (address as u32).into(),
    }
}

#[cold]
fn wrap_for(cpu: &impl CpuState, rip: u64) -> u64 {
    wrap(rip, bitness(cpu, Paging::of(cpu).is_long_mode()))
}

#[inline]
fn single_step(flags: RFlags) -> Dr6Flags {
    if flags.contains(RFlags::TRAP_FLAG) { Dr6Flags::STEP } else { Dr6Flags::empty() }
}

#[inline]
fn trap(causes: Dr6Flags) -> Result<(), Exception> {
    if causes.is_empty() { Ok(()) } else { Err(Exception::debug(causes.bits())) }
}
