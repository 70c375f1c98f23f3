//! Instructions that compute: arithmetic, logic, shifts, exchanges and bit operations.

use iced_x86::{Instruction, Mnemonic, OpKind};

use crate::{
    Machine, Stop,
    alu::{Alu, CARRY, ZERO, bits, mask, sign_extend},
    context::EmulationContext,
    operand::{Gpr, Operand},
    paging::Access,
    state::{Exception, gpr},
};

impl<M: Machine> EmulationContext<'_, M> {
    pub fn alu(&mut self, size: usize) -> Alu<'_> {
        Alu { size, flags: &mut self.flags }
    }

    /// An instruction that combines its first operand with any others, and mostly replaces it.
    pub fn combine(&mut self, instruction: &Instruction) -> Result<(), Stop> {
        use Mnemonic::*;
        let operation = instruction.mnemonic();
        let access = match operation {
            Cmp | Test => Access::Read,
            _ => Access::Write,
        };
        let target = self.operand(instruction, 0, access)?;
        let mut others = [0; 2];
        for index in 1..instruction.op_count() {
            (others[index as usize - 1], _) = self.source(instruction, index)?;
        }
        let (left, [right, third]) = (self.read(target)?, others);
        let carry = self.flags.contains(CARRY);
        let mut alu = self.alu(target.size());
        let result = match operation {
            Add | Xadd => alu.add(left, right, false),
            Adc => alu.add(left, right, carry),
            Sub | Cmp => alu.subtract(left, right, false),
            Sbb => alu.subtract(left, right, carry),
            Inc => alu.add(left, 1, false),
            Dec => alu.subtract(left, 1, false),
            Neg => alu.subtract(0, left, false),
            And | Test => alu.logical(left & right),
            Or => alu.logical(left | right),
            Xor => alu.logical(left ^ right),
            Not => !left,
            Xchg => right,
            Imul if instruction.op_count() == 2 => alu.multiply(left, right, true).0,
            Imul => alu.multiply(right, third, true).0,
            Shld | Shrd => alu.shift(operation, left, right, third),
            _ => alu.shift(operation, left, 0, right),
        };
        if matches!(operation, Inc | Dec) {
            self.flags.set(CARRY, carry);
        }
        if access == Access::Write {
            self.write(target, result)?;
        }
        if matches!(operation, Xchg | Xadd) {
            Gpr::named(instruction.op1_register()).set(self.cpu_mut(), left);
        }
        Ok(())
    }

    /// MUL, IMUL, DIV and IDIV with the accumulator.
    pub fn multiply_or_divide(&mut self, instruction: &Instruction) -> Result<(), Stop> {
        let operation = instruction.mnemonic();
        let signed = matches!(operation, Mnemonic::Imul | Mnemonic::Idiv);
        let (value, size) = self.source(instruction, 0)?;
        let low = Gpr::new(gpr::RAX, size);
        let high = match size {
            1 => Gpr::named(iced_x86::Register::AH),
            _ => Gpr::new(gpr::RDX, size),
        };
        let before = (low.get(self.cpu()), high.get(self.cpu()));
        let after = match operation {
            Mnemonic::Mul | Mnemonic::Imul => self.alu(size).multiply(before.0, value, signed),
            _ => (self.alu(size).divide(before.0, before.1, value, signed))
                .ok_or(Exception::DIVIDE_ERROR)?,
        };
        low.set(self.cpu_mut(), after.0);
        high.set(self.cpu_mut(), after.1);
        Ok(())
    }

    /// Like a real CPU, this writes the old value back when the comparison fails.
    pub fn compare_exchange(&mut self, instruction: &Instruction) -> Result<(), Stop> {
        let target = self.operand(instruction, 0, Access::Write)?;
        let accumulator = Gpr::new(gpr::RAX, target.size());
        let (expected, found) = (accumulator.get(self.cpu()), self.read(target)?);
        let (replacement, size) = self.source(instruction, 1)?;
        if self.alu(size).subtract(expected, found, false) == 0 {
            return Ok(self.write(target, replacement)?);
        }
        self.write(target, found)?;
        accumulator.set(self.cpu_mut(), found);
        Ok(())
    }

    /// CMPXCHG8B and CMPXCHG16B.
    pub fn compare_exchange_pair(&mut self, instruction: &Instruction) -> Result<(), Stop> {
        if instruction.mnemonic() == Mnemonic::Cmpxchg16b {
            self.require_alignment(instruction)?;
        }
        let place = self.locate_operand(instruction, 0, Access::Write)?;
        let half = |index| Gpr::new(index, place.size / 2);
        let shift = bits(place.size / 2);
        let pair = |high, low| {
            u128::from(half(high).get(self.cpu())) << shift | u128::from(half(low).get(self.cpu()))
        };
        let (expected, replacement) = (pair(gpr::RDX, gpr::RAX), pair(gpr::RCX, gpr::RBX));
        let found = self.load(place)?;
        self.flags.set(ZERO, found == expected);
        if found == expected {
            return Ok(self.store(place, replacement)?);
        }
        self.store(place, found)?;
        half(gpr::RAX).set(self.cpu_mut(), found as u64);
        half(gpr::RDX).set(self.cpu_mut(), (found >> shift) as u64);
        Ok(())
    }

    /// BT, BTS, BTR and BTC.
    pub fn test_bit(&mut self, instruction: &Instruction) -> Result<(), Stop> {
        let operation = instruction.mnemonic();
        let access = match operation {
            Mnemonic::Bt => Access::Read,
            _ => Access::Write,
        };
        let size = instruction.memory_size().size();
        let (number, _) = self.source(instruction, 1)?;
        let beyond = self.distance_to_bit(instruction);
        let target = Operand::Memory(self.locate_operand(instruction, beyond, access)?);
        let (value, bit) = (self.read(target)?, 1 << (number as u32 % bits(size)));
        self.flags.set(CARRY, value & bit != 0);
        let result = match operation {
            Mnemonic::Bts => value | bit,
            Mnemonic::Btr => value & !bit,
            Mnemonic::Btc => value ^ bit,
            _ => return Ok(()),
        };
        Ok(self.write(target, result)?)
    }

    /// A bit number in a register is signed, and reaches this many bytes beyond the operand.
    pub fn distance_to_bit(&self, instruction: &Instruction) -> u64 {
        if instruction.op1_kind() != OpKind::Register {
            return 0;
        }
        let register = Gpr::named(instruction.op1_register());
        let number = sign_extend(register.get(self.cpu()), register.size) as i64;
        number.div_euclid(u8::BITS.into()) as u64 & !(register.size as u64 - 1)
    }

    /// BSF, BSR, TZCNT, LZCNT and POPCNT.
    pub fn count_bits(&mut self, instruction: &Instruction) -> Result<(), Stop> {
        use Mnemonic::{Bsf, Bsr, Lzcnt, Tzcnt};
        let operation = instruction.mnemonic();
        let (value, size) = self.source(instruction, 1)?;
        let count = match operation {
            Bsf | Bsr if value == 0 => {
                self.flags |= ZERO;
                return Ok(());
            }
            Bsf | Tzcnt => (value | !mask(size)).trailing_zeros(),
            Bsr => value.ilog2(),
            Lzcnt => value.leading_zeros() - mask(size).leading_zeros(),
            _ => value.count_ones(),
        };
        // Of the results that leave every other flag clear, 1 is the simplest.
        self.alu(size).logical(1);
        let scans = matches!(operation, Bsf | Bsr);
        self.flags.set(ZERO, count == 0 && !scans);
        self.flags.set(CARRY, value == 0 && matches!(operation, Tzcnt | Lzcnt));
        Gpr::named(instruction.op0_register()).set(self.cpu_mut(), count.into());
        Ok(())
    }
}
