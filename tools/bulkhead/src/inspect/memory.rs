//! The board's RAM.

use bulkhead_config::board::Ram;
use bulkhead_scenario::Size;

use super::probe::{NEEDS_ROOT, Probe};

const RAM: &str = "System RAM";

/// Firmware's own map is best, since `mem=` and the kernel's reservations do not change it.
pub fn ram(probe: &mut Probe) -> Vec<Ram> {
    let entries = probe.list("sys/firmware/memmap", "");
    let mut ranges: Vec<_> = entries
        .iter()
        .filter(|entry| probe.text(entry.join("type")).as_deref() == Some(RAM))
        .filter_map(|entry| {
            let [first, last] = ["start", "end"].map(|name| probe.number(entry.join(name)));
            whole_pages(first?, last?)
        })
        .collect();
    if ranges.is_empty()
        && let Some(text) = probe.require("RAM", "proc/iomem")
    {
        ranges.extend(String::from_utf8_lossy(&text).lines().filter_map(resource));
        if ranges.is_empty() {
            // Others are shown zeros for addresses.
            probe.cannot_read("RAM", NEEDS_ROOT);
        }
    }
    ranges.sort_by_key(|range| range.start);
    ranges
}

/// Reads `00100000-7ffdffff : System RAM`. An indented line is part of another, and does not parse.
fn resource(line: &str) -> Option<Ram> {
    let (first, last) = line.strip_suffix(RAM)?.strip_suffix(" : ")?.split_once('-')?;
    let [first, last] = [first, last].map(|hex| u64::from_str_radix(hex, 16).ok());
    whole_pages(first?, last?)
}

fn whole_pages(first: u64, last: u64) -> Option<Ram> {
    let start = first.checked_next_multiple_of(Size::PAGE.0)?;
    let end = last.checked_add(1)? / Size::PAGE.0 * Size::PAGE.0;
    (start < end).then(|| Ram { start, size: Size(end - start) })
}
