//! Starts the application processors (APs), all at once, and holds them until there is work.

mod tsc_sync;

use alloc::{boxed::Box, format, string::String, vec::Vec};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bulkhead_platform::{MIB, PAGE};
use bulkhead_scenario::MAX_CPUS;
use spin::Once;

use crate::cpu::{firmware, interrupts, local, stop, tsc};
use crate::irq::apic::{self, Ipi};
use crate::memory::{frames, image, paging};
use crate::traps::machine_check;

/// CPUs that can virtualize need none of the 10 ms that the oldest ones did after INIT.
const INIT_MICROS: u64 = 10;
const SIPI_MICROS: u64 = 200;
/// How long to wait after the last sign of life. An emulator on a busy machine needs seconds.
const AP_TIMEOUT_SECONDS: u64 = 5;

/// An error says why a CPU cannot run guests.
type Verdict = Result<(), String>;

struct ApBringup {
    apic_ids: Vec<u32>,
    prepare: Box<dyn Fn() -> Verdict + Send + Sync>,
    reports: Box<[Once<Verdict>]>,
}

static BRINGUP: Once<ApBringup> = Once::new();
/// A bit for each CPU that is of no use.
static OFFLINE: AtomicU64 = AtomicU64::new(0);
static WORK: Once<&'static (dyn Fn(usize) + Sync)> = Once::new();

/// Starts the CPUs with these APIC IDs, of which the first is this one, and has each
/// `prepare`. Returns the number of each CPU that is of no use, with the reason.
pub fn start(
    apic_ids: &[u32],
    prepare: impl Fn() -> Verdict + Send + Sync + 'static,
) -> Vec<(usize, String)> {
    let bringup = BRINGUP.call_once(|| ApBringup {
        apic_ids: apic_ids.to_vec(),
        prepare: Box::new(prepare),
        reports: apic_ids.iter().map(|_| Once::new()).collect(),
    });

    bringup.report();
    let no_answer = match bringup.wake() {
        Some(()) => format!("it did not answer within {AP_TIMEOUT_SECONDS} s"),
        None => "it cannot start: no page of RAM below 1 MiB is free".into(),
    };
    let failure = |(index, &apic_id): (usize, &u32)| {
        let reason = match bringup.reports[index].get() {
            Some(Ok(())) if index == 0 || tsc_sync::bring_in_step(index) => return None,
            Some(Ok(())) => "it has a TSC that is out of step with CPU 0's",
            Some(Err(reason)) => reason,
            None if apic::can_address(apic_id) => &no_answer,
            None => "it cannot be reached without x2APIC: turn that on in the firmware's setup",
        };
        let text = format!("CPU {index} (APIC ID {apic_id}): {reason}");
        Some((index, text))
    };
    let failures: Vec<_> = apic_ids.iter().enumerate().filter_map(failure).collect();
    OFFLINE.store(failures.iter().map(|(index, _)| 1 << index).sum(), SeqCst);
    failures
}

pub fn is_online(index: usize) -> bool {
    OFFLINE.load(SeqCst) & 1 << index == 0
}

/// Has every CPU that can run guests do `work` with its number, this one included.
pub fn run_everywhere(work: impl Fn(usize) + Sync + 'static) -> ! {
    WORK.call_once(|| Box::leak(Box::new(work)));
    (1..MAX_CPUS).for_each(apic::kick);
    await_work()
}

impl ApBringup {
    /// The APIC IDs of the CPUs that can be called and have not reported.
    fn missing(&self) -> impl Iterator<Item = u32> {
        let cpus = self.apic_ids.iter().zip(&self.reports);
        let silent = cpus.filter(|(_, report)| !report.is_completed());
        (silent.map(|(&id, _)| id)).filter(|&id| apic::can_address(id))
    }

    fn wake(&self) -> Option<()> {
        let page = frames::highest_free_page(PAGE..MIB)?.as_u64();
        let code = image::trampoline();
        // SAFETY: the page is free, and the pool gives nothing below 1 MiB to the hypervisor.
        unsafe { (page as *mut u8).copy_from_nonoverlapping(code.as_ptr(), code.len()) };

        let send = |ipi| self.missing().for_each(|id| apic::send(id, ipi));
        let sipi = (Ipi::Sipi((page / PAGE) as u8), SIPI_MICROS);
        for (ipi, micros) in [(Ipi::Init, INIT_MICROS), sipi, sipi] {
            send(ipi);
            tsc::spin_until(micros, || self.missing().next().is_none());
        }
        while let waiting @ 1.. = self.missing().count() {
            let progress = || self.missing().count() < waiting;
            if !tsc::spin_until(AP_TIMEOUT_SECONDS * 1_000_000, progress) {
                // One that woke later would run whatever the trampoline's page held by then.
                send(Ipi::Init);
                break;
            }
        }
        Some(())
    }

    fn report(&self) -> bool {
        let verdict = (self.prepare)();
        // After the back end, which may be what allows local machine checks.
        machine_check::enable();
        self.reports[local::current().index()].call_once(|| verdict).is_ok()
    }
}

pub extern "C" fn ap_entry() -> ! {
    firmware::undo_settings();
    let bringup = BRINGUP.get().expect("only the bring-up starts APs");
    let apic_id = local::initial_apic_id();
    let Some(index) = bringup.apic_ids.iter().position(|&id| id == apic_id) else { stop::halt() };
    // SAFETY: the trampoline gave this CPU a block of its own.
    unsafe { local::init(index) };
    paging::set_memory_types();
    apic::enable();
    if !bringup.report() {
        stop::halt();
    }
    await_work()
}

fn await_work() -> ! {
    loop {
        match WORK.get() {
            Some(work) => work(local::current().index()),
            None => {
                interrupts::wait();
                tsc_sync::answer();
            }
        }
    }
}
