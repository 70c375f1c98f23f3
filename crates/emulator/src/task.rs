//! Hardware task switches, which both vendors leave to the hypervisor.
//!
//! The steps are those of the Intel manual, volume 3, "Task Switching". A fault before the commit
//! point changes nothing; one after it belongs to the new task.

use x86_64::registers::{control::Cr0Flags, debug::Dr6Flags, rflags::RFlags};

use crate::{
    Machine, Paging, Stop,
    context::EmulationContext,
    descriptor::{KIND, LOCAL, OPEN_DATA, RPL, TSS, TSS_32_BIT, TSS_BUSY, selector_fault},
    operand::Gpr,
    paging::Access,
    state::{
        CpuState, Exception, Register, Segment,
        SegmentRegister::{self, Cs, Ds, Es, Fs, Gs, Ldtr, Ss, Tr},
        SegmentRights, TaskSwitchCause,
    },
};

/// The bits of DR7 that a task switch clears: L0 to L3, and LE.
const LOCAL_BREAKPOINTS: u64 = 0x155;
/// In an error code: the fault came while an event from outside the program was delivered.
const EXTERNAL: u32 = 1;
/// The bit of RFLAGS that is always set.
const FIXED_FLAG: u64 = 1 << 1;

const LINK_SIZE: usize = 2;
const CR3_OFFSET: usize = 0x1c;
const TRAP_OFFSET: usize = 0x64;
const LARGEST_TSS: usize = 0x68;

/// What came to a task gate in the IDT.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GateEvent {
    /// Nothing: an instruction began the switch.
    None,
    /// An interrupt or NMI.
    External,
    Exception(Exception),
    /// INT n, INT3 or INTO, with RIP still at the instruction.
    Software {
        length: u8,
    },
}

/// The layout of a TSS. Its saved state is a row of equal slots: IP, flags, eight general
/// registers, the segment selectors, and last the LDT's, which is only read.
struct Format {
    slot: usize,
    state: usize,
    segments: &'static [SegmentRegister],
    size: usize,
}

impl Format {
    const IP: usize = 0;
    const FLAGS: usize = 1;
    const GPRS: usize = 2;
    const SELECTORS: usize = Self::GPRS + 8;

    fn of(tss: Segment) -> Self {
        if tss.rights.contains(TSS_32_BIT) {
            Self { slot: 4, state: 0x20, segments: &[Es, Cs, Ss, Ds, Fs, Gs], size: LARGEST_TSS }
        } else {
            Self { slot: 2, state: 0x0e, segments: &[Es, Cs, Ss, Ds], size: 0x2c }
        }
    }

    fn saved_slots(&self) -> usize {
        Self::SELECTORS + self.segments.len()
    }

    fn field(&self, image: &[u8], offset: usize) -> u64 {
        let bytes = image[offset..][..self.slot].iter().rev();
        bytes.fold(0, |value, &byte| value << u8::BITS | u64::from(byte))
    }

    fn get(&self, image: &[u8], slot: usize) -> u64 {
        self.field(image, self.state + slot * self.slot)
    }

    /// Null for the registers that a 16-bit TSS lacks.
    fn selector(&self, image: &[u8], register: SegmentRegister) -> u16 {
        let index = (self.segments.iter().chain(&[Ldtr])).position(|&known| known == register);
        index.map_or(0, |index| self.get(image, Self::SELECTORS + index) as u16)
    }
}

/// Switches to the task whose TSS `selector` names. The CPU has checked the privilege levels.
pub fn switch_task(
    machine: &mut impl Machine,
    selector: u16,
    cause: TaskSwitchCause,
    event: GateEvent,
) -> Result<(), Stop> {
    let external = matches!(event, GateEvent::External | GateEvent::Exception(_));
    match EmulationContext::new(machine).switch(selector, cause, event) {
        Err(Stop::Exception(mut fault)) if external && fault.vector != Exception::PAGE_FAULT => {
            fault.error_code = fault.error_code.map(|code| code | EXTERNAL);
            Err(fault.into())
        }
        outcome => outcome,
    }
}

