//! The time that it loses while it is ready: the gaps in a loop that reads the TSC.
//!
//! With `sleep_ms=N` it sleeps that long after each burst, so that VMs of lower priority get somewhere.
//! The time from the end of a sleep until it runs is then lost too.

use core::time::Duration;

use bulkhead_guests::attack::{Arena, sleep_until};
use bulkhead_guests::cpu::{self, rdtsc};
use bulkhead_guests::{boot, time};

use crate::phase::Phase;

const BURST: Duration = Duration::from_millis(5);
/// The share is that of the worst window, so that a quiet time cannot make up for a bad one.
const BURSTS_IN_A_WINDOW: u32 = 4;
/// In ticks. A turn of the loop takes far fewer, and the shortest VM exit more.
const SHORTEST_GAP: u64 = 100;
const MILLION: u64 = 1_000_000;

#[derive(Default)]
struct Window {
    ready: u64,
    lost: u64,
    longest_gap: u64,
}

impl Window {
    /// Runs for `length` ticks, having been ready since `start`. Gives the last time that it read.
    fn burst(&mut self, start: u64, length: u64) -> u64 {
        let mut last = start;
        while last < start + length {
            let now = rdtsc();
            if now - last >= SHORTEST_GAP {
                self.lost += now - last;
                self.longest_gap = self.longest_gap.max(now - last);
            }
            last = now;
        }
        self.ready += last - start;
        last
    }
}

pub fn measure(arena: &Arena, phases: impl Iterator<Item = &'static str>) {
    let burst = time::ticks(BURST);
    let sleep = time::ticks(Duration::from_millis(boot::number("sleep_ms").unwrap_or(0)));
    for name in phases {
        let phase = Phase::new(arena, name);
        phase.prepare(arena);
        let (mut worst_share, mut longest_gap) = (0, 0);
        let mut now = rdtsc();
        phase.begin();
        let mut is_over = false;
        while !is_over {
            let mut window = Window::default();
            for _ in 0..BURSTS_IN_A_WINDOW {
                if sleep > 0 {
                    now += sleep;
                    sleep_until(now);
                }
                // With interrupts off, Bochs would hold back the host's too, and hide their cost.
                cpu::enable_interrupts();
                now = window.burst(now, burst);
            }
            is_over = phase.wind_down();
            // Whatever ended the attack may have taken the CPU since the last burst.
            now = window.burst(now, 1);
            worst_share = worst_share.max(window.lost * MILLION / window.ready);
            longest_gap = longest_gap.max(window.longest_gap);
        }
        phase.report(format_args!("lost-ppm={worst_share} gap={longest_gap}"));
    }
}
