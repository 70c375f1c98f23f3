//! Single instructions, and physical memory.

use core::arch::asm;
pub use core::arch::x86_64::__cpuid_count as cpuid;

/// Defines a function that runs a few instructions.
macro_rules! instruction {
    ($(#[$doc:meta])* $name:ident($($argument:ident: $type:ty),*) $(-> $result:ident: $output:ty)?, $($asm:tt)*) => {
        $(#[$doc])*
        #[inline(always)]
        pub fn $name($($argument: $type),*) $(-> $output)? {
            $(let $result: $output;)?
            // SAFETY: the operands name every register that changes; for the rest see the crate's contract.
            unsafe { asm!($($asm)*) };
            $($result)?
        }
    };
}

instruction!(inb(port: u16) -> value: u8, "in al, dx", in("dx") port, out("al") value);
instruction!(inw(port: u16) -> value: u16, "in ax, dx", in("dx") port, out("ax") value);
instruction!(inl(port: u16) -> value: u32, "in eax, dx", in("dx") port, out("eax") value);
instruction!(outb(port: u16, value: u8), "out dx, al", in("dx") port, in("al") value);
instruction!(outw(port: u16, value: u16), "out dx, ax", in("dx") port, in("ax") value);
instruction!(outl(port: u16, value: u32), "out dx, eax", in("dx") port, in("eax") value);
instruction!(rdmsr(msr: u32) -> value: u64, "rdmsr", "shl rdx, 32", "or rax, rdx", in("ecx") msr, out("rax") value, out("rdx") _);
instruction!(wrmsr(msr: u32, value: u64), "wrmsr", in("ecx") msr, in("eax") value as u32, in("edx") (value >> 32) as u32);
instruction!(rdtsc() -> value: u64, "rdtsc", "shl rdx, 32", "or rax, rdx", out("rax") value, out("rdx") _);
instruction!(read_cr0() -> value: u64, "mov {}, cr0", out(reg) value);
instruction!(read_cr2() -> value: u64, "mov {}, cr2", out(reg) value);
instruction!(read_cr3() -> value: u64, "mov {}, cr3", out(reg) value);
instruction!(read_cr4() -> value: u64, "mov {}, cr4", out(reg) value);
instruction!(read_cr8() -> value: u64, "mov {}, cr8", out(reg) value);
instruction!(write_cr0(value: u64), "mov cr0, {}", in(reg) value);
instruction!(write_cr3(value: u64), "mov cr3, {}", in(reg) value);
instruction!(write_cr4(value: u64), "mov cr4, {}", in(reg) value);
instruction!(write_cr8(value: u64), "mov cr8, {}", in(reg) value);
instruction!(
    /// A pending interrupt arrives before this returns.
    enable_interrupts(), "sti", "nop"
);
instruction!(disable_interrupts(), "cli");
instruction!(halt(), "hlt");
instruction!(
    /// Sleeps until an interrupt has been handled, and returns with interrupts off.
    wait_for_interrupt(), "sti", "hlt", "cli"
);
instruction!(
    /// A hypercall, in ACRN's convention.
    hypercall(id: u64, first: u64, second: u64) -> result: i64,
    "vmcall", in("r8") id, in("rdi") first, in("rsi") second, out("rax") result
);

/// Whether KVM on an AMD CPU is beneath the hypervisor. It writes VMMCALL over a VMCALL in ring 0,
/// and answers one in ring 3 with a #GP of its own.
pub(crate) fn is_vmcall_rewritten() -> bool {
    const VMCALL: [u8; 3] = [0x0f, 0x01, 0xc1];
    let mut place = 0u64;
    // SAFETY: no call has the number 0.
    let attempt = || unsafe {
        asm!(
            "lea rax, [rip + 2f]", "mov [{}], rax", "2: vmcall",
            in(reg) &raw mut place, in("r8") 0, out("rax") _,
        );
    };
    _ = crate::fault::catch(attempt);
    peek::<[u8; 3]>(place) != VMCALL
}

/// Westmere and Silvermont can run guests, and lack it.
pub fn has_xsave() -> bool {
    cpuid(1, 0).ecx & 1 << 26 != 0
}

/// Atoms before Gracemont lack it, as do many Celerons and Pentiums.
pub fn has_avx() -> bool {
    cpuid(1, 0).ecx & 1 << 28 != 0
}

/// Reads RAM or a device, in one access if `T` is an integer. The address must be aligned.
#[inline(always)]
pub fn peek<T: Copy>(address: u64) -> T {
    // SAFETY: physical memory is identity-mapped; for the rest see the crate's contract.
    unsafe { (address as *const T).read_volatile() }
}

/// Writes RAM or a device, in one access if `T` is an integer. The address must be aligned.
#[inline(always)]
pub fn poke<T: Copy>(address: u64, value: T) {
    // SAFETY: physical memory is identity-mapped; for the rest see the crate's contract.
    unsafe { (address as *mut T).write_volatile(value) }
}
