//! The way into a guest and back.
//!
//! An exit arrives with RSP pointing at the vCPU's [`GeneralRegisters`], so it saves them with no search.
//! For those few instructions there is no stack, which is why NMIs and machine checks have their own.

use core::arch::{asm, naked_asm};

use super::vmcs::ro;

/// The general registers in encoding order. The guest's RSP is in the VMCS, so that slot holds the
/// hypervisor's.
pub type GeneralRegisters = [u64; 16];

/// Stands in for the exit reason when the entry instruction itself fails.
pub const NOT_ENTERED: u32 = u32::MAX;

/// Runs the guest, and returns the exit reason.
///
/// # Safety
/// The current VMCS has `registers` as its host RSP, [`exit_address`] as its host RIP, and this
/// CPU's host state. `LAUNCH` says that it has not run since it was cleared.
#[inline(always)]
pub unsafe fn run<const LAUNCH: bool>(registers: &mut GeneralRegisters) -> u32 {
    let reason;
    // SAFETY: `enter` returns here by way of `leave`, with only RBX, RBP and RSP preserved.
    unsafe {
        asm!(
            "call {enter}",
            enter = sym enter::<LAUNCH>,
            in("rdi") registers,
            lateout("eax") reason,
            out("r12") _, out("r13") _, out("r14") _, out("r15") _,
            clobber_abi("sysv64"),
        );
    }
    reason
}

/// Where exits land.
pub fn exit_address(mitigate: bool) -> u64 {
    if mitigate { leave::<true> as *const () as u64 } else { leave::<false> as *const () as u64 }
}

#[unsafe(naked)]
unsafe extern "sysv64" fn enter<const LAUNCH: bool>() {
    naked_asm!(
        "push rbp",
        "push rbx",
        "mov [rdi + 4 * 8], rsp",
        "mov rax, [rdi]",
        "mov rcx, [rdi + 1 * 8]",
        "mov rdx, [rdi + 2 * 8]",
        "mov rbx, [rdi + 3 * 8]",
        "mov rbp, [rdi + 5 * 8]",
        "mov rsi, [rdi + 6 * 8]",
        ".irp n, 8, 9, 10, 11, 12, 13, 14, 15",
        "mov r\\n, [rdi + \\n * 8]",
        ".endr",
        "mov rdi, [rdi + 7 * 8]",
        ".if {launch}",
        "vmlaunch",
        ".else",
        "vmresume",
        ".endif",
        "mov eax, {not_entered}",
        "pop rbx",
        "pop rbp",
        "ret",
        launch = const LAUNCH as u8,
        not_entered = const NOT_ENTERED,
    )
}

#[unsafe(naked)]
unsafe extern "sysv64" fn leave<const MITIGATE: bool>() {
    naked_asm!(
        "mov [rsp], rax",
        "mov [rsp + 1 * 8], rcx",
        "mov [rsp + 2 * 8], rdx",
        "mov [rsp + 3 * 8], rbx",
        "mov [rsp + 5 * 8], rbp",
        "mov [rsp + 6 * 8], rsi",
        "mov [rsp + 7 * 8], rdi",
        ".irp n, 8, 9, 10, 11, 12, 13, 14, 15",
        "mov [rsp + \\n * 8], r\\n",
        ".endr",
        "mov rsp, [rsp + 4 * 8]",
        ".if {mitigate}",
        crate::fill_return_predictor!(),
        ".endif",
        "mov eax, {exit_reason}",
        "vmread rax, rax",
        "pop rbx",
        "pop rbp",
        "ret",
        mitigate = const MITIGATE as u8,
        exit_reason = const ro::EXIT_REASON,
    )
}

/// An exit for an NMI blocks further ones, as its delivery would. Only IRET ends that.
pub fn unblock_host_nmis() {
    // SAFETY: the frame returns to the next instruction, with the same stack and flags.
    unsafe {
        asm!(
            "mov {scratch}, rsp",
            "push 0",
            "push {scratch}",
            "pushfq",
            "mov {scratch:e}, cs",
            "push {scratch}",
            "lea {scratch}, [rip + 2f]",
            "push {scratch}",
            "iretq",
            "2:",
            scratch = out(reg) _,
        );
    }
}
