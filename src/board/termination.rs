//! The end of a run, orderly or not.
//!
//! The first CPU to get here stops the others and takes the console. Nothing after that uses the
//! heap or waits for a lock, since a stopped CPU may hold any of them.

use core::arch::asm;
use core::fmt::Display;
use core::panic::PanicInfo;
use core::sync::atomic::{AtomicU32, Ordering::SeqCst};

use bulkhead_platform::acpi::Fadt;
use bulkhead_scenario::WhenStopped;
use spin::Once;

use super::{console, power};
use crate::cpu::stop::{self, halt};
use crate::cpu::{local, tsc};
use crate::irq::apic::{self, Ipi};
use crate::memory::image;

/// Time for the other CPUs to take their NMI.
const STOP_MICROS: u64 = 1000;
const MAX_FRAMES: usize = 32;

/// More than one means that termination itself has failed.
static ATTEMPTS: AtomicU32 = AtomicU32::new(0);
static WHEN_STOPPED: Once<(WhenStopped, Fadt)> = Once::new();

/// Says what the machine does at the end. Until then, it halts.
pub fn configure(when_stopped: WhenStopped, fadt: Fadt) {
    WHEN_STOPPED.call_once(|| (when_stopped, fadt));
}

/// Ends a run in which the hypervisor itself did not fail.
pub fn finish(success: bool) -> ! {
    console::flush_multiplexer();
    stop_the_machine();
    end(success, None)
}

/// Likewise, with a page of text that stays on the screen.
pub fn finish_with_page(page: &str, success: bool) -> ! {
    console::flush_multiplexer();
    stop_the_machine();
    console::print_page(page);
    end(success, None)
}

/// Resets the machine, whatever the scenario says.
pub fn reboot() -> ! {
    console::flush_multiplexer();
    stop_the_machine();
    end(true, Some(WhenStopped::Reset))
}

/// Ends the run, naming every cause.
pub fn fail(causes: impl IntoIterator<Item = impl Display>) -> ! {
    stop_the_machine();
    for cause in causes {
        console::print(format_args!("error: {cause}"));
    }
    end(false, None)
}

/// After this no guest runs, and the console is this CPU's.
fn stop_the_machine() {
    stop::claim_the_end();
    let attempt = ATTEMPTS.fetch_add(1, SeqCst);
    if attempt > 2 {
        halt();
    }
    for other in local::started().filter(|other| other.index() != local::current().index()) {
        apic::send(other.apic_id(), Ipi::Nmi);
    }
    tsc::delay(STOP_MICROS);
    // SAFETY: the other CPUs have halted, or will as soon as they reach for the console.
    unsafe { console::seize() };
    if attempt == 0 {
        console::flush_multiplexer();
    }
}

fn end(success: bool, instead: Option<WhenStopped>) -> ! {
    console::print(format_args!("end of run, status {}", u8::from(!success)));
    console::drain();
    if let Some((when_stopped, fadt)) = WHEN_STOPPED.get() {
        match instead.unwrap_or(*when_stopped) {
            WhenStopped::Halt => {}
            WhenStopped::PowerOff => power::off(fadt),
            WhenStopped::Reset => power::reset(fadt),
        }
    }
    halt()
}

#[panic_handler]
fn panic(info: &PanicInfo) -> ! {
    stop_the_machine();
    let index = local::current().index();
    console::print(format_args!("error: CPU {index} {info}"));
    console::print(format_args!("backtrace, for `addr2line -fpCe bulkhead.elf`:"));
    for address in return_addresses().take(MAX_FRAMES) {
        console::print(format_args!("  {:#x}", address - image::whole().start));
    }
    end(false, None)
}

/// Follows the frame pointers for as long as they stay on this CPU's stacks.
fn return_addresses() -> impl Iterator<Item = u64> {
    let mut frame: u64;
    // SAFETY: this only reads a register.
    unsafe { asm!("mov {}, rbp", out(reg) frame, options(nomem, nostack, preserves_flags)) };
    let on_a_stack = |address: u64| {
        address.wrapping_sub(local::block()) < local::BLOCK_SIZE
            && address.is_multiple_of(8)
            && !local::guard_pages(local::block()).any(|guard| guard.contains(&address))
    };
    core::iter::from_fn(move || {
        if !(on_a_stack(frame) && on_a_stack(frame + 8)) {
            return None;
        }
        // SAFETY: both words are mapped.
        let [caller_frame, address] = unsafe { (frame as *const [u64; 2]).read() };
        frame = caller_frame;
        image::code().contains(&address).then_some(address)
    })
}
