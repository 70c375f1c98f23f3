//! The way into a guest and back.
//!
//! The global interrupt flag is clear only in here, so the rest of the hypervisor takes NMIs and
//! machine checks as it does on VMX.

use core::arch::asm;

/// The general registers in encoding order, but for RAX and RSP, which are in the VMCB.
pub type GeneralRegisters = [u64; 16];

/// Holds back NMIs and interrupts, so that they end the coming entry instead.
#[inline(always)]
pub fn clgi() {
    // SAFETY: SVM is on, and every caller goes on to `stgi`.
    unsafe { asm!("clgi", options(nostack, preserves_flags)) };
}

#[inline(always)]
pub fn stgi() {
    // SAFETY: the host's task register, with its interrupt stacks, is loaded.
    unsafe { asm!("stgi", options(nostack, preserves_flags)) };
}

/// Runs the guest until its next exit.
///
/// With `sti_shadow`, VMRUN runs in the shadow of an STI. That is for the quirk
/// `HOST_INTERRUPT_SHADOW`: without it, a guest could be interrupted between STI and HLT, and sleep on.
///
/// # Safety
/// GIF is clear. `guest` is the address of a VMCB that confines its guest, and `host` that of
/// one to which this CPU did VMSAVE.
#[inline(always)]
pub unsafe fn run(registers: &mut GeneralRegisters, guest: u64, host: u64, sti_shadow: bool) {
    // SAFETY: VMRUN restores RAX and RSP, and the rest is saved here or declared lost. IF is set
    // so that physical interrupts exit; a clear GIF keeps them from being taken here.
    unsafe {
        asm!(
            // While RDX is still ours. Nothing from here to the JZ may change ZF.
            "test dl, dl",
            "push rbp",
            "push rbx",
            "push rsi",
            "push rdi",
            "mov rcx, [rdi + 1 * 8]",
            "mov rdx, [rdi + 2 * 8]",
            "mov rbx, [rdi + 3 * 8]",
            "mov rbp, [rdi + 5 * 8]",
            "mov rsi, [rdi + 6 * 8]",
            ".irp n, 8, 9, 10, 11, 12, 13, 14, 15",
            "mov r\\n, [rdi + \\n * 8]",
            ".endr",
            "mov rdi, [rdi + 7 * 8]",
            // Before VMLOAD, so that the shadow of STI is over by the entry.
            "sti",
            "vmload rax",
            "jz 2f",
            // STI casts a shadow only if interrupts were off.
            "cli",
            "sti",
            "2:",
            "vmrun rax",
            "cli",
            "vmsave rax",
            "pop rax",
            "mov [rax + 1 * 8], rcx",
            "mov [rax + 2 * 8], rdx",
            "mov [rax + 3 * 8], rbx",
            "mov [rax + 5 * 8], rbp",
            "mov [rax + 6 * 8], rsi",
            "mov [rax + 7 * 8], rdi",
            ".irp n, 8, 9, 10, 11, 12, 13, 14, 15",
            "mov [rax + \\n * 8], r\\n",
            ".endr",
            "pop rax",
            "vmload rax",
            "pop rbx",
            "pop rbp",
            in("rax") guest,
            in("rsi") host,
            in("rdi") registers,
            in("dl") u8::from(sti_shadow),
            out("r12") _, out("r13") _, out("r14") _, out("r15") _,
            clobber_abi("sysv64"),
        );
    }
}

#[inline(always)]
pub fn fill_return_predictor() {
    // SAFETY: the stack is as it was afterwards.
    unsafe { asm!(crate::fill_return_predictor!(), out("ecx") _) };
}

/// Saves the host's share of the state that VMRUN does not switch.
///
/// # Safety
/// `vmcb` is the address of a VMCB that nothing else uses.
pub unsafe fn save_host_state(vmcb: u64) {
    // SAFETY: VMSAVE writes only to that page.
    unsafe { asm!("vmsave rax", in("rax") vmcb, options(nostack, preserves_flags)) };
}
