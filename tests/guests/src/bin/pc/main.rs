//! Checks the memory and every device of a VM from inside, but for the local APIC.
//!
//! Timing checks give only bounds that hold however long the VM is kept waiting.

#![no_std]
#![no_main]

mod basics;
mod clocks;
mod controllers;
mod serial;

use bulkhead_guests::{apic, boot, guest, run};

guest!(main);

fn main() {
    apic::enable();
    // The self-test's image cannot know the day on which it will boot.
    if boot::argument("today") != Some("unknown") {
        run![clocks::the_rtc_shows_the_hosts_date];
    }
    run![
        basics::ram_starts_zeroed,
        basics::the_loader_hands_over_modules_and_a_memory_map,
        basics::unclaimed_accesses_read_ones_and_drop_writes,
        basics::null_reads_ones_and_zero_reads_zeros,
        basics::an_unknown_msr_faults,
        basics::vmcall_is_an_invalid_opcode_in_every_ring,
        controllers::the_pics_interrupt_in_order_of_priority,
        controllers::an_edge_triggered_pin_interrupts_once_for_each_rise,
        controllers::a_level_triggered_pin_interrupts_until_it_falls,
        clocks::the_pit_and_the_acpi_timer_keep_time_with_the_tsc,
        clocks::the_pit_wakes_a_halted_cpu,
        clocks::the_rtc_interrupts_periodically,
        clocks::the_rtc_updates_into_a_leap_day_and_rings_its_alarm,
        serial::loopback_fills_the_fifo_until_it_overruns,
        serial::the_uart_interrupts_when_empty_and_after_a_timeout,
        serial::each_port_has_its_own_far_end,
    ];
}
