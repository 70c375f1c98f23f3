//! Spins without ever giving up its CPU, and reports how much of that CPU it gets.

#![no_std]
#![no_main]

use core::arch::asm;
use core::time::Duration;

use bulkhead_guests::check::Beneath;
use bulkhead_guests::cpu::{enable_interrupts, rdtsc};
use bulkhead_guests::{boot, check, check_eq, guest, println, time};

/// A longer step of the TSC means that a neighbour ran. The scheduler's slices are longer still.
const GAP: Duration = Duration::from_millis(1);
const TURNS: u32 = 20;

guest!(main);

fn main() {
    let mark = boot::number("mark").expect("mark=N");
    // SAFETY: compiled code uses no floating-point or vector register.
    unsafe { asm!("fninit", "fild qword ptr [{}]", "movq xmm7, {}", in(reg) &mark, in(reg) mark) };

    if Beneath::BochsSvm.skips("spinning with interrupts off") {
        enable_interrupts();
    }
    // The first turns are left out, since the neighbour may still be starting.
    take_turns(TURNS / 4);
    let start = rdtsc();
    let waited = take_turns(TURNS);
    let percent = 100 - 100 * waited / (rdtsc() - start);
    // The neighbour needs a rival until it has finished measuring too.
    time::delay(time::since(start) / 2);
    println!("share: {percent}");

    let mut x87 = 0u64;
    let xmm: u64;
    // SAFETY: as above.
    unsafe { asm!("fistp qword ptr [{}]", "movq {}, xmm7", in(reg) &raw mut x87, out(reg) xmm) };
    check_eq!((x87, xmm), (mark, mark));
}

/// Spins until it has lost the CPU `count` times, and gives the ticks for which it had none.
fn take_turns(count: u32) -> u64 {
    let (gap, mut last) = (time::ticks(GAP), rdtsc());
    let (mut turns, mut waited) = (0, 0);
    check!(time::eventually(|| {
        let now = rdtsc();
        if now - last > gap {
            (turns, waited) = (turns + 1, waited + now - last);
        }
        last = now;
        turns == count
    }));
    waited
}
