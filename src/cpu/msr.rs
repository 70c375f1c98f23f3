//! Access to MSRs that this CPU may not have.

use core::arch::global_asm;

use bulkhead_platform::processor::MsrChange;

global_asm!(
    ".global msr_read, msr_write, msr_read_attempt, msr_write_attempt, msr_refused",
    "msr_read: mov ecx, edi",
    "msr_read_attempt: rdmsr",
    "    mov [rsi], eax",
    "    mov [rsi + 4], edx",
    "    mov al, 1",
    "    ret",
    "msr_write: mov ecx, edi",
    "    mov eax, esi",
    "msr_write_attempt: wrmsr",
    "    mov al, 1",
    "    ret",
    "msr_refused: xor eax, eax",
    "    ret",
);

unsafe extern "C" {
    fn msr_read(msr: u32, value: &mut u64) -> bool;
    fn msr_write(msr: u32, low: u32, high: u32) -> bool;
    static msr_read_attempt: u8;
    static msr_write_attempt: u8;
    static msr_refused: u8;
}

/// `None` if the read faults.
pub fn try_read(msr: u32) -> Option<u64> {
    let mut value = 0;
    // SAFETY: reading an MSR changes no memory, and `recover` handles the fault.
    unsafe { msr_read(msr, &mut value) }.then_some(value)
}

/// `false` if the write faults.
///
/// # Safety
/// The value must not break what the hypervisor relies on, such as paging.
pub unsafe fn try_write(msr: u32, value: u64) -> bool {
    // SAFETY: the caller vouches for the effect, and `recover` handles the fault.
    unsafe { msr_write(msr, value as u32, (value >> 32) as u32) }
}

/// `false` if the CPU lacks the MSR, refuses the value or does not keep it.
///
/// # Safety
/// As for [`try_write`].
pub unsafe fn try_change(change: MsrChange) -> bool {
    let Some(old) = try_read(change.msr) else { return false };
    let new = change.applied_to(old);
    // SAFETY: the caller vouches for the effect.
    let is_written = new == old || unsafe { try_write(change.msr, new) };
    is_written && try_read(change.msr).is_some_and(|now| change.applied_to(now) == now)
}

/// If a #GP at `rip` came from here, makes the access return its refusal.
pub fn recover(rip: &mut u64) -> bool {
    let attempts = [&raw const msr_read_attempt, &raw const msr_write_attempt];
    let is_ours = attempts.contains(&(*rip as *const u8));
    if is_ours {
        *rip = &raw const msr_refused as u64;
    }
    is_ours
}