impl<M: Machine> EmulationContext<'_, M> {
    fn switch(
        &mut self,
        selector: u16,
        cause: TaskSwitchCause,
        event: GateEvent,
    ) -> Result<(), Stop> {
        let returns = cause == TaskSwitchCause::Iret;
        let nests = matches!(cause, TaskSwitchCause::Call | TaskSwitchCause::Gate);
        let (old, mut new) = (self.cpu().segment(Tr), self.new_task(selector, returns)?);
        let (old_format, format) = (Format::of(old), Format::of(new));
        let length = match event {
            GateEvent::None => self.fetch()?.instruction.len() as u64,
            GateEvent::Software { length } => length.into(),
            _ => 0,
        };
        let saved_size = old_format.saved_slots() * old_format.slot;
        if old_format.state + saved_size - 1 > old.limit as usize {
            return Err(selector_fault(Exception::INVALID_TSS, old.selector));
        }
        let state = old_format.state as u64;
        let outgoing = self.locate_system(old.base, state, saved_size, Access::Write)?;
        let incoming = self.locate_system(new.base, 0, format.size, Access::Read)?;
        let new_type = self.locate_type(selector)?;
        let link_or_old_type = if nests {
            self.locate_system(new.base, 0, LINK_SIZE, Access::Write)?
        } else {
            self.locate_type(old.selector & !LOCAL)?
        };

        // The commit point.
        let mut flags = self.flags - RFlags::RESUME_FLAG;
        if returns {
            flags -= RFlags::NESTED_TASK;
        }
        if matches!(event, GateEvent::Exception(fault) if fault.is_fault()) {
            flags |= RFlags::RESUME_FLAG;
        }
        let mut image = [0; LARGEST_TSS];
        self.read_ram(outgoing, &mut image);
        self.save(&old_format, &mut image, length, flags);
        self.write_ram(outgoing, &image);
        let value = if nests {
            old.selector.into()
        } else {
            self.value_in_ram(link_or_old_type) & !u128::from(TSS_BUSY.bits())
        };
        self.write_ram(link_or_old_type, &value.to_le_bytes());
        if !returns {
            new.rights |= TSS_BUSY;
            self.write_ram(new_type, &new.rights.bits().to_le_bytes());
        }
        self.read_ram(incoming, &mut image);
        self.cpu_mut().set_segment(Tr, new);
        self.enter(&format, &image, nests)?;

        if let GateEvent::Exception(Exception { error_code: Some(code), .. }) = event {
            // The switch is done, so it cannot wait for a device and be tried again.
            let slot = self.locate_push(format.slot)?;
            self.push(self.in_ram(slot, Access::Write)?, code.into())?;
        }
        self.linear(Cs, format.get(&image, Format::IP), 1, Access::Fetch)?;
        // Delivering an event takes the place of the single-step trap.
        if event != GateEvent::None {
            self.traps -= Dr6Flags::STEP;
        }
        let traps = format.size > TRAP_OFFSET && image[TRAP_OFFSET] & 1 != 0;
        self.traps.set(Dr6Flags::SWITCH, traps);
        Ok(self.finish()?)
    }

    fn new_task(&self, selector: u16, returns: bool) -> Result<Segment, Stop> {
        let (kind, vector) = if returns {
            (TSS | TSS_BUSY, Exception::INVALID_TSS)
        } else {
            (TSS, Exception::PROTECTION_FAULT)
        };
        let tss = self.descriptor(selector, vector)?;
        let fault = if selector & LOCAL != 0 || (tss.rights & KIND) - TSS_32_BIT != kind {
            vector
        } else if !tss.rights.contains(SegmentRights::PRESENT) {
            Exception::NOT_PRESENT
        } else if (tss.limit as usize) < Format::of(tss).size - 1 {
            Exception::INVALID_TSS
        } else {
            return Ok(tss);
        };
        Err(selector_fault(fault, selector))
    }

    /// Writes the saved slots, of which `slots` starts at the first.
    fn save(&self, format: &Format, slots: &mut [u8], length: u64, flags: RFlags) {
        let cpu = self.cpu();
        let mut put = |slot: usize, size: usize, value: u64| {
            slots[slot * format.slot..][..size].copy_from_slice(&value.to_le_bytes()[..size]);
        };
        put(Format::IP, format.slot, cpu.get(Register::Rip).wrapping_add(length));
        put(Format::FLAGS, format.slot, flags.bits());
        for (index, slot) in (Format::GPRS..Format::SELECTORS).enumerate() {
            put(slot, format.slot, cpu.gpr(index));
        }
        for (slot, &register) in (Format::SELECTORS..).zip(format.segments) {
            put(slot, size_of::<u16>(), cpu.segment(register).selector.into());
        }
    }

    /// Loads the new task's registers. Whatever faults, they are left fit to enter the guest with.
    fn enter(&mut self, format: &Format, image: &[u8], nests: bool) -> Result<(), Stop> {
        self.flags = RFlags::from_bits_truncate(format.get(image, Format::FLAGS))
            | RFlags::from_bits_retain(FIXED_FLAG);
        if nests {
            self.flags |= RFlags::NESTED_TASK;
        }
        let protected = self.is_protected();
        self.privilege = if protected { (format.selector(image, Cs) & RPL) as u8 } else { 3 };
        let (flags, level) = (self.flags, SegmentRights::at_privilege(self.privilege));
        let cpu = self.machine.cpu_mut();
        cpu.set(Register::Rip, format.get(image, Format::IP));
        cpu.set(Register::Rflags, flags.bits());
        let dr7 = cpu.get(Register::Debug(7));
        cpu.set(Register::Debug(7), dr7 & !LOCAL_BREAKPOINTS);
        for (index, slot) in (Format::GPRS..Format::SELECTORS).enumerate() {
            Gpr::new(index, format.slot).set(cpu, format.get(image, slot));
        }

        // Every selector is loaded before any descriptor is checked.
        const ORDER: [SegmentRegister; 7] = [Ldtr, Cs, Ss, Ds, Es, Fs, Gs];
        for register in ORDER {
            let selector = format.selector(image, register);
            if !protected && register != Ldtr {
                self.load_segment(register, selector, Exception::INVALID_TSS)?;
                continue;
            }
            let rights = match register {
                Cs => OPEN_DATA | SegmentRights::CODE | level,
                _ => SegmentRights::UNUSABLE | level,
            };
            let placeholder = Segment { selector, rights, ..Segment::default() };
            self.cpu_mut().set_segment(register, placeholder);
        }
        let cr0 = self.paging.cr0 | Cr0Flags::TASK_SWITCHED;
        self.machine.write_control(0, cr0.bits())?;
        if format.size == LARGEST_TSS && cr0.contains(Cr0Flags::PAGING) {
            self.machine.write_control(3, format.field(image, CR3_OFFSET))?;
        }
        self.paging = Paging::of(self.cpu());
        ORDER.into_iter().try_for_each(|register| {
            let selector = format.selector(image, register);
            self.load_segment(register, selector, Exception::INVALID_TSS)
        })
    }
}
