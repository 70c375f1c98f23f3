//! The local APIC of the calling CPU, in whichever mode it is. Registers are named by their xAPIC offset.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::cpu::{peek, poke, rdmsr, wrmsr};
use crate::percpu::{self, SLOTS};

pub const BASE: u64 = 0xfee0_0000;
pub const BASE_MSR: u32 = 0x1b;
pub const BASE_X2APIC: u64 = 1 << 10;
pub const BASE_ENABLED: u64 = 1 << 11;
pub const TSC_DEADLINE_MSR: u32 = 0x6e0;

pub const ID: u32 = 0x20;
pub const VERSION: u32 = 0x30;
pub const TPR: u32 = 0x80;
pub const PPR: u32 = 0xa0;
pub const EOI: u32 = 0xb0;
pub const LDR: u32 = 0xd0;
pub const DFR: u32 = 0xe0;
pub const SVR: u32 = 0xf0;
pub const ISR: u32 = 0x100;
pub const TMR: u32 = 0x180;
pub const IRR: u32 = 0x200;
pub const ESR: u32 = 0x280;
pub const ICR: u32 = 0x300;
pub const ICR_HIGH: u32 = 0x310;
pub const LVT_TIMER: u32 = 0x320;
pub const LVT_LINT0: u32 = 0x350;
pub const INITIAL_COUNT: u32 = 0x380;
pub const CURRENT_COUNT: u32 = 0x390;
pub const DIVIDE: u32 = 0x3e0;
pub const SELF_IPI: u32 = 0x3f0;

pub const SOFTWARE_ENABLE: u32 = 1 << 8;
pub const SPURIOUS_VECTOR: u8 = 0xff;
pub const DIVIDE_BY_1: u32 = 0xb;
pub const MASKED: u32 = 1 << 16;
pub const TIMER_PERIODIC: u32 = 1 << 17;
pub const TIMER_DEADLINE: u32 = 2 << 17;

pub const LOWEST_PRIORITY: u32 = 1 << 8;
pub const NMI: u32 = 4 << 8;
pub const INIT: u32 = 5 << 8;
pub const SIPI: u32 = 6 << 8;
pub const EXTINT: u32 = 7 << 8;
pub const LOGICAL: u32 = 1 << 11;
pub const ASSERT: u32 = 1 << 14;
pub const TO_SELF: u32 = 1 << 18;
pub const TO_ALL: u32 = 2 << 18;
pub const TO_OTHERS: u32 = 3 << 18;

/// Kept here because asking the MSR would be an exit.
static X2APIC: [AtomicBool; SLOTS] = [const { AtomicBool::new(false) }; _];

pub fn is_x2apic() -> bool {
    X2APIC[percpu::slot()].load(Relaxed)
}

pub(crate) fn note_mode() {
    X2APIC[percpu::slot()].store(rdmsr(BASE_MSR) & BASE_X2APIC != 0, Relaxed);
}

/// Lets the APIC accept interrupts, in the mode that it is in.
pub fn enable() {
    note_mode();
    write(SVR, SOFTWARE_ENABLE | u32::from(SPURIOUS_VECTOR));
}

pub fn enable_x2apic() {
    wrmsr(BASE_MSR, rdmsr(BASE_MSR) | BASE_ENABLED | BASE_X2APIC);
    enable();
}

/// A register's number in x2APIC mode.
pub const fn msr(register: u32) -> u32 {
    0x800 + register / 16
}

pub fn read(register: u32) -> u32 {
    if is_x2apic() { rdmsr(msr(register)) as u32 } else { peek(BASE + u64::from(register)) }
}

pub fn write(register: u32, value: u32) {
    if is_x2apic() {
        wrmsr(msr(register), value.into())
    } else {
        poke(BASE + u64::from(register), value)
    }
}

/// The bit of `vector` in [`ISR`], [`TMR`] or [`IRR`].
pub fn has_vector(register: u32, vector: u8) -> bool {
    read(register + u32::from(vector / 32) * 16) & 1 << (vector % 32) != 0
}

pub fn id() -> u32 {
    if is_x2apic() { read(ID) } else { read(ID) >> 24 }
}

pub fn end_of_interrupt() {
    write(EOI, 0);
}

/// `command` is the low half of the command register: a vector, with any of the bits above.
pub fn send_ipi(destination: u32, command: u32) {
    if is_x2apic() {
        wrmsr(msr(ICR), u64::from(destination) << 32 | u64::from(command | ASSERT));
    } else {
        write(ICR_HIGH, destination << 24);
        write(ICR, command | ASSERT);
    }
}
