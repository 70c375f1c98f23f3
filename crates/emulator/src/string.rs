//! String instructions, in memory and through ports, with or without REP.

use iced_x86::{Instruction, Mnemonic, OpKind, Register as Name};
use x86_64::registers::rflags::RFlags;

use crate::{
    Machine, Stop,
    alu::ZERO,
    context::EmulationContext,
    descriptor::TSS_32_BIT,
    operand::{Gpr, Operand, segment_register},
    paging::Access,
    state::{CpuState, Exception, SegmentRegister, gpr},
    suspended::OperandCache,
};

/// After this many iterations the guest is entered again, so that it can take interrupts.
const MAX_BATCH: usize = 64;

/// Where a 32-bit TSS says that its I/O permission bitmap is.
const IO_MAP_BASE: u64 = 0x66;

/// The register that points at a string operand, and its segment.
fn pointer(instruction: &Instruction, index: u32) -> Option<(Gpr, SegmentRegister)> {
    let source = segment_register(instruction.memory_segment());
    let (name, segment) = match instruction.op_kind(index) {
        OpKind::MemorySegSI => (Name::SI, source),
        OpKind::MemorySegESI => (Name::ESI, source),
        OpKind::MemorySegRSI => (Name::RSI, source),
        OpKind::MemoryESDI => (Name::DI, SegmentRegister::Es),
        OpKind::MemoryESEDI => (Name::EDI, SegmentRegister::Es),
        OpKind::MemoryESRDI => (Name::RDI, SegmentRegister::Es),
        _ => return None,
    };
    Some((Gpr::named(name), segment))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    /// MOVS, LODS and STOS.
    Copy,
    /// CMPS and SCAS.
    Compare,
    In,
    Out,
}

impl Kind {
    fn of(instruction: &Instruction) -> Self {
        use Mnemonic::*;
        match instruction.mnemonic() {
            Cmpsb | Cmpsw | Cmpsd | Cmpsq | Scasb | Scasw | Scasd | Scasq => Self::Compare,
            Insb | Insw | Insd => Self::In,
            Outsb | Outsw | Outsd => Self::Out,
            _ => Self::Copy,
        }
    }
}

impl<M: Machine> EmulationContext<'_, M> {
    /// Runs a string instruction. RIP stays on it while iterations remain.
    pub fn run_string(&mut self, instruction: &Instruction) -> Result<(), Stop> {
        let kind = Kind::of(instruction);
        if matches!(kind, Kind::In | Kind::Out) {
            self.check_port(instruction.memory_size().size())?;
        }
        let repeats = instruction.has_rep_prefix() || instruction.has_repne_prefix();
        let Some((pointer, _)) =
            (0..2).find_map(|index| pointer(instruction, index)).filter(|_| repeats)
        else {
            self.iterate(instruction, kind)?;
            return Ok(self.finish_at(instruction.next_ip())?);
        };
        let counter = Gpr::new(gpr::RCX, pointer.size);
        let mut left = counter.get(self.cpu());
        let mut batch = 0;
        while left != 0 {
            self.iterate(instruction, kind)?;
            (left, batch) = (left - 1, batch + 1);
            counter.set(self.cpu_mut(), left);
            self.cache = OperandCache::default();
            let may_go_on = self.machine.next_iteration();
            if kind == Kind::Compare && self.flags.contains(ZERO) != instruction.has_repe_prefix() {
                break;
            }
            if left != 0 && (!may_go_on || batch == MAX_BATCH || !self.traps.is_empty()) {
                // An instruction breakpoint here has had its turn.
                self.flags |= RFlags::RESUME_FLAG;
                return Ok(self.finish()?);
            }
        }
        Ok(self.finish_at(instruction.next_ip())?)
    }

    fn iterate(&mut self, instruction: &Instruction, kind: Kind) -> Result<(), Stop> {
        let size = instruction.memory_size().size();
        let access = match kind {
            Kind::Copy | Kind::In => Access::Write,
            Kind::Compare | Kind::Out => Access::Read,
        };
        let second = self.string_operand(instruction, 1, Access::Read)?;
        let first = self.string_operand(instruction, 0, access)?;
        let port = self.cpu().gpr(gpr::RDX) as u16;
        let value = match kind {
            Kind::In => self.machine.read_port(port, size as u8)?,
            _ => self.read(second)?,
        };
        match kind {
            Kind::Copy | Kind::In => self.write(first, value)?,
            Kind::Out => self.machine.write_port(port, size as u8, value)?,
            Kind::Compare => {
                let left = self.read(first)?;
                self.alu(size).subtract(left, value, false);
            }
        }
        let step = if self.flags.contains(RFlags::DIRECTION_FLAG) {
            (size as u64).wrapping_neg()
        } else {
            size as u64
        };
        for (register, _) in (0..2).filter_map(|index| pointer(instruction, index)) {
            let next = register.get(self.cpu()).wrapping_add(step);
            register.set(self.cpu_mut(), next);
        }
        Ok(())
    }

    fn string_operand(
        &mut self,
        instruction: &Instruction,
        index: u32,
        access: Access,
    ) -> Result<Operand, Exception> {
        let Some((register, segment)) = pointer(instruction, index) else {
            return self.operand(instruction, index, access);
        };
        let (offset, size) = (register.get(self.cpu()), instruction.memory_size().size());
        Ok(Operand::Memory(self.locate(segment, offset, size, access)?))
    }

    /// Checks the right to use the port in DX. The CPU has checked the instruction that exited, but
    /// another vCPU may have rewritten it since.
    fn check_port(&mut self, size: usize) -> Result<(), Stop> {
        let port = u64::from(self.cpu().gpr(gpr::RDX) as u16);
        self.watch_ports(port..port + size as u64);
        let iopl = self.flags.bits() >> RFlags::IOPL_LOW.bits().trailing_zeros() & 3;
        if u64::from(self.privilege) <= iopl && !self.flags.contains(RFlags::VIRTUAL_8086_MODE) {
            return Ok(());
        }
        let tss = self.cpu().segment(SegmentRegister::Tr);
        let read_word = |offset| {
            if tss.rights.contains(TSS_32_BIT) && offset < u64::from(tss.limit) {
                self.read_system(tss.base, offset, 2)
            } else {
                Err(Exception::GENERAL_PROTECTION.into())
            }
        };
        let bitmap = read_word(IO_MAP_BASE)?;
        match read_word(bitmap + port / 8)? >> (port % 8) & ((1 << size) - 1) {
            0 => Ok(()),
            _ => Err(Exception::GENERAL_PROTECTION.into()),
        }
    }
}
