//! Which instructions are emulated, and the moves among them.

use iced_x86::{Code, ConditionCode, Instruction, Mnemonic, OpKind};

use crate::{
    Machine, Stop, Suspended,
    alu::{bits, holds, mask, sign_extend},
    context::EmulationContext,
    fetch::Fetched,
    memory::Place,
    operand::{Gpr, memory_operand, segment_register},
    paging::Access,
    sse::SseMove,
    state::{CpuState, Exception, SegmentRegister, SegmentRights, gpr},
    suspended::Rest,
};

/// Emulates the instruction at RIP: a string instruction, an access to a system register, or an
/// integer instruction or SSE move with an operand in memory.
///
/// On success RIP is at whatever the guest should run next. That may be the same instruction.
#[inline(never)]
pub fn emulate(machine: &mut impl Machine) -> Result<(), Stop> {
    let mut attempt = EmulationContext::new(machine);
    let fetched = attempt.fetch()?;
    attempt.execute(fetched)
}

impl<M: Machine> EmulationContext<'_, M> {
    pub fn execute(&mut self, fetched: Fetched) -> Result<(), Stop> {
        let outcome = if fetched.instruction.is_string_instruction() {
            self.run_string(&fetched.instruction)
        } else {
            self.run(&fetched)
        };
        if outcome == Err(Stop::Pending) {
            self.machine.suspend(Suspended(Rest::Instruction(fetched, self.cache)));
        }
        outcome
    }

    fn run(&mut self, fetched: &Fetched) -> Result<(), Stop> {
        use Mnemonic::*;
        let instruction = &fetched.instruction;
        let named = [instruction.op0_register(), instruction.op1_register()];
        let mut next = instruction.next_ip();
        match instruction.mnemonic() {
            Clts | Lmsw => self.move_control(instruction)?,
            Mov if named.iter().any(|name| name.is_cr()) => self.move_control(instruction)?,
            Mov if named.iter().any(|name| name.is_dr()) => self.move_debug(named)?,
            Smsw => self.store_machine_status(instruction)?,
            _ if memory_operand(instruction).is_none() => return Err(fetched.unsupported.into()),
            // Only the CPU itself can lock RAM, and nothing stops it from doing so now.
            _ if self.locks_ram(instruction)? => return Ok(()),

            Mov if instruction.op0_register().is_segment_register() => {
                let (selector, _) = self.source(instruction, 1)?;
                let register = segment_register(instruction.op0_register());
                self.load_segment(register, selector as u16, Exception::PROTECTION_FAULT)?;
            }
            Mov | Movzx | Movsx | Movsxd | Movbe | Movnti | Xlatb => self.copy(instruction)?,
            _ if instruction.condition_code() != ConditionCode::None => self.select(instruction)?,
            _ if let Some(form) = SseMove::of(instruction) => self.move_sse(instruction, form)?,
            Push => self.push_operand(instruction)?,
            Pop => self.pop(instruction)?,
            _ if instruction.is_call_near_indirect() || instruction.is_jmp_near_indirect() => {
                next = self.branch(instruction)?;
            }
            // Devices are not cached.
            Clflush | Clflushopt | Clwb => {}

            Mul | Imul | Div | Idiv if instruction.op_count() == 1 => {
                self.multiply_or_divide(instruction)?;
            }
            Add | Adc | Sub | Sbb | Cmp | Inc | Dec | Neg | Imul | And | Or | Xor | Not | Test
            | Xchg | Xadd | Shl | Sal | Shr | Sar | Shld | Shrd | Rol | Ror | Rcl | Rcr => {
                self.combine(instruction)?;
            }
            Cmpxchg => self.compare_exchange(instruction)?,
            Cmpxchg8b | Cmpxchg16b => self.compare_exchange_pair(instruction)?,
            Bt | Bts | Btr | Btc => self.test_bit(instruction)?,
            Bsf | Bsr | Tzcnt | Lzcnt | Popcnt => self.count_bits(instruction)?,
            _ => return Err(fetched.unsupported.into()),
        }
        Ok(self.finish_at(next)?)
    }

    /// Whether this is an atomic operation on what has become RAM since the exit.
    fn locks_ram(&mut self, instruction: &Instruction) -> Result<bool, Exception> {
        use Mnemonic::{Btc, Btr, Bts, Xchg};
        let beyond = match instruction.mnemonic() {
            Xchg => 0,
            _ if !instruction.has_lock_prefix() => return Ok(false),
            Bts | Btr | Btc => self.distance_to_bit(instruction),
            _ => 0,
        };
        let place = self.locate_operand(instruction, beyond, Access::Write)?;
        Ok(self.device_address(place, Access::Write).is_none())
    }

    fn copy(&mut self, instruction: &Instruction) -> Result<(), Stop> {
        if instruction.code() == Code::Xlat_m8 {
            let (value, size) = self.source(instruction, 0)?;
            Gpr::new(gpr::RAX, size).set(self.cpu_mut(), value);
            return Ok(());
        }
        let target = self.operand(instruction, 0, Access::Write)?;
        let (value, size) = self.source(instruction, 1)?;
        let value = match instruction.mnemonic() {
            Mnemonic::Movsx | Mnemonic::Movsxd => sign_extend(value, size),
            Mnemonic::Movbe => value.swap_bytes() >> (u64::BITS - bits(size)),
            _ => value,
        };
        Ok(self.write(target, value)?)
    }

    /// SETcc, and CMOVcc, which reads its source and writes its target whatever the condition.
    fn select(&mut self, instruction: &Instruction) -> Result<(), Stop> {
        let condition = holds(instruction.condition_code(), self.flags);
        let target = self.operand(instruction, 0, Access::Write)?;
        let value = match instruction.op0_kind() {
            OpKind::Memory => condition.into(),
            _ => match self.source(instruction, 1)? {
                (value, _) if condition => value,
                _ => self.read(target)?,
            },
        };
        Ok(self.write(target, value)?)
    }

    fn stack_pointer(&self) -> Gpr {
        let rights = self.cpu().segment_rights(SegmentRegister::Ss);
        let size = match self.bitness {
            64 => 8,
            _ if rights.contains(SegmentRights::DEFAULT_32) => 4,
            _ => 2,
        };
        Gpr::new(gpr::RSP, size)
    }

    /// Where a push of `size` bytes would go.
    pub fn locate_push(&mut self, size: usize) -> Result<Place, Exception> {
        let pointer = self.stack_pointer();
        let top = pointer.get(self.cpu()).wrapping_sub(size as u64) & mask(pointer.size);
        self.locate(SegmentRegister::Ss, top, size, Access::Write)
    }

    pub fn push(&mut self, slot: Place, value: u64) -> Result<(), Stop> {
        self.store(slot, value.into())?;
        let pointer = self.stack_pointer();
        let top = pointer.get(self.cpu()).wrapping_sub(slot.size as u64);
        pointer.set(self.cpu_mut(), top);
        Ok(())
    }

    fn push_operand(&mut self, instruction: &Instruction) -> Result<(), Stop> {
        let source = self.operand(instruction, 0, Access::Read)?;
        let slot = self.locate_push(source.size())?;
        let value = self.read(source)?;
        self.push(slot, value)
    }

    fn pop(&mut self, instruction: &Instruction) -> Result<(), Stop> {
        let (pointer, size) = (self.stack_pointer(), instruction.memory_size().size());
        let top = pointer.get(self.cpu());
        let source = self.locate(SegmentRegister::Ss, top, size, Access::Read)?;
        // An address that counts from the stack pointer uses its new value.
        let from_stack = instruction.memory_base().full_register() == iced_x86::Register::RSP;
        let beyond = if from_stack { size as u64 } else { 0 };
        let target = self.locate_operand(instruction, beyond, Access::Write)?;
        let value = self.load(source)?;
        self.store(target, value)?;
        pointer.set(self.cpu_mut(), top.wrapping_add(size as u64));
        Ok(())
    }

    /// A near CALL or JMP through memory. Gives the target.
    fn branch(&mut self, instruction: &Instruction) -> Result<u64, Stop> {
        let source = self.operand(instruction, 0, Access::Read)?;
        let slot = instruction.is_call_near_indirect().then(|| self.locate_push(source.size()));
        let (slot, target) = (slot.transpose()?, self.read(source)?);
        self.linear(SegmentRegister::Cs, target, 1, Access::Fetch)?;
        if let Some(slot) = slot {
            self.push(slot, instruction.next_ip())?;
        }
        Ok(target)
    }
}
