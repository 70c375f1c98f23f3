//! The local APIC's register file, after the Intel SDM, volume 3, tables 11-1 and 11-6.

use core::sync::atomic::Ordering::Relaxed;

use crate::sync::AtomicU32;

pub const ID: u16 = 0x20;
pub const VERSION: u16 = 0x30;
pub const TPR: u16 = 0x80;
pub const PPR: u16 = 0xa0;
pub const EOI: u16 = 0xb0;
pub const LDR: u16 = 0xd0;
pub const DFR: u16 = 0xe0;
pub const SVR: u16 = 0xf0;
pub const ISR: u16 = 0x100;
pub const TMR: u16 = 0x180;
pub const IRR: u16 = 0x200;
pub const ESR: u16 = 0x280;
pub const ICR: u16 = 0x300;
pub const ICR_HIGH: u16 = 0x310;
pub const LVT_TIMER: u16 = 0x320;
pub const LVT_THERMAL: u16 = 0x330;
pub const LVT_PMC: u16 = 0x340;
pub const LVT_LINT0: u16 = 0x350;
pub const LVT_LINT1: u16 = 0x360;
pub const LVT_ERROR: u16 = 0x370;
pub const INITIAL_COUNT: u16 = 0x380;
pub const CURRENT_COUNT: u16 = 0x390;
pub const DIVIDE: u16 = 0x3e0;
pub const SELF_IPI: u16 = 0x3f0;

/// Registers are this far apart.
pub const STRIDE: u16 = 0x10;
pub const LVT: [u16; 6] = [LVT_TIMER, LVT_THERMAL, LVT_PMC, LVT_LINT0, LVT_LINT1, LVT_ERROR];

/// An integrated APIC with six entries in its local vector table.
pub const VERSION_VALUE: u32 = 0x5_0014;
pub const SOFTWARE_ENABLED: u32 = 1 << 8;
pub const MASKED: u32 = 1 << 16;
/// An entry of the local vector table with this delivery mode passes the PIC's interrupts on.
pub const EXTERNAL: u32 = 7 << 8;
pub const NMI: u32 = 4 << 8;
pub const SEND_ILLEGAL_VECTOR: u32 = 1 << 5;
pub const RECEIVE_ILLEGAL_VECTOR: u32 = 1 << 6;
/// Lower vectors belong to exceptions.
pub const FIRST_LEGAL_VECTOR: u8 = 16;

const DELIVERY_STATUS: u32 = 1 << 12;
const REMOTE_IRR: u32 = 1 << 14;
const FIRST_MSR: u32 = 0x800;

pub const fn msr_of(offset: u16) -> u32 {
    FIRST_MSR + (offset / STRIDE) as u32
}

/// The register behind one of the MSRs from 0x800 to 0x8ff.
pub const fn offset_of(msr: u32) -> u16 {
    (msr - FIRST_MSR) as u16 * STRIDE
}

/// Whether reading the register's MSR is allowed.
pub const fn is_readable(offset: u16) -> bool {
    matches!(
        offset,
        ID | VERSION | TPR | PPR | LDR
            | SVR..=ESR | ICR | LVT_TIMER..=CURRENT_COUNT | DIVIDE
    )
}

/// The bits that software can set in a register, and the status bits that ignore a write. In
/// x2APIC mode, a write to any other bit or register faults.
pub const fn writable_bits(offset: u16) -> Option<(u32, u32)> {
    Some(match offset {
        TPR | SELF_IPI => (0xff, 0),
        EOI | ESR => (0, 0),
        SVR => (0x3ff, 0),
        ICR => (0xc_cfff, 0),
        LVT_TIMER => (0x7_00ff, DELIVERY_STATUS),
        LVT_THERMAL | LVT_PMC => (0x1_07ff, DELIVERY_STATUS),
        LVT_LINT0 | LVT_LINT1 => (0x1_a7ff, DELIVERY_STATUS | REMOTE_IRR),
        LVT_ERROR => (0x1_00ff, DELIVERY_STATUS),
        INITIAL_COUNT => (u32::MAX, 0),
        DIVIDE => (0b1011, 0),
        _ => return None,
    })
}

/// A local APIC's registers in their xAPIC layout: VMX's virtual-APIC page.
///
/// Only the vCPU's own CPU writes it. Others read it to address interrupts.
#[repr(C, align(4096))]
pub struct ApicPage(pub [AtomicU32; 1024]);

impl ApicPage {
    pub const fn zeroed() -> Self {
        Self([const { AtomicU32::new(0) }; 1024])
    }

    #[inline]
    pub fn get(&self, offset: u16) -> u32 {
        self.0[usize::from(offset) / 4 % self.0.len()].load(Relaxed)
    }

    #[inline]
    pub fn set(&self, offset: u16, value: u32) {
        self.0[usize::from(offset) / 4 % self.0.len()].store(value, Relaxed);
    }

    /// Whether a vector is set in the 256-bit register at `base`.
    pub fn has_vector(&self, base: u16, vector: u8) -> bool {
        self.get(word_of(base, vector)) & 1 << (vector % 32) != 0
    }

    pub fn set_vector(&self, base: u16, vector: u8, set: bool) {
        let (word, bit) = (word_of(base, vector), 1 << (vector % 32));
        self.set(word, if set { self.get(word) | bit } else { self.get(word) & !bit });
    }

    /// The highest vector in the 256-bit register at `base`, or 0 if it is empty.
    pub fn highest_vector(&self, base: u16) -> u8 {
        let highest_in =
            |first: u8| Some(first + self.get(word_of(base, first)).checked_ilog2()? as u8);
        (0..8).rev().find_map(|word| highest_in(word * 32)).unwrap_or(0)
    }
}

fn word_of(base: u16, vector: u8) -> u16 {
    base + u16::from(vector / 32) * STRIDE
}
