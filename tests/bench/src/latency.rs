//! How late a real-time guest's timer wakes it.

use bulkhead_boot_tests::{Backend, Boot};

use crate::after;

/// The worst and the mean lateness of 10,000 periods, and the cost of arming the timer.
pub fn of_timer(passthrough: bool) -> [String; 3] {
    let more_flags = if passthrough { ", \"lapic-passthrough\"" } else { "" };
    let scenario = format!(
        r#"version = 1
        hypervisor.mitigations = "off"
        [[vm]]
        name = "control"
        cpus = [1]
        memory = "16M"
        kernel = "guests/real_time"
        flags = ["real-time"{more_flags}]"#
    );
    let log = Boot::new(Backend::Vmx, &scenario).succeeds().log("control");
    ["worst wake-up latency in ticks:", "mean wake-up latency in ticks:", "ticks to arm the timer:"]
        .map(|label| after(&log, label).to_owned())
}
