//! Checks that report a failure and go on, so that one boot shows every fault.

use core::fmt::{self, Write};
use core::panic::{Location, PanicInfo};
use core::sync::atomic::{AtomicU32, Ordering::SeqCst};

use crate::{console::COM1, cpu, power, println, time};

static PASSED: AtomicU32 = AtomicU32::new(0);
static FAILED: AtomicU32 = AtomicU32::new(0);

#[doc(hidden)]
#[track_caller]
pub fn record(held: bool, claim: fmt::Arguments) {
    if held {
        PASSED.fetch_add(1, SeqCst);
    } else {
        FAILED.fetch_add(1, SeqCst);
        println!("FAILED at {}: {claim}", Location::caller());
    }
}

/// Checks a condition. A message may follow it, as for `format!`.
#[macro_export]
macro_rules! check {
    ($condition:expr $(,)?) => { $crate::check!($condition, "{}", stringify!($condition)) };
    ($condition:expr, $($message:tt)+) => { $crate::check::record($condition, format_args!($($message)+)) };
}

/// Checks that a value is the expected one. Numbers are shown in hexadecimal.
#[macro_export]
macro_rules! check_eq {
    ($actual:expr, $expected:expr $(,)?) => {{
        let (actual, expected) = ($actual, $expected);
        $crate::check!(
            actual == expected,
            "{} is {actual:x?}, not {expected:x?}",
            stringify!($actual)
        );
    }};
}

/// What can be beneath the hypervisor, and get a check wrong. `docs/emulators.md` has the evidence.
#[derive(Clone, Copy, Debug)]
pub enum Beneath {
    /// Its software emulation, with or without KVM in between.
    Qemu,
    BochsSvm,
    KvmOnAmd,
}

impl Beneath {
    fn is_here(self) -> bool {
        let name = cpu::cpuid(0x8000_0002, 0);
        let name = [name.eax, name.ebx].map(u32::to_le_bytes);
        match self {
            Self::Qemu => name == [*b"QEMU", *b" TCG"],
            // Bochs copies a real Ryzen's name, but none is so slow.
            Self::BochsSvm => {
                name == [*b"AMD ", *b"Ryze"] && time::ticks_per_second() < 500_000_000
            }
            Self::KvmOnAmd => cpu::is_vmcall_rewritten(),
        }
    }

    /// Whether the check `name` must be left out here. If so, this says so.
    pub fn skips(self, name: &str) -> bool {
        let is_here = self.is_here();
        if is_here {
            println!("skipped on {self:?}: {name}");
        }
        is_here
    }
}

#[doc(hidden)]
pub fn run(name: &str, test: fn()) {
    let failed = FAILED.load(SeqCst);
    test();
    println!("{} {name}", if FAILED.load(SeqCst) == failed { "ok" } else { "FAILED" });
}

/// Runs each function, and prints `ok` or `FAILED` with its name.
#[macro_export]
macro_rules! run {
    ($($test:path),+ $(,)?) => {{ $($crate::check::run(stringify!($test), $test);)+ }};
}

/// Prints the totals, and stops the VM with status 1 if a check has failed.
pub fn finish() -> ! {
    let failed = FAILED.load(SeqCst);
    println!("{} checks passed, {failed} failed", PASSED.load(SeqCst));
    power::exit(failed.min(1))
}

#[panic_handler]
fn panic(panic: &PanicInfo) -> ! {
    // Without the console's lock, which this CPU may hold.
    _ = writeln!({ COM1 }, "FAILED: {panic}");
    power::exit(1)
}
