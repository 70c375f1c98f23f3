//! One physical CPU: its own state, its MSRs, its TSC, and the instructions that reach devices.

pub mod idt;
pub mod interrupts;
pub mod io;
pub mod local;
pub mod msr;
pub mod port;
pub mod random;
pub mod stop;
pub mod tsc;

/// EAX, EBX, ECX and EDX.
pub fn cpuid(leaf: u32, subleaf: u32) -> [u32; 4] {
    let result = raw_cpuid::cpuid!(leaf, subleaf);
    [result.eax, result.ebx, result.ecx, result.edx]
}
