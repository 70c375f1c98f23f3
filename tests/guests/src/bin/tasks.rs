//! Hardware task switches, by every cause and with both sizes of task state.

#![no_std]
#![no_main]

use bulkhead_guests::{
    apic, check_eq,
    cpu::{peek, poke},
    guest,
    modes::{self, CODE32, DATA, FIRST_FREE_SELECTOR, GDT, IDT, Mode, ROUTINES, Registers, SPARE},
    run,
};

const MAIN: u16 = FIRST_FREE_SELECTOR;
const OTHER: u16 = MAIN + 8;
const GATE: u16 = MAIN + 16;
const STACK_16: u16 = MAIN + 24;
const THIRD: u16 = MAIN + 32;

const MAIN_TSS: u64 = SPARE;
const THIRD_TSS: u64 = SPARE + 0x100;
/// Where a task that has been switched to leaves a [`Report`].
const REPORT: u64 = SPARE + 0x200;
/// Across a page boundary.
const OTHER_TSS: u64 = SPARE + 0xff0;
const STACK: u32 = SPARE as u32 + 0x800;

const NESTED: u16 = 1 << 14;
const TASK_GATE: u16 = 0x85;

core::arch::global_asm!(
    r#"
    .macro routine name, code:vararg
    .global \name
\name:
    mov ${main}, %eax
    ltr %ax
    \code
    str %edx
    ret
    .endm

    .pushsection .rodata
    .code32
    .global routines, routines_end, returning_task, jumping_task
routines:
    routine by_call, lcall ${other}, $0
    routine by_gate, lcall ${gate}, $0
    routine by_jump, ljmp ${other}, $0
    routine by_interrupt, int $0x40
    routine by_fault, mov %ebx, %es
    routine by_nmi, call send_nmi
send_nmi:
    pushf
    movl $0x4400, 0xfee00300
1:  cmpw $0, {report}
    je 1b
    popf
    ret

    .macro report
    mov %sp, {report}
    popw {report} + 2
    pushfw
    popw {report} + 4
    str {report} + 6
    mov %cr0, %eax
    and $8, %eax
    mov %ax, {report} + 8
    .endm
// BP is the length of an instruction for the main task to skip.
returning_task:
    report
    add %bp, {main_tss} + 0x20
    iret
jumping_task:
    report
    ljmp ${main}, $0
routines_end:
    .code64
    .popsection
    "#,
    main = const MAIN, other = const OTHER, gate = const GATE,
    main_tss = const MAIN_TSS, report = const REPORT,
    options(att_syntax),
);

unsafe extern "C" {
    safe static routines: u8;
    safe static routines_end: u8;
    safe static by_call: u8;
    safe static by_gate: u8;
    safe static by_jump: u8;
    safe static by_interrupt: u8;
    safe static by_fault: u8;
    safe static by_nmi: u8;
    safe static returning_task: u8;
    safe static jumping_task: u8;
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(C)]
struct Report {
    stack: u16,
    top: u16,
    flags: u16,
    task: u16,
    task_switched: u16,
}

fn copy_of(label: &u8) -> u64 {
    ROUTINES + (label as *const u8 as u64 - &raw const routines as u64)
}

#[derive(Clone, Copy)]
struct Task {
    mode: Mode,
    wide: bool,
}

impl Task {
    fn create(self, selector: u16, tss: u64, entry: &u8, skip: u32) {
        let (entry, cr3) = (copy_of(entry) as u32, modes::page_table(self.mode) as u32);
        let [code, data, stack] = [CODE32, DATA, STACK_16].map(u32::from);
        let state = [entry, 2, 0, 0, 0, 0, STACK, skip, 0, 0, data, code, stack, data];
        poke(tss, [0u32; 26]);
        if self.wide {
            poke(tss + 0x1c, cr3);
            poke(tss + 0x20, state);
            modes::describe(selector, tss, 0x67, 0x89);
        } else {
            poke(tss + 0x0e, state.map(|slot| slot as u16));
            modes::describe(selector, tss, 0x2b, 0x81);
        }
    }

