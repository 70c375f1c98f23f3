//! Runs a routine in any of the CPU's modes, from real mode to 64-bit code.
//!
//! All of it happens between 32 and 64 KiB, with flat segments and interrupts off. The task register
//! is left as the routine leaves it.

use core::mem::offset_of;

use crate::cpu::{peek, poke, read_cr3};

const HOME: u64 = 0x8000;
const SETUP: u64 = 0x8400;
/// Room for 32 descriptors. Those from [`FIRST_FREE_SELECTOR`] on are the caller's.
pub const GDT: u64 = 0x8500;
/// The interrupt table outside long mode, which is the caller's to fill.
pub const IDT: u64 = 0x8800;
const STACK: u64 = 0xa000;
/// Two pages for routines.
pub const ROUTINES: u64 = 0xa000;
const DIRECTORY: u64 = 0xc000;
const POINTERS: u64 = 0xd000;
/// Two pages that are left to the caller.
pub const SPARE: u64 = 0xe000;

const CODE64: u16 = 0x08;
pub const DATA: u16 = 0x10;
pub const CODE32: u16 = 0x18;
const CODE16: u16 = 0x20;
const OPERAND: u16 = 0x28;
pub const FIRST_FREE_SELECTOR: u16 = 0x30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// With the data segments of protected mode, so that 32-bit addresses reach devices.
    Real,
    Protected16,
    Protected32,
    Paged32,
    Pae,
    Compatibility16,
    Compatibility32,
    Long,
}

impl Mode {
    pub const ALL: [Self; 8] = {
        use Mode::*;
        [Real, Protected16, Protected32, Paged32, Pae, Compatibility16, Compatibility32, Long]
    };

    pub fn bitness(self) -> u32 {
        match self {
            Self::Real | Self::Protected16 | Self::Compatibility16 => 16,
            Self::Long => 64,
            _ => 32,
        }
    }
}

/// What a routine starts and ends with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Registers {
    pub rax: u64,
    pub rcx: u64,
    pub rdx: u64,
    pub rbx: u64,
    pub rbp: u64,
    pub rsi: u64,
    pub rdi: u64,
    pub flags: u64,
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Setup {
    registers: Registers,
    routine: u64,
    /// Far pointers.
    outer_entry: u64,
    inner_entry: u64,
    gdt_pointer: u128,
    idt_pointer: u64,
    cr0: u64,
    cr3: u64,
    cr4: u64,
    outer_stack: u64,
    outer_data: u64,
}

const fn field(offset: usize) -> u64 {
    SETUP + offset as u64
}

core::arch::global_asm!(
    include_str!("modes.s"),
    home = const HOME,
    stack = const STACK,
    data = const DATA,
    code16 = const CODE16,
    operand = const OPERAND,
    registers = const field(offset_of!(Setup, registers)),
    flags = const field(offset_of!(Setup, registers.flags)),
    routine = const field(offset_of!(Setup, routine)),
    outer_entry = const field(offset_of!(Setup, outer_entry)),
    inner_entry = const field(offset_of!(Setup, inner_entry)),
    gdt_pointer = const field(offset_of!(Setup, gdt_pointer)),
    idt_pointer = const field(offset_of!(Setup, idt_pointer)),
    cr0 = const field(offset_of!(Setup, cr0)),
    cr3 = const field(offset_of!(Setup, cr3)),
    cr4 = const field(offset_of!(Setup, cr4)),
    outer_stack = const field(offset_of!(Setup, outer_stack)),
    outer_data = const field(offset_of!(Setup, outer_data)),
    options(att_syntax),
);

unsafe extern "C" {
    safe static modes_start: u8;
    safe static modes_end: u8;
    safe static modes_long: u8;
    safe static modes_legacy: u8;
    safe static modes_32: u8;
    safe static modes_16: u8;
    safe static modes_real: u8;
}

/// Call this once, before the rest.
pub fn prepare() {
    const PRESENT: u64 = 1;
    const WRITABLE_LARGE_PAGE: u32 = 0x83;
    copy(&raw const modes_start as u64..&raw const modes_end as u64, HOME);
    describe(CODE64, 0, 0xffff, 0xaf9b);
    describe(DATA, 0, 0xffff, 0xcf93);
    describe(CODE32, 0, 0xffff, 0xcf9b);
    describe(CODE16, 0, 0xffff, 0x009b);
    set_fs_base(0);
    for index in 0..1024 {
        poke(DIRECTORY + 4 * index, (index as u32) << 22 | WRITABLE_LARGE_PAGE);
    }
    let long_mode_pointers = peek::<u64>(read_cr3()) & !0xfff;
    for offset in [0, 8, 16, 24] {
        poke(POINTERS + offset, peek::<u64>(long_mode_pointers + offset) & !0xfff | PRESENT);
    }
}

pub fn copy(from: core::ops::Range<u64>, to: u64) {
    from.zip(to..).for_each(|(from, to)| poke::<u8>(to, peek(from)));
}

/// `rights` are bits 40 to 55 of the descriptor.
pub fn describe(selector: u16, base: u64, limit: u16, rights: u16) {
    let place = base >> 24 << 56 | (base & 0xff_ffff) << 16 | u64::from(limit);
    poke(GDT + u64::from(selector), place | u64::from(rights) << 40);
}

/// Lets routines reach 64 KiB from `base` on with 16-bit addresses.
pub fn set_fs_base(base: u64) {
    describe(OPERAND, base, 0xffff, 0x93);
}

/// Calls the code at `routine`, which ends with a near return.
pub fn call(mode: Mode, routine: u64, registers: Registers) -> Registers {
    const CR0_PE: u64 = 1;
    const CR0_PG: u64 = 1 << 31;
    const CR4_PSE: u64 = 1 << 4;
    const CR4_PAE: u64 = 1 << 5;
    const CR4_OSFXSR: u64 = 1 << 9;

    let far = |selector: u16, label: &u8| {
        u64::from(selector) << 32
            | (HOME + (label as *const u8 as u64 - &raw const modes_start as u64))
    };
    let inner_entry = match mode.bitness() {
        _ if mode == Mode::Real => far(CODE16, &modes_real),
        16 => far(CODE16, &modes_16),
        32 => far(CODE32, &modes_32),
        _ => far(CODE64, &modes_long),
    };
    let (cr0, cr4) = match mode {
        Mode::Paged32 => (CR0_PG, CR4_PSE),
        Mode::Pae => (CR0_PG, CR4_PAE),
        _ => (0, 0),
    };
    let setup = Setup {
        registers,
        routine,
        outer_entry: match mode {
            Mode::Compatibility16 | Mode::Compatibility32 | Mode::Long => inner_entry,
            _ => far(CODE32, &modes_legacy),
        },
        inner_entry,
        gdt_pointer: u128::from(GDT) << 16 | 0xff,
        idt_pointer: IDT << 16 | 0x7ff,
        cr0: cr0 | CR0_PE,
        cr3: page_table(mode),
        cr4: cr4 | CR4_OSFXSR,
        ..Setup::default()
    };
    poke(SETUP, setup);
    // SAFETY: `prepare` put a function here, which restores what the C convention asks.
    unsafe { core::arch::asm!("call {}", in(reg) HOME, clobber_abi("C")) };
    peek(field(offset_of!(Setup, registers)))
}

/// CR3 in a mode of [`call`] that has paging outside long mode.
pub fn page_table(mode: Mode) -> u64 {
    match mode {
        Mode::Pae => POINTERS,
        _ => DIRECTORY,
    }
}
