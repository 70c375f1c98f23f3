//! The fast path of an MMIO exit, for the plain moves that are nearly all of them.
//!
//! The CPU has already checked and translated the operand, and the exit names its guest-physical
//! address. So only the instruction's own page needs a walk. Anything unusual goes to [`emulate`].

use crate::{
    Machine, Stop, Suspended,
    alu::{mask, sign_extend},
    context::{BREAKPOINTS_ENABLED, retire_from},
    emulate,
    fetch::InsnBytes,
    operand::Gpr,
    ram::{page_offset, page_room},
    state::{CpuState, Register, SegmentRegister, gpr},
    suspended::Rest,
};

const OPERAND_SIZE_PREFIX: u8 = 0x66;
const REX: u8 = 0x40;
const REX_W: u8 = 1 << 3;
const REX_R: u8 = 1 << 2;
const REX_X: u8 = 1 << 1;
const REX_B: u8 = 1 << 0;
const TWO_BYTE_OPCODE: u8 = 0x0f;
/// In the opcode of a MOV: the operand is wider than a byte.
const WIDE: u8 = 1;

/// Emulates the instruction whose read or `write` of guest-physical `address` found no RAM.
#[inline(always)]
pub fn emulate_mmio(machine: &mut impl Machine, address: u64, write: bool) -> Result<(), Stop> {
    let cpu = machine.cpu();
    if cpu.get(Register::Debug(7)) & BREAKPOINTS_ENABLED == 0
        && let Some(code) = InsnBytes::at_rip(machine)
        && let Some(plain) = Reader::new(cpu, &code).decode()
        && code.holds(plain.length)
        // Otherwise the operand crosses a page, or this is not the access that exited.
        && page_offset(plain.linear) == page_offset(address)
        && usize::from(plain.size) <= page_room(address)
        && matches!(plain.action, Action::Store(_)) == write
    {
        let PlainMove { action, size, length, .. } = plain;
        return Move { action, address, size, length }.run(machine, code.rip);
    }
    emulate(machine)
}

/// A plain move that is ready to run. It needs nothing more from RAM.
#[derive(Clone, Copy)]
pub(crate) struct Move {
    action: Action,
    address: u64,
    size: u8,
    length: usize,
}

impl Move {
    #[inline(always)]
    pub fn run(self, machine: &mut impl Machine, rip: u64) -> Result<(), Stop> {
        let Self { action, address, size, length } = self;
        match action {
            Action::Store(value) => {
                if machine.write_mmio(address, size, value).is_err() {
                    Self { action: Action::Store(value), address, size, length }.suspend(machine);
                    return Err(Stop::Pending);
                }
            }
            Action::Load(register) => {
                let Ok(value) = machine.read_mmio(address, size) else {
                    Self { action: Action::Load(register), address, size, length }.suspend(machine);
                    return Err(Stop::Pending);
                };
                register.set(machine.cpu_mut(), value & mask(size.into()));
            }
        }
        Ok(retire_from(machine.cpu_mut(), rip, length as u8)?)
    }

    /// Callers pass a move that they build anew, so that the one they run can stay in registers.
    #[cold]
    #[inline(never)]
    fn suspend(self, machine: &mut impl Machine) {
        machine.suspend(Suspended(Rest::Move(self)));
    }
}

#[derive(Clone, Copy)]
enum Action {
    Load(Gpr),
    Store(u64),
}

struct PlainMove {
    action: Action,
    /// Of the memory operand, whose address is exact only in its low 32 bits.
    linear: u64,
    size: u8,
    length: usize,
}

/// Decodes MOV and MOVZX in 32 and 64-bit code, with no prefix but operand size and REX.
struct Reader<'a, C> {
    cpu: &'a C,
    code: &'a InsnBytes,
    length: usize,
    rex: u8,
}

impl<'a, C: CpuState> Reader<'a, C> {
    #[inline]
    fn new(cpu: &'a C, code: &'a InsnBytes) -> Self {
        Self { cpu, code, length: 0, rex: 0 }
    }

