//! A guest of two CPUs for GDB to stop, step and change, while its timer ticks.

#![no_std]
#![no_main]

use core::{
    arch::{asm, naked_asm},
    sync::atomic::{AtomicU64, Ordering::SeqCst},
};

use bulkhead_guests::{apic, check_eq, cpu, fault::catch, guest, println, smp};

const TIMER: u32 = 0x40;

#[unsafe(no_mangle)]
static WATCHED: AtomicU64 = AtomicU64::new(0);
/// The guest waits for GDB to raise this.
#[unsafe(no_mangle)]
static STAGE: AtomicU64 = AtomicU64::new(0);

#[unsafe(naked)]
#[unsafe(no_mangle)]
extern "C" fn echo(value: u64) -> u64 {
    naked_asm!("mov rax, rdi", "ret")
}

/// Instructions that the CPU runs, that exit, that are emulated, and that save the trap flag.
#[unsafe(naked)]
#[unsafe(no_mangle)]
extern "C" fn steps(device: u64) {
    naked_asm!(
        "nop",
        "in al, 0x80",
        "mov eax, [rdi]",
        "add [rdi], eax",
        "sti",
        "nop",
        "nop",
        "pushfq",
        "nop",
        "popfq",
        "ret"
    )
}

fn second_cpu() {
    println!("the second CPU got {}", echo(2));
}

guest!(main);

fn main() {
    apic::enable();
    apic::write(apic::LVT_TIMER, apic::TIMER_PERIODIC | TIMER);
    apic::write(apic::INITIAL_COUNT, 100_000);
    cpu::enable_interrupts();
    println!("the first CPU got {}", echo(1));
    steps(0xd000_0000);

    // The guest keeps its own INT3, and finds in its debug registers what it put there.
    let address: u64;
    // SAFETY: no breakpoint is enabled.
    unsafe { asm!("mov dr0, {0}", "mov {0}, dr0", inout(reg) 0x1234u64 => address) };
    // SAFETY: `catch` takes the exception.
    let trap = catch(|| unsafe { asm!("int3") });
    check_eq!((address, trap.map_err(|trap| trap.vector)), (0x1234, Err(3)));

    WATCHED.store(77, SeqCst);
    smp::start(1, second_cpu);
    for stage in 1..=2 {
        while STAGE.load(SeqCst) < stage {
            cpu::halt();
        }
        println!("reached stage {stage}");
    }
}
