//! For the quirk `FALSE_DELIVERY`: takes back an interrupt that APICv has delivered although the
//! guest had interrupts off.
//!
//! Bochs does that when an interrupt for the host finds a virtual one waiting. The host's then
//! exits at once, before the guest's handler has run an instruction, so only the frame is to undo.

use bulkhead_emulator::Paging;
use bulkhead_types::apic::{ApicPage, IRR, ISR};
use bulkhead_types::cpu_state::{CpuState, Register, SegmentRegister, gpr::RSP};
use bulkhead_types::ram::Ram;
use x86_64::registers::{control::Cr0Flags, model_specific::EferFlags, rflags::RFlags};
use zerocopy::transmute;

const INTERRUPT_FLAG: u64 = RFlags::INTERRUPT_FLAG.bits();

/// Gives `None` if there was no such delivery.
#[cold]
pub fn undo(cpu: &mut impl CpuState, ram: &impl Ram, apic: &ApicPage) -> Option<()> {
    let vector = apic.highest_vector(ISR);
    let protected = cpu.get(Register::Cr0) & Cr0Flags::PROTECTED_MODE_ENABLE.bits() != 0;
    if !protected || vector == 0 {
        return None;
    }
    let long_mode = cpu.get(Register::Efer) & EferFlags::LONG_MODE_ACTIVE.bits() != 0;
    let word = if long_mode { 8 } else { 4 };
    let paging = Paging::of(cpu);
    // Each read walks the guest's page tables, which is most of what an exit for the host costs.
    let read_words = |address: u64, count: usize| -> Option<[u64; 4]> {
        let mut bytes = [0; 32];
        let wanted = &mut bytes[..count * word];
        if paging.read(ram, address, wanted) < wanted.len() {
            return None;
        }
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
    let [low, high, ..] = read_words(table.wrapping_add(u64::from(vector) * 2 * word as u64), 2)?;
    let upper = if long_mode { high << 16 | low >> 48 } else { high >> 16 };
    if cpu.get(Register::Rip) != upper << 16 | low & 0xffff {
        return None;
    }

    let rsp = if long_mode { old_rsp } else { cpu.gpr(RSP).wrapping_add(3 * word as u64) };
    cpu.set_gpr(RSP, rsp);
    cpu.set(Register::Rip, rip);
    cpu.set(Register::Rflags, flags);
    apic.set_vector(ISR, vector, false);
    apic.set_vector(IRR, vector, true);
    Some(())
}
