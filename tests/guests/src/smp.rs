//! Starts the other CPUs.

use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use spin::Mutex;

use crate::{apic, cpu, percpu, power, time};

const TRAMPOLINE_PAGE: u32 = 0x70;

unsafe extern "C" {
    safe static trampoline: u8;
    safe static trampoline_end: u8;
}

/// The slot of the CPU that is starting.
pub(crate) static NEXT_SLOT: AtomicUsize = AtomicUsize::new(0);
static TASK: Mutex<Option<fn()>> = Mutex::new(None);

/// Resets the CPU with this APIC ID, below 16, and waits until it has begun `task` with its APIC
/// enabled. When `task` returns, that CPU halts with interrupts off. One CPU starts at a time.
pub fn start(apic_id: u32, task: fn()) {
    let slot = apic_id as usize + 1;
    assert!(slot < percpu::SLOTS, "no stack for APIC ID {apic_id}");
    let code = &raw const trampoline as u64..&raw const trampoline_end as u64;
    for (from, to) in code.zip(u64::from(TRAMPOLINE_PAGE) << 12..) {
        cpu::poke::<u8>(to, cpu::peek(from));
    }
    NEXT_SLOT.store(slot, SeqCst);
    *TASK.lock() = Some(task);
    apic::enable();
    for command in [apic::INIT, apic::SIPI | TRAMPOLINE_PAGE, apic::SIPI | TRAMPOLINE_PAGE] {
        apic::send_ipi(apic_id, command);
        time::delay(core::time::Duration::from_micros(200));
    }
    assert!(time::eventually(|| TASK.lock().is_none()), "CPU {apic_id} did not start");
}

pub(crate) fn has_started_another() -> bool {
    NEXT_SLOT.load(SeqCst) != 0
}

pub(crate) fn run_task() -> ! {
    apic::enable();
    let task = TASK.lock().take();
    task.expect("a CPU started unasked")();
    power::hang()
}
