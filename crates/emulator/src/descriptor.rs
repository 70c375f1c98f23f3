//! Loading a segment register from its descriptor, with the CPU's checks.

use x86_64::registers::rflags::RFlags;

use crate::{
    Machine, Stop,
    context::EmulationContext,
    memory::Place,
    paging::Access,
    state::{CpuState, Exception, Segment, SegmentRegister, SegmentRights as Rights},
};

/// The privilege level that a selector requests.
pub(crate) const RPL: u16 = 3;
/// A selector of the LDT rather than the GDT.
pub(crate) const LOCAL: u16 = 1 << 2;

/// The bits that tell one kind of descriptor from another, and the system kinds.
pub(crate) const KIND: Rights = Rights::TYPE.union(Rights::CODE_OR_DATA);
pub(crate) const TSS: Rights = Rights::from_bits_retain(1);
const LDT: Rights = Rights::from_bits_retain(2);
/// Added to [`TSS`].
pub(crate) const TSS_BUSY: Rights = Rights::from_bits_retain(1 << 1);
pub(crate) const TSS_32_BIT: Rights = Rights::from_bits_retain(1 << 3);

/// A segment as virtual-8086 mode has it.
pub(crate) const OPEN_DATA: Rights =
    Rights::PRESENT.union(Rights::CODE_OR_DATA).union(Rights::READ_WRITE).union(Rights::ACCESSED);

/// The byte of a descriptor that holds its type, and the low byte of its rights.
const TYPE_BYTE: u64 = 5;

pub(crate) fn selector_fault(vector: u8, selector: u16) -> Stop {
    Exception::with_code(vector, (selector & !RPL).into()).into()
}

fn unpack(selector: u16, descriptor: u64) -> Segment {
    let field = |start: u32, width: u32| descriptor >> start & ((1 << width) - 1);
    let rights = Rights::from_bits_truncate(field(40, 16) as u32);
    let limit = (field(48, 4) << 16 | field(0, 16)) as u32;
    Segment {
        selector,
        base: field(56, 8) << 24 | field(16, 24),
        limit: if rights.contains(Rights::GRANULARITY) { limit << 12 | 0xfff } else { limit },
        rights,
    }
}

impl<M: Machine> EmulationContext<'_, M> {
    /// The descriptor that `selector` names. One beyond its table gives the fault `vector`.
    pub fn descriptor(&self, selector: u16, vector: u8) -> Result<Segment, Stop> {
        let (table, offset) = self.table_entry(selector);
        let missing = selector & LOCAL != 0 && table.rights.contains(Rights::UNUSABLE);
        if missing || offset + 7 > table.limit.into() {
            return Err(selector_fault(vector, selector));
        }
        Ok(unpack(selector, self.read_system(table.base, offset, 8)?))
    }

    /// The byte of a descriptor with its accessed or busy bit, for writing.
    pub fn locate_type(&self, selector: u16) -> Result<Place, Stop> {
        let (table, offset) = self.table_entry(selector);
        self.locate_system(table.base, offset + TYPE_BYTE, 1, Access::Write)
    }

    fn table_entry(&self, selector: u16) -> (Segment, u64) {
        let table = self.cpu().segment(match selector & LOCAL {
            0 => SegmentRegister::Gdtr,
            _ => SegmentRegister::Ldtr,
        });
        (table, (selector & !(LOCAL | RPL)).into())
    }

    /// Loads any register but TR. A selector that does not suit it gives the fault `vector`.
    pub fn load_segment(
        &mut self,
        register: SegmentRegister,
        selector: u16,
        vector: u8,
    ) -> Result<(), Stop> {
        use SegmentRegister::{Cs, Ldtr, Ss};
        let mut segment = Segment { selector, ..self.cpu().segment(register) };
        if register != Ldtr && !self.is_protected() {
            segment.base = u64::from(selector) << 4;
            if self.flags.contains(RFlags::VIRTUAL_8086_MODE) {
                (segment.limit, segment.rights) = (u16::MAX.into(), OPEN_DATA | Rights::DPL);
            }
        } else if selector & !RPL == 0 {
            let null_stack =
                self.bitness == 64 && selector == self.privilege.into() && selector < 3;
            if register == Cs || (register == Ss && !null_stack) {
                return Err(selector_fault(vector, selector));
            }
            segment.base = 0;
            segment.rights = Rights::UNUSABLE | Rights::at_privilege(self.privilege);
        } else {
            segment = self.descriptor(selector, vector)?;
            if !self.suits(register, segment) {
                return Err(selector_fault(vector, selector));
            }
            if !segment.rights.contains(Rights::PRESENT) {
                let vector = match register {
                    Ss => Exception::STACK_FAULT,
                    Ldtr => vector,
                    _ => Exception::NOT_PRESENT,
                };
                return Err(selector_fault(vector, selector));
            }
            if register != Ldtr && !segment.rights.contains(Rights::ACCESSED) {
                segment.rights |= Rights::ACCESSED;
                self.write_ram(self.locate_type(selector)?, &segment.rights.bits().to_le_bytes());
            }
        }
        self.cpu_mut().set_segment(register, segment);
        Ok(())
    }

    fn suits(&self, register: SegmentRegister, segment: Segment) -> bool {
        let (rights, level) = (segment.rights, segment.rights.privilege());
        let requested = (segment.selector & RPL) as u8;
        let conforms = rights.contains(Rights::CODE | Rights::CONFORMING);
        match register {
            SegmentRegister::Ldtr => rights & KIND == LDT && segment.selector & LOCAL == 0,
            _ if !rights.contains(Rights::CODE_OR_DATA) => false,
            SegmentRegister::Cs if conforms => level <= requested,
            SegmentRegister::Cs => rights.contains(Rights::CODE) && level == requested,
            SegmentRegister::Ss => {
                rights.is_writable() && level == self.privilege && requested == self.privilege
            }
            _ => rights.is_readable() && (conforms || level >= requested.max(self.privilege)),
        }
    }
}
