//! The end of a run, orderly or not.
//!
//! The first CPU to get here stops the others and takes the console. Nothing after that uses the
//! heap or waits for a lock, since a stopped CPU may hold any of them.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::arch::asm;
use core::fmt::Display;
use core::panic::PanicInfo;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};

use bulkhead_platform::acpi::Fadt;
use bulkhead_scenario::WhenStopped;
use spin::Once;
use x86::irq::EXCEPTIONS;
use x86_64::registers::control::Cr2;

use super::apic::{self, Ipi};
use super::interrupts::Frame;
use super::{clock, console, cpu, image, power};

/// Time for the other CPUs to take their NMI.
const STOP_MICROS: u64 = 1000;
const MAX_FRAMES: usize = 32;

/// The block of the CPU that is ending the run, or 0.
static ENDING_CPU: AtomicU64 = AtomicU64::new(0);
/// More than one means that termination itself has failed.
static ATTEMPTS: AtomicU32 = AtomicU32::new(0);
static LAST_ACT: Once<(WhenStopped, Fadt)> = Once::new();

/// The reasons found so far why the hypervisor cannot run.
#[derive(Default)]
pub struct Causes(Vec<String>);

impl Causes {
    pub fn add(&mut self, cause: impl Display) {
        self.0.push(cause.to_string());
    }

    pub fn extend(&mut self, causes: impl IntoIterator<Item = impl Display>) {
        causes.into_iter().for_each(|cause| self.add(cause));
    }

    /// The value, or `None` with the error noted.
    pub fn note<T>(&mut self, result: Result<T, impl Display>) -> Option<T> {
        result.map_err(|cause| self.add(cause)).ok()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn fail(&self) -> ! {
        fail(&self.0)
    }
}

/// Says what the machine does at the end. Until then, it halts.
pub fn configure(when_stopped: WhenStopped, fadt: Fadt) {
    LAST_ACT.call_once(|| (when_stopped, fadt));
}

/// Ends a run in which the hypervisor itself did not fail.
pub fn finish(success: bool) -> ! {
    console::flush_mux();
    stop_the_machine();
    end(success, None)
}

/// Resets the machine, whatever the scenario says.
pub fn reboot() -> ! {
    console::flush_mux();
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

/// Stops this CPU if another is ending the run.
pub fn halt_if_ended() {
    if ![0, cpu::block()].contains(&ENDING_CPU.load(SeqCst)) {
        halt();
    }
}

pub fn halt() -> ! {
    loop {
        x86_64::instructions::hlt();
    }
}

/// The platform's fatal hook: after it no guest runs, and the console is this CPU's.
fn stop_the_machine() {
    _ = ENDING_CPU.compare_exchange(0, cpu::block(), SeqCst, SeqCst);
    halt_if_ended();
    let attempt = ATTEMPTS.fetch_add(1, SeqCst);
    if attempt > 2 {
        halt();
    }
    for other in cpu::started().filter(|other| other.index() != cpu::current().index()) {
        apic::send(other.apic_id(), Ipi::Nmi);
    }
    clock::spin_until(STOP_MICROS, || false);
    // SAFETY: the other CPUs have halted, or will as soon as they reach for the console.
    unsafe { console::seize() };
    if attempt == 0 {
        console::flush_mux();
    }
}

fn end(success: bool, instead: Option<WhenStopped>) -> ! {
    console::print(format_args!("end of run, status {}", u8::from(!success)));
    console::drain();
    if let Some((when_stopped, fadt)) = LAST_ACT.get() {
        match instead.unwrap_or(*when_stopped) {
            WhenStopped::Halt => {}
            WhenStopped::PowerOff => power::off(fadt),
            WhenStopped::Reset => power::reset(fadt),
        }
    }
    halt()
}

pub fn exception(frame: &Frame) -> ! {
    let address = Cr2::read_raw();
    let overflowed = cpu::guard_pages(cpu::block()).any(|guard| guard.contains(&address));
    panic!(
        "{} at offset {:#x}{}: error code {:#x}, CR2 {address:#x}, RSP {:#x}",
        EXCEPTIONS[frame.vector as usize].mnemonic,
        frame.rip.wrapping_sub(image::whole().start),
        if overflowed { ", stack overflow" } else { "" },
        frame.error_code,
        frame.rsp,
    )
}

#[panic_handler]
fn panic(info: &PanicInfo) -> ! {
    stop_the_machine();
    let index = cpu::current().index();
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
        address.wrapping_sub(cpu::block()) < cpu::BLOCK_SIZE
            && address.is_multiple_of(8)
            && !cpu::guard_pages(cpu::block()).any(|guard| guard.contains(&address))
    };
    core::iter::from_fn(move || {
        (on_a_stack(frame) && on_a_stack(frame + 8)).then_some(())?;
        // SAFETY: both words are mapped.
        let [caller_frame, address] = unsafe { (frame as *const [u64; 2]).read() };
        frame = caller_frame;
        image::code().contains(&address).then_some(address)
    })
}
