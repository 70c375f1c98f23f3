//! Takes back an interrupt that the CPU has delivered although the guest had interrupts off.
//!
//! Bochs does that when an interrupt for the host finds a virtual one waiting. The host's then
//! exits at once, before the guest's handler has run an instruction, so only the frame is to undo.

use bulkhead_emulator::{
    Paging,
    state::{Register, SegmentRegister, gpr::RSP},
};
use x86_64::registers::{control::Cr0Flags, model_specific::EferFlags, rflags::RFlags};

use super::Vcpu;
use crate::{
    apic::registers::{IN_SERVICE, REQUESTED},
    arch::ApicMode,
};

const INTERRUPT_FLAG: u64 = RFlags::INTERRUPT_FLAG.bits();

impl Vcpu {
    /// Gives `None` if there was no such delivery.
    #[cold]
    pub(super) fn undo_false_delivery(&mut self) -> Option<()> {
        let cpu = &self.arch;
        let vector = self.mailbox.apic_page.highest_vector(IN_SERVICE);
        let assisted = matches!(self.apic_mode, ApicMode::Assisted { .. });
        let protected = cpu.get(Register::Cr0) & Cr0Flags::PROTECTED_MODE_ENABLE.bits() != 0;
        if !assisted || !protected || vector == 0 {
            return None;
        }
        let long_mode = cpu.get(Register::Efer) & EferFlags::LONG_MODE_ACTIVE.bits() != 0;
        let word = if long_mode { 8 } else { 4 };
        let paging = Paging::of(cpu);
        let read = |address: u64, offset: u64, size: u64| {
            let mut bytes = [0; 8];
            let got =
                paging.read(&self.ram, address.wrapping_add(offset), &mut bytes[..size as usize]);
            (got as u64 == size).then(|| u64::from_le_bytes(bytes))
        };

        let gate =
            cpu.segment(SegmentRegister::Idtr).base.wrapping_add(u64::from(vector) * 2 * word);
        let handler = read(gate, 0, 2)? | read(gate, 6, word - 2)? << 16;
        let stack_base = if long_mode { 0 } else { cpu.segment(SegmentRegister::Ss).base };
        let frame = |index| read(stack_base.wrapping_add(cpu.gpr(RSP)), index * word, word);
        let (rip, cs, flags) = (frame(0)?, frame(1)? as u16, frame(2)?);
        let same_code_segment = cs == cpu.segment(SegmentRegister::Cs).selector;
        if cpu.get(Register::Rip) != handler || flags & INTERRUPT_FLAG != 0 || !same_code_segment {
            return None;
        }

        let rsp = if long_mode { frame(3)? } else { cpu.gpr(RSP).wrapping_add(3 * word) };
        self.arch.set_gpr(RSP, rsp);
        self.arch.set(Register::Rip, rip);
        self.arch.set(Register::Rflags, flags);
        self.mailbox.apic_page.set_vector(IN_SERVICE, vector, false);
        self.mailbox.apic_page.set_vector(REQUESTED, vector, true);
        self.apic_changed = true;
        Some(())
    }
}