    /// Runs `routine` as the main task, which must come back with its registers.
    fn run(self, routine: &u8) -> Report {
        Self { wide: true, ..self }.create(MAIN, MAIN_TSS, routine, 0);
        poke(REPORT, Report::default());
        poke(u64::from(STACK), 0u16);
        let before = Registers {
            rax: MAIN.into(),
            rcx: 0x1111_2222,
            rdx: MAIN.into(),
            rbx: 0xf8,
            rbp: 0x3333_4444,
            rsi: 0x5555_6666,
            rdi: 0x7777_8888,
            // No arithmetic flags, which QEMU loses when it does a jump to a task itself.
            flags: 0x3402,
        };
        check_eq!(modes::call(self.mode, copy_of(routine), before), before);
        check_eq!([MAIN, OTHER].map(is_busy), [true, false]);
        peek(REPORT)
    }

    fn report(self, flags: u16, error_code: Option<u16>) -> Report {
        let pushed = error_code.map_or(0, |_| if self.wide { 4 } else { 2 });
        Report {
            stack: STACK as u16 - pushed,
            top: error_code.unwrap_or(0),
            flags: flags | 2,
            task: OTHER,
            task_switched: 8,
        }
    }
}

fn is_busy(selector: u16) -> bool {
    peek::<u8>(GDT + u64::from(selector) + 5) & 2 != 0
}

fn route(vector: u64, task: u16) {
    poke(IDT + 8 * vector, [0, task, TASK_GATE << 8, 0]);
}

fn each_kind(test: impl Fn(Task)) {
    for mode in [Mode::Protected32, Mode::Paged32, Mode::Pae] {
        test(Task { mode, wide: true });
        test(Task { mode, wide: false });
    }
}

fn calls_and_interrupts_nest_and_iret_returns() {
    modes::describe(GATE, OTHER.into(), 0, TASK_GATE);
    route(0x40, OTHER);
    route(2, OTHER);
    // The NMI comes twice, since the first one's IRET must unblock the second.
    for routine in [&by_call, &by_gate, &by_interrupt, &by_nmi, &by_nmi] {
        each_kind(|task| {
            task.create(OTHER, OTHER_TSS, &returning_task, 0);
            check_eq!(task.run(routine), task.report(NESTED, None));
            check_eq!(peek::<u16>(OTHER_TSS), MAIN);
        });
    }
}

fn jumps_do_not_nest() {
    each_kind(|task| {
        task.create(OTHER, OTHER_TSS, &jumping_task, 0);
        check_eq!(task.run(&by_jump), task.report(0, None));
        check_eq!(peek::<u16>(OTHER_TSS), 0);
    });
}

fn a_fault_pushes_its_error_code_in_the_new_task() {
    route(13, OTHER);
    each_kind(|task| {
        task.create(OTHER, OTHER_TSS, &returning_task, 2);
        check_eq!(task.run(&by_fault), task.report(NESTED, Some(0xf8)));
    });
}

fn a_short_task_state_faults_in_the_old_task() {
    route(10, THIRD);
    each_kind(|task| {
        task.create(THIRD, THIRD_TSS, &returning_task, 7);
        modes::describe(OTHER, OTHER_TSS, 0x66, 0x89);
        let expected = Report { task: THIRD, ..task.report(NESTED, Some(OTHER)) };
        check_eq!(task.run(&by_call), expected);
    });
}

fn a_fault_in_delivering_a_fault_is_a_double_fault() {
    poke(IDT + 8 * 13, 0u64);
    route(8, OTHER);
    each_kind(|task| {
        task.create(OTHER, OTHER_TSS, &returning_task, 2);
        check_eq!(task.run(&by_fault), task.report(NESTED, Some(0)));
    });
}

guest!(main);

fn main() {
    apic::enable();
    modes::prepare();
    modes::copy(&raw const routines as u64..&raw const routines_end as u64, ROUTINES);
    modes::describe(STACK_16, 0, 0xffff, 0x93);
    run![
        calls_and_interrupts_nest_and_iret_returns,
        jumps_do_not_nest,
        a_fault_pushes_its_error_code_in_the_new_task,
        a_short_task_state_faults_in_the_old_task,
        a_fault_in_delivering_a_fault_is_a_double_fault,
    ];
}
