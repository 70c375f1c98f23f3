//! What the hypervisor cannot do for a process faults in that process, and the VM lives on.

use core::arch::asm;

use bulkhead_guests::check::Beneath;
use bulkhead_guests::{
    boot, check_eq,
    cpu::{peek, poke},
    fault::{Fault, in_ring3},
    interrupts,
    modes::{self, CODE32, DATA, FIRST_FREE_SELECTOR, IDT, Mode, ROUTINES, Registers, SPARE},
};

use crate::{PAGE, UNCLAIMED, ZEROS};

const UNDEFINED: Result<(), Fault> = Err(Fault::INVALID_OPCODE);

pub fn an_instruction_that_cannot_be_emulated_is_undefined() {
    for device in [ZEROS, UNCLAIMED] {
        // SAFETY: each faults, and `in_ring3` then restores the stack and frame pointers.
        unsafe {
            let pop = || asm!("mov rsp, {}", "pop rax", "int3", in(reg) device, out("rax") _);
            check_eq!(in_ring3(pop), UNDEFINED);
            check_eq!(in_ring3(|| asm!("mov rbp, {}", "leave", "int3", in(reg) device)), UNDEFINED);
            check_eq!(in_ring3(|| asm!("fld dword ptr [{}]", "int3", in(reg) device)), UNDEFINED);
        }
    }
    check_eq!(in_ring3(|| peek::<u32>(ZEROS)), Ok(0));
}

pub fn code_on_a_device_is_undefined() {
    const MOV_EAX_IMMEDIATE: u8 = 0xb8;
    // This instruction's operand lies beyond the end of RAM.
    let last_byte = boot::ram().map(|range| range.end).max().unwrap_or(0) - 1;
    poke(last_byte, MOV_EAX_IMMEDIATE);
    for code in [ZEROS, last_byte] {
        // SAFETY: the first instruction there faults.
        check_eq!(in_ring3(|| unsafe { asm!("jmp {}", in(reg) code) }), UNDEFINED);
    }
}

pub fn an_interrupt_onto_a_stack_on_a_device_is_undefined() {
    const VECTOR: u8 = 0x81;
    const HLT: u8 = 0xf4;
    if Beneath::BochsSvm.skips("INT n onto a stack on a device") {
        return;
    }
    // If this handler did start, it would give #GP.
    poke(ROUTINES, HLT);
    interrupts::set_ring3_gate(VECTOR, ROUTINES);
    // SAFETY: it faults, and `in_ring3` then restores the stack pointer.
    let interrupt = || unsafe { asm!("mov rsp, {}", "int {}", in(reg) ZEROS + PAGE, const VECTOR) };
    check_eq!(in_ring3(interrupt), UNDEFINED);
}

const PAGE_TABLE: u64 = SPARE;
const TSS: u64 = SPARE + PAGE;
/// Where virtual-8086 mode finds a device, just above the pages of `modes`.
const WINDOW: u64 = 0x1_0000;
const VIRTUAL_8086: u64 = 1 << 17;

// Runs the code at BX:SI in virtual-8086 mode, with DS at the window. Its #UD ends the routine, with
// the saved IP in ECX and the saved flags in EDX.
core::arch::global_asm!(
    r#"
    .pushsection .rodata
    .code32
    .global enter_8086, leave_8086, load_8086, end_8086
enter_8086:
    mov %esp, {tss} + 4
    movl ${data}, {tss} + 8
    mov ${task}, %eax
    ltr %ax
    // GS, FS, DS, ES, SS and ESP.
    .irp value, 0, 0, {window} / 16, 0, 0, 0
    push $\value
    .endr
    push ${flags}
    push %ebx
    push %esi
    iret
leave_8086:
    mov ${data}, %eax
    mov %ax, %ds
    mov %ax, %es
    mov (%esp), %ecx
    mov 8(%esp), %edx
    mov {tss} + 4, %esp
    ret
    .code16
load_8086:
    flds 0
    hlt
end_8086:
    .code64
    .popsection
    "#,
    tss = const TSS, task = const FIRST_FREE_SELECTOR, data = const DATA,
    window = const WINDOW, flags = const VIRTUAL_8086,
    options(att_syntax),
);

unsafe extern "C" {
    safe static enter_8086: u8;
    safe static leave_8086: u8;
    safe static load_8086: u8;
    safe static end_8086: u8;
}

/// This replaces the task register, so `in_ring3` cannot be used afterwards.
pub fn virtual_8086_mode_is_a_process_too() {
    const OPEN: u32 = 7;
    const AVAILABLE_TSS: u16 = 0x89;
    const INTERRUPT_GATE: u16 = 0x8e00;
    if Beneath::BochsSvm.skips("virtual-8086 mode") {
        return;
    }
    let start = &raw const enter_8086 as u64;
    let copy_of = |label: &u8| ROUTINES + (label as *const u8 as u64 - start);
    modes::copy(start..&raw const end_8086 as u64, ROUTINES);
    let gate = [copy_of(&leave_8086) as u16, CODE32, INTERRUPT_GATE, 0];
    poke(IDT + 8 * Fault::INVALID_OPCODE.vector, gate);

    for page in 0..=WINDOW / PAGE {
        let frame = if page * PAGE == WINDOW { ZEROS } else { page * PAGE };
        poke(PAGE_TABLE + 4 * page, frame as u32 | OPEN);
    }
    let directory = modes::page_table(Mode::Paged32);
    let large_page = peek::<u32>(directory);
    poke(directory, PAGE_TABLE as u32 | OPEN);
    for (segment, offset) in [(0, copy_of(&load_8086)), (WINDOW / 16, 0)] {
        modes::describe(FIRST_FREE_SELECTOR, TSS, 0x67, AVAILABLE_TSS);
        let before = Registers { rbx: segment, rsi: offset, ..Registers::default() };
        let after = modes::call(Mode::Paged32, ROUTINES, before);
        check_eq!((after.rcx, after.rdx & VIRTUAL_8086), (offset, VIRTUAL_8086));
    }
    poke(directory, large_page);
}
