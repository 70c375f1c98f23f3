//! Checks the local APICs of a VM with two CPUs: everything as xAPICs, and then again as x2APICs.

#![no_std]
#![no_main]

mod local;
mod remote;
mod timer;

use bulkhead_guests::apic::{self, BASE_MSR, BASE_X2APIC};
use bulkhead_guests::cpu::{peek, rdmsr, wrmsr};
use bulkhead_guests::fault::{Fault, catch};
use bulkhead_guests::{check_eq, guest, interrupts, run};

guest!(main);

fn main() {
    apic::enable();
    run![an_xapic_has_no_msrs];
    in_this_mode();
    apic::enable_x2apic();
    run![an_x2apic_faults_where_the_manual_says];
    in_this_mode();
}

fn in_this_mode() {
    interrupts::clear_counts();
    run![
        local::the_higher_vector_comes_first_and_the_task_priority_holds_back,
        local::a_vector_stays_in_service_until_its_eoi,
        local::an_nmi_comes_with_interrupts_off,
        local::of_the_nmis_that_come_during_a_handler_one_is_kept,
        local::an_illegal_vector_is_an_error,
        timer::the_count_falls_at_the_divided_rate,
        timer::a_one_shot_fires_once_and_not_early,
        timer::a_periodic_timer_wakes_a_halted_cpu_again_and_again,
        timer::a_deadline_fires_once_and_not_early,
        remote::init_and_sipi_start_the_other_cpu,
        remote::ipis_reach_the_cpus_that_they_name,
        remote::an_nmi_wakes_a_cpu_that_halted_with_interrupts_off,
    ];
}

fn an_xapic_has_no_msrs() {
    const BOOT_CPU: u64 = 1 << 8;
    check_eq!(rdmsr(BASE_MSR), apic::BASE | apic::BASE_ENABLED | BOOT_CPU);
    check_eq!(catch(|| rdmsr(apic::msr(apic::TPR))), Err(Fault::GENERAL_PROTECTION));
    check_eq!(catch(|| wrmsr(apic::msr(apic::EOI), 0)), Err(Fault::GENERAL_PROTECTION));
}

fn an_x2apic_faults_where_the_manual_says() {
    let writes = [
        (apic::msr(apic::ID), 0),
        (apic::msr(apic::LDR), 0),
        (apic::msr(apic::EOI), 1),
        (apic::msr(apic::TPR), 0x100),
        (BASE_MSR, rdmsr(BASE_MSR) & !BASE_X2APIC),
    ];
    for (msr, value) in writes {
        check_eq!((msr, catch(|| wrmsr(msr, value))), (msr, Err(Fault::GENERAL_PROTECTION)));
    }
    for msr in [apic::EOI, apic::DFR, apic::ICR_HIGH, apic::SELF_IPI].map(apic::msr) {
        check_eq!((msr, catch(|| rdmsr(msr))), (msr, Err(Fault::GENERAL_PROTECTION)));
    }
    check_eq!(peek::<u32>(apic::BASE + u64::from(apic::VERSION)), u32::MAX);
}
