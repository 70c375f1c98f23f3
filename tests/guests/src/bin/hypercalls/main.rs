//! Makes every hypercall from every kind of VM and from rings 0 and 3, rightly and wrongly.
//!
//! As the Service VM it is its own device model, and launches its first module, which is this same
//! program. `role=` says what it is; a launched VM has no command line.

#![no_std]
#![no_main]

mod callers;
mod child;
mod devices;
mod information;
mod life;
mod memory;
mod model;
mod requests;

use bulkhead_guests::{boot, check_eq, edu, guest, run};
use callers::Caller;

guest!(main);

fn main() {
    match boot::argument("role") {
        Some("service") => service(),
        Some("lender") => lender(),
        Some("plain") => check_eq!(Caller::Plain.wrong_cells(), 0),
        Some("secure") => check_eq!(Caller::Secure.wrong_cells(), 0),
        _ => child::obey(),
    }
}

fn service() {
    model::listen_for_upcalls();
    run![
        callers::the_service_vm_needs_ring_0_and_a_known_id,
        callers::only_a_post_launched_vm_that_exists_is_a_target,
        callers::a_launched_vm_has_only_the_calls_of_its_flags,
        information::the_machine_is_described,
        information::a_pointer_outside_ram_is_refused,
        information::power_states_come_from_the_scenario,
        life::a_vm_is_created_only_as_the_scenario_allows,
        life::each_step_needs_its_state,
        life::a_vm_that_cannot_go_on_tells_its_device_model,
        life::a_running_real_time_vm_is_out_of_reach,
        requests::each_access_is_forwarded_once_and_announced,
        requests::a_polling_vm_needs_no_notification,
        requests::the_page_decides_nothing_but_the_value,
        requests::lines_and_messages_interrupt_the_vm,
        memory::regions_come_and_go_while_the_vm_runs,
        memory::a_bad_batch_changes_nothing,
        memory::a_write_to_a_protected_page_goes_to_the_device_model,
        memory::a_destroyed_vm_leaves_no_mapping,
        life::a_cpu_that_is_given_up_stops,
    ];
}

fn lender() {
    model::listen_for_upcalls();
    run![
        devices::a_range_of_registers_goes_to_the_vm_and_comes_back,
        devices::shared_memory_is_placed_and_removed,
        devices::a_serial_link_is_placed_and_removed,
    ];
    if edu::find().is_some() {
        run![
            devices::a_function_goes_to_the_vm_and_comes_back,
            devices::scattering_pages_ends_in_an_error_and_leaves_the_hypervisor_alive,
            devices::its_interrupt_is_connected_counted_delayed_and_cut,
        ];
    }
}
