//! Instructions do to a device what the CPU itself does to RAM, in every mode.
//!
//! The scenario gives this guest a `zero` device at [`ZEROS`].

#![no_std]
#![no_main]

mod faults;
mod ring3;

use core::{arch::asm, slice};

use bulkhead_guests::{
    boot, check, check_eq,
    cpu::{inb, outb, peek, poke},
    guest, ioapic,
    modes::{self, Mode, ROUTINES, Registers, SPARE},
    run,
};

const ZEROS: u64 = 0xd000_0000;
const UNCLAIMED: u64 = 0xd010_0000;
/// Keeps the low byte of what is written, which shows what an instruction stored.
const IOAPIC_INDEX: u64 = 0xfec0_0000;
const PAGE: u64 = 0x1000;

core::arch::global_asm!(include_str!("forms.s"), options(att_syntax, raw));

#[repr(C)]
struct Form {
    code: [u8; 30],
    /// Of the operand, or 0 if it must be aligned.
    size: u16,
    defined_flags: u32,
    text: [u8; 92],
}

unsafe extern "C" {
    safe static forms_16: Form;
    safe static forms_32: Form;
    safe static forms_64: Form;
    safe static forms_end: Form;
}

fn forms(mode: Mode) -> &'static [Form] {
    let (start, end) = match mode.bitness() {
        16 => (&raw const forms_16, &raw const forms_32),
        32 => (&raw const forms_32, &raw const forms_64),
        _ => (&raw const forms_64, &raw const forms_end),
    };
    // SAFETY: the assembler laid out whole forms between these labels.
    unsafe { slice::from_raw_parts(start, end.offset_from_unsigned(start)) }
}

impl Form {
    /// The registers after a run on `operand`, with pointers to it made relative.
    fn run(&self, mode: Mode, routine: u64, operand: u64) -> Registers {
        let code = self.code.as_ptr_range();
        modes::copy(code.start as u64..code.end as u64, routine);
        modes::set_fs_base(operand);
        let before = Registers {
            rax: 0x1122_3344_8899_aac7,
            rcx: 0xf0e0_d0c0_7060_5043,
            rdx: 0x0102_0304_0506_0708,
            rbx: operand,
            rbp: 0,
            rsi: operand,
            rdi: operand,
            flags: 0x803,
        };
        let after = modes::call(mode, routine, before);
        Registers {
            rbx: after.rbx - operand,
            rsi: after.rsi - operand,
            rdi: after.rdi - operand,
            flags: after.flags & u64::from(self.defined_flags),
            ..after
        }
    }

    /// Runs on `device` and on RAM that holds `contents`. If the operand's first byte keeps what
    /// is stored there, `first_byte` reads it.
    fn compare(
        &self,
        mode: Mode,
        routine: u64,
        device: u64,
        contents: u128,
        first_byte: Option<fn(u64) -> u8>,
    ) {
        poke(SPARE, contents);
        let expected = (self.run(mode, routine, SPARE), first_byte.map(|_| peek::<u8>(SPARE)));
        let actual = (self.run(mode, routine, device), first_byte.map(|read| read(device)));
        let text =
            core::str::from_utf8(&self.text).unwrap_or("").trim_end_matches(['\0', ' ', ';']);
        check!(actual == expected, "{mode:?}: {text} gave {actual:x?}, not {expected:x?}");
    }
}

fn each_form(visit: impl Fn(Mode, &Form)) {
    for mode in Mode::ALL {
        forms(mode).iter().for_each(|form| visit(mode, form));
    }
}

fn every_form_reads_zeros_and_ones() {
    each_form(|mode, form| {
        form.compare(mode, ROUTINES, ZEROS, 0, None);
        form.compare(mode, ROUTINES, UNCLAIMED, u128::MAX, None);
    });
}

fn every_32_bit_form_stores_its_result() {
    each_form(|mode, form| {
        if form.size == 4 {
            poke(IOAPIC_INDEX, 0x35u32);
            form.compare(mode, ROUTINES, IOAPIC_INDEX, 0x35, Some(|at| peek::<u32>(at) as u8));
        }
    });
}

fn instructions_and_operands_cross_pages() {
    let last_byte = boot::ram().map(|range| range.end).max().unwrap_or(0) - 1;
    each_form(|mode, form| {
        if form.size != 0 {
            poke(last_byte, 0x35u8);
            form.compare(mode, ROUTINES + PAGE - 1, last_byte, !0xff | 0x35, Some(peek));
        }
    });
}

fn a_long_rep_finishes() {
    const COUNT: usize = 3000;
    let mut bytes = [0u8; COUNT];
    // SAFETY: this fills `bytes` and no more.
    unsafe {
        asm!("rep movsb", inout("rsi") UNCLAIMED => _, inout("rdi") &raw mut bytes => _, inout("rcx") COUNT => _);
    }
    check!(bytes == [0xff; COUNT]);
}

fn string_port_io_moves_each_byte() {
    const SCRATCH: u16 = 0x3ff;
    for mode in Mode::ALL {
        let run = |code: [u8; 3], registers| {
            poke(ROUTINES, code);
            modes::call(mode, ROUTINES, Registers { rdx: SCRATCH.into(), ..registers })
        };
        const REP_OUTSB: [u8; 3] = [0xf3, 0x6e, 0xc3];
        const REP_INSB: [u8; 3] = [0xf3, 0x6c, 0xc3];
        const BACKWARDS: u64 = 1 << 10;
        let edge = SPARE + PAGE;
        poke(edge - 2, *b"abcd");
        let after = run(REP_OUTSB, Registers { rsi: edge - 2, rcx: 3, ..Registers::default() });
        check_eq!((after.rsi, after.rcx, inb(SCRATCH)), (edge + 1, 0, b'c'));
        outb(SCRATCH, b'x');
        let after = run(
            REP_INSB,
            Registers { rdi: edge, rcx: 2, flags: BACKWARDS, ..Registers::default() },
        );
        check_eq!((after.rdi, after.rcx, peek::<[u8; 4]>(edge - 2)), (edge - 2, 0, *b"axxd"));
    }
    // From a device to a port.
    // SAFETY: this writes to the scratch register alone.
    unsafe { asm!("outsb", inout("rsi") UNCLAIMED => _, in("dx") SCRATCH) };
    check_eq!(inb(SCRATCH), 0xff);
}

fn an_absolute_address_reaches_a_device() {
    const VERSION: u8 = 1;
    let actual: u32;
    let expected = ioapic::read(VERSION);
    // SAFETY: this reads the IOAPIC's window.
    unsafe { asm!("movabs eax, [{}]", const IOAPIC_INDEX + 0x10, out("eax") actual) };
    check_eq!(actual, expected);
}

guest!(main);

fn main() {
    run![
        faults::a_fault_on_the_second_page_comes_before_the_first_is_written,
        faults::a_rep_that_faults_keeps_its_progress,
        faults::emulated_accesses_mark_pages,
        faults::single_steps_trap_after_each_emulated_instruction,
        faults::data_breakpoints_see_device_accesses,
        ring3::an_instruction_that_cannot_be_emulated_is_undefined,
        ring3::code_on_a_device_is_undefined,
        ring3::an_interrupt_onto_a_stack_on_a_device_is_undefined,
    ];
    modes::prepare();
    run![
        every_form_reads_zeros_and_ones,
        every_32_bit_form_stores_its_result,
        instructions_and_operands_cross_pages,
        a_long_rep_finishes,
        string_port_io_moves_each_byte,
        an_absolute_address_reaches_a_device,
        ring3::virtual_8086_mode_is_a_process_too,
    ];
}
