//! Runs code that may fault, in ring 0 or ring 3, and tells how it ended.

use core::arch::{asm, naked_asm};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::cpu::read_cr2;
use crate::interrupts::Frame;
use crate::percpu::{self, KERNEL_CODE, KERNEL_DATA, SLOTS, USER_CODE, USER_DATA};

/// The software interrupt with which ring 3 returns.
pub(crate) const LEAVE_RING3: u8 = 0x80;

/// An exception, with its error code or zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Fault {
    pub vector: u64,
    pub error_code: u64,
}

impl Fault {
    pub const INVALID_OPCODE: Self = Self { vector: 6, error_code: 0 };
    pub const GENERAL_PROTECTION: Self = Self { vector: 13, error_code: 0 };
}

/// For each CPU, the stack pointer of its innermost `catch`, or zero.
static CATCHERS: [AtomicU64; SLOTS] = [const { AtomicU64::new(0) }; _];

/// Runs `code`, and abandons it at its first exception that has no handler.
pub fn catch<T>(code: impl FnOnce() -> T) -> Result<T, Fault> {
    extern "C" fn call(code: &mut &mut dyn FnMut()) {
        code();
    }
    let (mut code, mut result) = (Some(code), None);
    let catcher = &CATCHERS[percpu::slot()];
    let outer = catcher.load(SeqCst);
    let mut run: &mut dyn FnMut() = &mut || result = code.take().map(|code| code());
    let fault = guarded(&mut run, call, catcher);
    catcher.store(outer, SeqCst);
    result.ok_or(fault)
}

/// Runs `code` in ring 3, on the same stack and with access to every port. Otherwise like [`catch`].
pub fn in_ring3<T>(code: impl FnOnce() -> T) -> Result<T, Fault> {
    const IOPL_3: u64 = 3 << 12;
    let mut result = None;
    let ending = catch(|| {
        // SAFETY: only the ring changes, and the interrupt below returns to `catch` in ring 0.
        unsafe {
            asm!(
                "mov {scratch}, rsp",
                "push {data}", "push {scratch}",
                "pushfq", "or qword ptr [rsp], {iopl}",
                "lea {scratch}, [rip + 2f]", "push {code}", "push {scratch}",
                "iretq", "2:",
                scratch = out(reg) _, data = const USER_DATA, code = const USER_CODE, iopl = const IOPL_3,
            );
        }
        result = Some(code());
        // SAFETY: as above. The operand keeps the result in memory across the jump.
        unsafe { asm!("int {} /* {} */", const LEAVE_RING3, in(reg) &raw mut result) };
    });
    result.ok_or_else(|| ending.expect_err("ring 3 ends with an interrupt"))
}

/// Saves what a call must preserve, notes the stack pointer in `catcher`, and calls `call(code)`.
#[unsafe(naked)]
extern "C" fn guarded(
    code: &mut &mut dyn FnMut(),
    call: extern "C" fn(&mut &mut dyn FnMut()),
    catcher: &AtomicU64,
) -> Fault {
    naked_asm!(
        "pushfq", "push rbx", "push rbp", "push r12", "push r13", "push r14", "push r15",
        "mov [rdx], rsp",
        "call rsi",
        "pushfq", "pop qword ptr [rsp + 6 * 8]",
        "jmp {}", sym leave_guarded,
    )
}

#[unsafe(naked)]
extern "C" fn leave_guarded() {
    naked_asm!("pop r15", "pop r14", "pop r13", "pop r12", "pop rbp", "pop rbx", "popfq", "ret")
}

/// Makes `frame` return from the innermost `catch`.
pub(crate) fn unwind(frame: &mut Frame) {
    const NO_FLAGS: u64 = 1 << 1;
    // On a stack of the test's own there is no slot.
    let stack = CATCHERS.get(percpu::slot()).map_or(0, |catcher| catcher.load(SeqCst));
    assert!(stack != 0, "unexpected exception: {frame:x?}, CR2 {:#x}", read_cr2());
    (frame.rax, frame.rdx) = (frame.vector, frame.error_code);
    (frame.cs, frame.rip) = (KERNEL_CODE, leave_guarded as *const () as u64);
    (frame.ss, frame.rsp, frame.rflags) = (KERNEL_DATA, stack, NO_FLAGS);
}
