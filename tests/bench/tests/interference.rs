//! Holds the bounds on what a VM can suffer from less important ones. Each test is one boot, and
//! names every cell that is over its bound.

use bulkhead_bench::interference::{
    self, Cell, MOST_INSTRUCTIONS, MOST_LOST_PPM, MOST_RESTART_PERCENT, Victim, stretches,
};

#[track_caller]
fn assert_within(cells: &[Cell], figures: &[&str], bound: u64) {
    let mut excesses = Vec::new();
    for cell in cells {
        for name in figures.iter().filter(|name| cell.figure(name) > bound) {
            excesses.push(format!("{}: {name} is {}", cell.aggressor.title, cell.figure(name)));
        }
    }
    assert!(excesses.is_empty(), "over the bound of {bound}:\n{}", excesses.join("\n"));
}

#[track_caller]
fn assert_punctual(victim: Victim) {
    assert_within(&interference::measure(victim), &["rtc", "pit", "line"], MOST_INSTRUCTIONS);
}

#[test]
fn no_aggressor_delays_the_interrupts_of_a_real_time_vm_with_the_real_apic() {
    assert_punctual(Victim::RealApic);
}

#[test]
fn no_aggressor_delays_the_interrupts_of_a_real_time_vm_with_an_emulated_apic() {
    assert_punctual(Victim::RealTime);
}

#[test]
fn no_aggressor_delays_the_interrupts_of_a_safety_vm() {
    assert_punctual(Victim::Safety);
}

#[test]
fn a_vm_that_is_always_ready_keeps_its_cpu_from_lower_priorities() {
    assert_within(&interference::measure(Victim::AlwaysReady), &["lost-ppm"], MOST_LOST_PPM);
}

#[test]
fn a_vm_that_wakes_keeps_its_cpu_from_a_service_vm_of_lower_priority() {
    assert_within(&interference::measure(Victim::AboveTheServiceVm), &["lost-ppm"], MOST_LOST_PPM);
}

#[test]
fn a_safety_vm_restarts_about_as_fast_beside_aggressors_as_alone() {
    let cells = interference::measure(Victim::Restarting);
    let bound = interference::restart_alone(&cells) * (100 + MOST_RESTART_PERCENT) / 100;
    assert_within(&cells, &["restart"], bound);
}

#[test]
fn no_aggressor_keeps_the_hypervisor_from_interrupts_or_spoils_its_tables() {
    let measured = stretches::measure();
    let mut excesses = Vec::new();
    for (title, cpus) in &measured.rows {
        for (cpu, stretch) in cpus.iter().enumerate() {
            let (instructions, doing) = (stretch.instructions, &stretch.doing);
            if instructions > MOST_INSTRUCTIONS {
                excesses.push(format!("{title}: {instructions} on CPU {cpu}, {doing}"));
            }
        }
        assert!(cpus.iter().any(|stretch| stretch.instructions > 0), "{title}: nothing was timed");
    }
    assert!(measured.audit.starts_with("passed"), "audit: {}", measured.audit);
    assert!(excesses.is_empty(), "over the bound of {MOST_INSTRUCTIONS}:\n{}", excesses.join("\n"));
}

#[test]
fn a_crowded_cpu_looks_at_its_interrupts_as_often_though_a_vm_keeps_crashing() {
    let stretch = stretches::on_a_crowded_cpu();
    let (instructions, doing) = (stretch.instructions, stretch.doing);
    assert!((1..=MOST_INSTRUCTIONS).contains(&instructions), "{instructions}: {doing}");
}
