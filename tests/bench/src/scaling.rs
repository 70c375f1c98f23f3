//! How the cost of exits changes with the size of the scenario.

use bulkhead_boot_tests::bochs::Bochs;

use crate::exits::{TOTALS, checked, costs, scenario, vm};

/// The cost of each operation while the guest shares its CPU with sleeping VMs, `count` in all.
pub fn with_vms(count: usize) -> Vec<u64> {
    const SHARE: &str = "share_cpus = true\n";
    let sleeper = |index| vm(&format!("idle{index}"), "4M") + "cmdline = \"role=idle\"\n" + SHARE;
    measure(&(SHARE.to_owned() + &(1..count).map(sleeper).collect::<String>()))
}

/// The cost of each operation with `count` devices on ports and as many in memory, besides those
/// that every VM has.
pub fn with_devices(count: usize) -> Vec<u64> {
    let device = |place: String| format!("[[vm.device]]\ntype = \"zero\"\n{place}\n");
    let pair = |index| {
        device(format!("port = {:#x}\nsize = \"8\"", 0x1000 + 8 * index))
            + &device(format!("mmio = {:#x}\nsize = \"4K\"", 0xd000_0000 + 0x1000 * index))
    };
    measure(&(0..count).map(pair).collect::<String>())
}

fn measure(rest: &str) -> Vec<u64> {
    costs(&checked(Bochs::with_bulkhead(&scenario("off", rest), &[]).run_until(TOTALS).serial))
}

/// The most that any operation's cost grew, in percent.
pub fn worst_growth(small: &[u64], large: &[u64]) -> f64 {
    let growth = |(&small, &large)| (large as f64 / small as f64 - 1.0) * 100.0;
    small.iter().zip(large).map(growth).fold(f64::MIN, f64::max)
}
