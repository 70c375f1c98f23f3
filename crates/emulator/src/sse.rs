//! Moves between memory and XMM registers.

use iced_x86::{Instruction, Mnemonic, OpKind};
use x86_64::registers::control::{Cr0Flags, Cr4Flags};

use crate::{
    Machine, Stop,
    context::EmulationContext,
    paging::Access,
    state::{CpuState, Exception},
};

/// Which part of the register moves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SseMove {
    /// As much as the operand holds. A load clears the rest.
    Bottom,
    /// All of it, at an address that must be aligned.
    Aligned,
    /// One half. A load keeps the other.
    Half { shift: u32 },
}

impl SseMove {
    pub fn of(instruction: &Instruction) -> Option<Self> {
        use Mnemonic::*;
        let form = match instruction.mnemonic() {
            Movups | Movupd | Movdqu | Lddqu | Movd | Movq | Movss | Movsd => Self::Bottom,
            Movaps | Movapd | Movdqa | Movntps | Movntpd | Movntdq | Movntdqa => Self::Aligned,
            Movlps | Movlpd => Self::Half { shift: 0 },
            Movhps | Movhpd => Self::Half { shift: u64::BITS },
            _ => return None,
        };
        // MOVD and MOVQ have MMX forms too.
        (instruction.op0_register().is_xmm() || instruction.op1_register().is_xmm()).then_some(form)
    }
}

impl<M: Machine> EmulationContext<'_, M> {
    pub fn move_sse(&mut self, instruction: &Instruction, form: SseMove) -> Result<(), Stop> {
        let (cr0, cr4) = (self.paging.cr0, self.paging.cr4);
        if cr0.contains(Cr0Flags::EMULATE_COPROCESSOR) || !cr4.contains(Cr4Flags::OSFXSR) {
            return Err(Exception::UNDEFINED_OPCODE.into());
        }
        if cr0.contains(Cr0Flags::TASK_SWITCHED) {
            return Err(Exception::DEVICE_NOT_AVAILABLE.into());
        }
        let (shift, kept) = match form {
            SseMove::Bottom => (0, 0),
            SseMove::Aligned => self.require_alignment(instruction).map(|()| (0, 0))?,
            SseMove::Half { shift } => (shift, !(u128::from(u64::MAX) << shift)),
        };
        if instruction.op0_kind() == OpKind::Memory {
            let place = self.locate_operand(instruction, 0, Access::Write)?;
            let value = self.cpu().xmm(instruction.op1_register().number());
            return Ok(self.store(place, value >> shift)?);
        }
        let place = self.locate_operand(instruction, 0, Access::Read)?;
        let index = instruction.op0_register().number();
        let value = self.load(place)? << shift | self.cpu().xmm(index) & kept;
        self.cpu_mut().set_xmm(index, value);
        Ok(())
    }
}
