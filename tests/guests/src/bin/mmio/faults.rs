//! Emulated instructions give the faults and traps that the CPU would.

use core::arch::asm;

use bulkhead_guests::{
    check_eq,
    cpu::{peek, poke, read_cr2, read_cr3, write_cr3},
    fault::{Fault, catch, in_ring3},
    interrupts,
    modes::SPARE,
};
use spin::Mutex;

use crate::{PAGE, UNCLAIMED};

/// Two pages whose mappings the tests choose.
const WINDOW: u64 = 0x4000_0000;
const TABLE: u64 = SPARE;
const DATA: u64 = SPARE + PAGE;

const PRESENT: u64 = 1;
const OPEN: u64 = 7;
const WRITABLE: u64 = 2;
const USER: u64 = 4;
const ACCESSED_DIRTY: u64 = 0x60;

fn map(first: u64, second: u64) {
    let below = |table: u64, index: u64| peek::<u64>(table + 8 * index) & !0xfff;
    poke(TABLE, [first, second]);
    poke(below(below(read_cr3(), 0), WINDOW >> 30), TABLE | OPEN);
    write_cr3(read_cr3());
}

fn page_fault(error_code: u64) -> Result<(), Fault> {
    Err(Fault { vector: 14, error_code })
}

/// Copies `count` bytes from a device, so that the destination is the emulator's to check.
fn copy_from_device(to: u64, count: u64) {
    // SAFETY: the window holds nothing that the program uses.
    unsafe {
        asm!("rep movsb", inout("rsi") UNCLAIMED => _, inout("rdi") to => _, inout("rcx") count => _)
    };
}

pub fn a_fault_on_the_second_page_comes_before_the_first_is_written() {
    // SAFETY: as above.
    let copy = || unsafe {
        asm!("movsd", inout("rsi") UNCLAIMED => _, inout("rdi") WINDOW + PAGE - 2 => _)
    };
    poke(DATA + PAGE - 2, 0u16);
    for (second, error_code) in
        [(0, 6), (DATA | PRESENT | USER, 7), (DATA | PRESENT | WRITABLE, 7), (OPEN | 1 << 63, 0xf)]
    {
        map(DATA | OPEN, second);
        check_eq!(in_ring3(copy), page_fault(error_code));
        check_eq!((read_cr2(), peek::<u16>(DATA + PAGE - 2)), (WINDOW + PAGE, 0));
    }
    check_eq!(catch(|| copy_from_device(1 << 62, 1)), Err(Fault::GENERAL_PROTECTION));
}

pub fn a_rep_that_faults_keeps_its_progress() {
    static SEEN: Mutex<(u64, bool)> = Mutex::new((0, false));
    const RESUME_FLAG: u64 = 1 << 16;
    map(DATA | OPEN, 0);
    interrupts::set_handler(14, |frame| {
        *SEEN.lock() = (frame.rcx, frame.rflags & RESUME_FLAG != 0);
        map(DATA | OPEN, DATA | OPEN);
    });
    poke(DATA, 0u64);
    copy_from_device(WINDOW + PAGE - 5, 8);
    interrupts::clear_handler(14);
    check_eq!((*SEEN.lock(), peek::<u64>(DATA)), ((3, true), 0xff_ffff));
}

pub fn emulated_accesses_mark_pages() {
    map(DATA | OPEN, DATA | OPEN);
    copy_from_device(WINDOW, 1);
    check_eq!(peek::<[u64; 2]>(TABLE).map(|entry| entry & ACCESSED_DIRTY), [ACCESSED_DIRTY, 0]);
}

/// For each debug exception so far, its causes and where it came.
static TRAPS: Mutex<([(u64, u64); 16], usize)> = Mutex::new(([(0, 0); _], 0));
const STEP: u64 = 1 << 14;

/// The causes of the traps that `code` takes, and their addresses from the one that it returns.
fn traps(code: impl FnOnce() -> u64) -> impl Iterator<Item = (u64, u64)> {
    interrupts::set_handler(1, |frame| {
        let causes: u64;
        // SAFETY: DR6 only reports.
        unsafe { asm!("mov {}, dr6", "mov dr6, {}", out(reg) causes, in(reg) 0u64) };
        let (traps, count) = &mut *TRAPS.lock();
        traps[*count] = (causes & (STEP | 0xf), frame.rip);
        *count += 1;
    });
    TRAPS.lock().1 = 0;
    let start = code();
    interrupts::clear_handler(1);
    let (traps, count) = *TRAPS.lock();
    traps.into_iter().take(count).map(move |(causes, rip)| (causes, rip - start))
}

fn check_traps(mut actual: impl Iterator<Item = (u64, u64)>, expected: &[(u64, u64)]) {
    for &trap in expected {
        check_eq!(actual.next(), Some(trap));
    }
    check_eq!(actual.next(), None);
}

pub fn single_steps_trap_after_each_emulated_instruction() {
    let actual = traps(|| {
        let start;
        // SAFETY: RBX and the flags are restored, and the port and the address are nobody's.
        unsafe {
            asm!(
                "lea r8, [rip + 2f]", "push rbx", "pushfq",
                "pushfq", "bts qword ptr [rsp], 8", "popfq",
                "2:",
                "mov eax, [rdi]", "add [rdi], eax", "rep stosb", "out 0x80, al", "mov rax, cr0",
                "mov cr0, rax", "cpuid", "mov ecx, 0x1b", "rdmsr",
                "popfq", "pop rbx",
                out("r8") start, inout("rdi") UNCLAIMED => _, inout("rcx") 2 => _, out("rax") _, out("rdx") _,
            );
        }
        start
    });
    check_traps(actual, &[2, 4, 4, 6, 8, 11, 14, 16, 21, 23, 24].map(|rip| (STEP, rip)));
}

pub fn data_breakpoints_see_device_accesses() {
    /// Breakpoint 0 on writes and breakpoint 1 on all accesses, each of four bytes.
    const DR7: u64 = 0xfd_0005;
    let actual = traps(|| {
        let start;
        // SAFETY: the breakpoints are cleared again, and the address is nobody's.
        unsafe {
            asm!(
                "lea r8, [rip + 2f]", "lea rax, [rdi + 8]", "mov dr0, rdi", "mov dr1, rax", "mov dr7, rcx",
                "2:",
                "mov eax, [rdi]", "mov [rdi], eax", "mov eax, [rdi + 4]", "mov al, [rdi + 11]",
                "mov dr7, rdx",
                out("r8") start, in("rdi") UNCLAIMED, in("rcx") DR7, in("rdx") 0u64, out("rax") _,
            );
        }
        start
    });
    check_traps(actual, &[(1, 4), (2, 10)]);
}
