//! Takes back an interrupt that the CPU has delivered although the guest had interrupts off.
//!
//! Bochs does that when an interrupt for the host finds a virtual one waiting. The host's then
//! exits at once, before the guest's handler has run an instruction, so only the frame is to undo.

use bulkhead_emulator::{
    Paging,
    state::{Register, SegmentRegister, gpr::RSP},
};
use x86_64::registers::{control::Cr0Flags, model_specific::EferFlags, rflags::RFlags};
use zerocopy::transmute;

use super::Vcpu;
use crate::{
    apic::registers::{IRR, ISR},
    arch::ApicMode,
};

const INTERRUPT_FLAG: u64 = RFlags::INTERRUPT_FLAG.bits();

impl Vcpu {
    /// Gives `None` if there was no such delivery.
    #[cold]
    pub(super) fn undo_false_delivery(&mut self) -> Option<()> {
        let cpu = &self.arch;
        let vector = self.mailbox.apic_page.highest_vector(ISR);
        let assisted = matches!(self.apic_mode, ApicMode::Assisted { .. });
        let protected = cpu.get(Register::Cr0) & Cr0Flags::PROTECTED_MODE_ENABLE.bits() != 0;
        if !assisted || !protected || vector == 0 {
            return None;
        }
        let long_mode = cpu.get(Register::Efer) & EferFlags::LONG_MODE_ACTIVE.bits() != 0;
        let word = if long_mode { 8 } else { 4 };
        let paging = Paging::of(cpu);
        // Each read walks the guest's page tables, which is most of what an exit for the host costs.
        let read_words = |address: u64, count: usize| -> Option<[u64; 4]> {
            let mut bytes = [0; 32];
            let wanted = &mut bytes[..count * word];
            (paging.read(&self.ram, address, wanted) == wanted.len()).then_some(())?;
            let [a, b, c, d, ..]: [u32; 8] = transmute!(bytes);
            Some(if long_mode { transmute!(bytes) } else { [a, b, c, d].map(u64::from) })
        };

        let stack_base = if long_mode { 0 } else { cpu.segment(SegmentRegister::Ss).base };
        let stack = stack_base.wrapping_add(cpu.gpr(RSP));
        let [rip, cs, flags, old_rsp] = read_words(stack, if long_mode { 4 } else { 3 })?;
        if flags & INTERRUPT_FLAG != 0 || cs as u16 != cpu.segment(SegmentRegister::Cs).selector {
            return None;
        }
        let table = cpu.segment(SegmentRegister::Idtr).base;
        let [low, high, ..] =
            read_words(table.wrapping_add(u64::from(vector) * 2 * word as u64), 2)?;
        let upper = if long_mode { high << 16 | low >> 48 } else { high >> 16 };
        if cpu.get(Register::Rip) != upper << 16 | low & 0xffff {
            return None;
        }

        let rsp = if long_mode { old_rsp } else { cpu.gpr(RSP).wrapping_add(3 * word as u64) };
        self.arch.set_gpr(RSP, rsp);
        self.arch.set(Register::Rip, rip);
        self.arch.set(Register::Rflags, flags);
        self.mailbox.apic_page.set_vector(ISR, vector, false);
        self.mailbox.apic_page.set_vector(IRR, vector, true);
        self.apic_changed = true;
        Some(())
    }
}
