//! The integer operands of a decoded instruction.

use iced_x86::{Instruction, OpKind, Register as Name};

use crate::{
    Machine, Pending, Stop,
    alu::mask,
    context::EmulationContext,
    memory::Place,
    paging::Access,
    state::{CpuState, Exception, SegmentRegister},
};

/// A general register, or part of one.
#[derive(Clone, Copy)]
pub(crate) struct Gpr {
    index: usize,
    pub size: usize,
    /// 8 for AH, CH, DH and BH.
    shift: u32,
}

impl Gpr {
    #[inline]
    pub fn new(index: usize, size: usize) -> Self {
        Self { index, size, shift: 0 }
    }

    /// Without a REX prefix, byte registers 4 to 7 are the second bytes of 0 to 3.
    #[inline]
    pub fn encoded(number: usize, size: usize, rex: bool) -> Self {
        if size == 1 && !rex && number >= 4 {
            Self { shift: 8, ..Self::new(number - 4, size) }
        } else {
            Self::new(number, size)
        }
    }

    pub fn named(name: Name) -> Self {
        if (Name::AH..=Name::BH).contains(&name) {
            Self::encoded(name.number(), 1, false)
        } else {
            Self::new(name.full_register().number(), name.size())
        }
    }

    #[inline]
    pub fn get(self, cpu: &impl CpuState) -> u64 {
        cpu.gpr(self.index) >> self.shift & mask(self.size)
    }

    /// Writing 32 bits clears the upper half; writing fewer keeps the other bits.
    #[inline(always)]
    pub fn set(self, cpu: &mut impl CpuState, value: u64) {
        let whole = match self.size {
            8 => value,
            4 => (value as u32).into(),
            size => {
                let kept = cpu.gpr(self.index) & !(mask(size) << self.shift);
                kept | (value & mask(size)) << self.shift
            }
        };
        cpu.set_gpr(self.index, whole);
    }
}

/// An operand that has passed every check for its use.
#[derive(Clone, Copy)]
pub(crate) enum Operand {
    Register(Gpr),
    Memory(Place),
    /// Sign-extended to 64 bits, where the instruction extends it at all.
    Immediate(u64),
}

impl Operand {
    pub fn size(self) -> usize {
        match self {
            Self::Register(register) => register.size,
            Self::Memory(place) => place.size,
            Self::Immediate(_) => size_of::<u64>(),
        }
    }
}

pub(crate) fn segment_register(name: Name) -> SegmentRegister {
    match name {
        Name::ES => SegmentRegister::Es,
        Name::CS => SegmentRegister::Cs,
        Name::SS => SegmentRegister::Ss,
        Name::FS => SegmentRegister::Fs,
        Name::GS => SegmentRegister::Gs,
        _ => SegmentRegister::Ds,
    }
}

/// The number of the operand that is in memory, in an instruction other than a string one.
pub(crate) fn memory_operand(instruction: &Instruction) -> Option<u32> {
    (0..instruction.op_count()).find(|&index| instruction.op_kind(index) == OpKind::Memory)
}

impl<M: Machine> EmulationContext<'_, M> {
    /// Operand `index`, which is in memory, an immediate, a general register or a selector.
    pub fn operand(
        &mut self,
        instruction: &Instruction,
        index: u32,
        access: Access,
    ) -> Result<Operand, Exception> {
        let name = instruction.op_register(index);
        Ok(match instruction.op_kind(index) {
            OpKind::Register if name.is_segment_register() => {
                Operand::Immediate(self.cpu().segment(segment_register(name)).selector.into())
            }
            OpKind::Register => Operand::Register(Gpr::named(name)),
            OpKind::Memory => Operand::Memory(self.locate_operand(instruction, 0, access)?),
            _ => Operand::Immediate(instruction.try_immediate(index).unwrap_or(0)),
        })
    }

    /// The memory operand's offset in its segment, `beyond` bytes further on.
    pub fn offset(&self, instruction: &Instruction, beyond: u64) -> u64 {
        // Moving the displacement makes the sum wrap at the instruction's address size.
        let mut moved = *instruction;
        moved.set_memory_displacement64(instruction.memory_displacement64().wrapping_add(beyond));
        let value = |name: Name, _, _| {
            if name.is_gpr() { Some(Gpr::named(name).get(self.cpu())) } else { Some(0) }
        };
        memory_operand(instruction)
            .and_then(|index| moved.virtual_address(index, 0, value))
            .unwrap_or(0)
    }

    pub fn locate_operand(
        &mut self,
        instruction: &Instruction,
        beyond: u64,
        access: Access,
    ) -> Result<Place, Exception> {
        let segment = segment_register(instruction.memory_segment());
        let offset = self.offset(instruction, beyond);
        self.locate(segment, offset, instruction.memory_size().size(), access)
    }

    /// Gives the fault for a 16-byte operand that must be aligned and is not.
    pub fn require_alignment(&self, instruction: &Instruction) -> Result<(), Exception> {
        let segment = segment_register(instruction.memory_segment());
        let linear = self.linear(segment, self.offset(instruction, 0), 1, Access::Read)?;
        if linear.is_multiple_of(size_of::<u128>() as u64) {
            Ok(())
        } else {
            Err(Exception::GENERAL_PROTECTION)
        }
    }

    pub fn read(&mut self, operand: Operand) -> Result<u64, Pending> {
        Ok(match operand {
            Operand::Register(register) => register.get(self.cpu()),
            Operand::Memory(place) => self.load(place)? as u64,
            Operand::Immediate(value) => value,
        })
    }

    pub fn write(&mut self, operand: Operand, value: u64) -> Result<(), Pending> {
        match operand {
            Operand::Register(register) => register.set(self.cpu_mut(), value),
            Operand::Memory(place) => self.store(place, value.into())?,
            Operand::Immediate(_) => {}
        }
        Ok(())
    }

    /// The value and size of an operand that is only read.
    pub fn source(&mut self, instruction: &Instruction, index: u32) -> Result<(u64, usize), Stop> {
        let operand = self.operand(instruction, index, Access::Read)?;
        Ok((self.read(operand)?, operand.size()))
    }
}
