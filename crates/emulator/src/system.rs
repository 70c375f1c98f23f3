//! Moves to and from the control and debug registers.

use iced_x86::{Instruction, Mnemonic, Register as Name};
use x86_64::registers::control::{Cr0Flags, Cr4Flags};

use crate::{
    Machine, Stop,
    context::EmulationContext,
    operand::Gpr,
    paging::Access,
    state::{CpuState, Exception, Register},
};

/// The bits of CR0 that LMSW writes.
const MACHINE_STATUS: u64 = 0xf;
/// The bits of DR6 and DR7 that always read as ones.
const DR6_FIXED: u64 = 0xffff_0ff0;
const DR7_FIXED: u64 = 1 << 10;

impl<M: Machine> EmulationContext<'_, M> {
    pub fn store_machine_status(&mut self, instruction: &Instruction) -> Result<(), Stop> {
        if self.privilege != 0
            && self.paging.cr4.contains(Cr4Flags::USER_MODE_INSTRUCTION_PREVENTION)
        {
            return Err(Exception::GENERAL_PROTECTION.into());
        }
        let target = self.operand(instruction, 0, Access::Write)?;
        Ok(self.write(target, self.paging.cr0.bits())?)
    }

    /// MOV to or from a control register, CLTS and LMSW.
    pub fn move_control(&mut self, instruction: &Instruction) -> Result<(), Stop> {
        if self.privilege != 0 {
            return Err(Exception::GENERAL_PROTECTION.into());
        }
        let (target, cr0) = (instruction.op0_register(), self.paging.cr0);
        let (number, value) = match instruction.mnemonic() {
            Mnemonic::Clts => (0, (cr0 - Cr0Flags::TASK_SWITCHED).bits()),
            Mnemonic::Lmsw => {
                // It can enter protected mode, but not leave it.
                let kept = !MACHINE_STATUS | Cr0Flags::PROTECTED_MODE_ENABLE.bits();
                let (status, _) = self.source(instruction, 0)?;
                (0, cr0.bits() & kept | status & MACHINE_STATUS)
            }
            _ if target.is_cr() => (target.number(), self.source(instruction, 1)?.0),
            _ => {
                let value = match instruction.op1_register().number() {
                    0 => cr0.bits(),
                    2 => self.cpu().get(Register::Cr2),
                    3 => self.paging.cr3,
                    4 => self.paging.cr4.bits(),
                    _ => self.machine.read_cr8(),
                };
                Gpr::named(target).set(self.cpu_mut(), value);
                return Ok(());
            }
        };
        Ok(self.machine.write_control(number as u8, value)?)
    }

    pub fn move_debug(&mut self, [target, source]: [Name; 2]) -> Result<(), Exception> {
        let extended = self.paging.cr4.contains(Cr4Flags::DEBUGGING_EXTENSIONS);
        let (number, fixed) = match if target.is_dr() { target } else { source }.number() {
            4 | 5 if extended => return Err(Exception::UNDEFINED_OPCODE),
            _ if self.privilege != 0 => return Err(Exception::GENERAL_PROTECTION),
            4 | 6 => (6, DR6_FIXED),
            5 | 7 => (7, DR7_FIXED),
            number => (number as u8, 0),
        };
        if source.is_dr() {
            let value = self.cpu().get(Register::Debug(number));
            Gpr::named(target).set(self.cpu_mut(), value);
            return Ok(());
        }
        let value = Gpr::named(source).get(self.cpu());
        if fixed != 0 && u32::try_from(value).is_err() {
            return Err(Exception::GENERAL_PROTECTION);
        }
        self.cpu_mut().set(Register::Debug(number), value | fixed);
        Ok(())
    }
}