    #[inline]
    fn decode(mut self) -> Option<PlainMove> {
        let long = self.code.bitness == 64;
        let mut full = 4;
        let mut opcode = self.byte()?;
        if opcode == OPERAND_SIZE_PREFIX {
            (full, opcode) = (2, self.byte()?);
        }
        if long && opcode & 0xf0 == REX {
            (self.rex, opcode) = (opcode, self.byte()?);
            full = if self.rex & REX_W != 0 { 8 } else { full };
        }
        let mut size = if opcode & WIDE != 0 { full } else { 1 };
        let mut register_size = size;
        let (number, linear, relative) = match opcode {
            _ if self.code.bitness == 16 => return None,
            0x88..=0x8b | 0xc6 | 0xc7 => self.modrm()?,
            0xa0..=0xa3 => {
                let offset = self.dword()?;
                self.length += if long { 4 } else { 0 };
                let linear = self.in_segment(SegmentRegister::Ds, offset);
                (gpr::RAX, linear, false)
            }
            TWO_BYTE_OPCODE => {
                (size, register_size) = match self.byte()? {
                    0xb6 => (1, full),
                    0xb7 => (2, full),
                    _ => return None,
                };
                self.modrm()?
            }
            _ => return None,
        };
        let register = Gpr::encoded(number, register_size, self.rex != 0);
        let action = match opcode {
            0x88 | 0x89 | 0xa2 | 0xa3 => Action::Store(register.get(self.cpu)),
            0xc6 | 0xc7 if number != 0 => return None,
            0xc6 | 0xc7 => {
                let value = self.dword()? & mask(size);
                self.length -= 4 - size.min(4);
                Action::Store(value)
            }
            _ => Action::Load(register),
        };
        let origin = if relative { self.code.rip.wrapping_add(self.length as u64) } else { 0 };
        Some(PlainMove {
            action,
            linear: linear.wrapping_add(origin),
            size: size as u8,
            length: self.length,
        })
    }

    /// The register field, the operand's address, and whether that counts from the next instruction.
    #[inline(always)]
    fn modrm(&mut self) -> Option<(usize, u64, bool)> {
        let modrm = self.byte()?;
        let (mode, register) = (modrm >> 6, self.extend(modrm >> 3, REX_R));
        let has_sib = usize::from(modrm & 7) == gpr::RSP;
        let (mut base, mut offset) = (modrm, 0);
        if has_sib {
            base = self.byte()?;
            let index = self.extend(base >> 3, REX_X);
            if index != gpr::RSP {
                offset = self.cpu.gpr(index) << (base >> 6);
            }
        }
        let displacement = match mode {
            0 if usize::from(base & 7) == gpr::RBP => {
                let offset = offset.wrapping_add(self.dword()?);
                let linear = self.in_segment(SegmentRegister::Ds, offset);
                return Some((register, linear, !has_sib && self.code.bitness == 64));
            }
            0 => 0,
            1 => sign_extend(self.byte()?.into(), 1),
            2 => self.dword()?,
            _ => return None,
        };
        let base = self.extend(base, REX_B);
        let segment = match base {
            gpr::RSP | gpr::RBP => SegmentRegister::Ss,
            _ => SegmentRegister::Ds,
        };
        let offset = offset.wrapping_add(displacement).wrapping_add(self.cpu.gpr(base));
        Some((register, self.in_segment(segment, offset), false))
    }

    #[inline]
    fn in_segment(&self, register: SegmentRegister, offset: u64) -> u64 {
        match self.code.bitness {
            64 => offset,
            _ => offset.wrapping_add(self.cpu.segment(register).base),
        }
    }

    /// A three-bit register field, with its fourth bit from REX.
    #[inline]
    fn extend(&self, field: u8, rex_bit: u8) -> usize {
        usize::from(field & 7) | usize::from(self.rex & rex_bit != 0) << 3
    }

    #[inline]
    fn byte(&mut self) -> Option<u8> {
        self.take().map(u8::from_le_bytes)
    }

    /// Sign-extended.
    #[inline]
    fn dword(&mut self) -> Option<u64> {
        self.take().map(|bytes| i32::from_le_bytes(bytes) as u64)
    }

    #[inline]
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let bytes = self.code.bytes().get(self.length..)?.first_chunk()?;
        self.length += N;
        Some(*bytes)
    }
}
