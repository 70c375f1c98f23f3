//! `make bench`: prints every figure of `docs/performance.md`, or the sections that are named.

use std::{env, fs, process::ExitCode};

use bulkhead_bench::exits::{self, OPERATIONS};
use bulkhead_bench::interference::{self, AGGRESSORS, Cell, Victim, stretches};
use bulkhead_bench::linux::BootCost;
use bulkhead_bench::trace::Trace;
use bulkhead_bench::{cost, device_model, kvm, latency, scaling};
use bulkhead_boot_tests::repository;

const SECTIONS: &[(&str, fn())] = &[
    ("exits", print_exits),
    ("profile", print_profile),
    ("svm", print_svm),
    ("scaling", print_scaling),
    ("latency", print_latency),
    ("interference", print_interference),
    ("boot", print_boot),
    ("device-model", print_device_model),
];

fn main() -> ExitCode {
    let wanted: Vec<_> = env::args().skip(1).collect();
    let names: Vec<_> = SECTIONS.iter().map(|(name, _)| *name).collect();
    if let Some(unknown) = wanted.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("error: there is no section {unknown:?}; the sections are {}", names.join(", "));
        return ExitCode::from(2);
    }
    for (name, print) in SECTIONS {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            print();
        }
    }
    ExitCode::SUCCESS
}

fn row(title: &str, cells: impl IntoIterator<Item = impl ToString>) {
    let cells: String = cells.into_iter().map(|cell| format!("{:>11}", cell.to_string())).collect();
    println!("  {title:<36}{cells}");
}

fn compare(title: &str, ours: u64, kvm: u64) {
    row(title, [ours.to_string(), kvm.to_string(), format!("{:.2}", kvm as f64 / ours as f64)]);
}

fn print_exits() {
    let kernel = kvm::Kernel::fetch();
    for mitigations in ["off", "auto"] {
        println!(
            "\nInstructions for each operation on VMX, mitigations {mitigations} (KVM takes minutes to boot)"
        );
        let (ours, theirs) =
            (exits::on_vmx(mitigations).log, exits::costs(&kvm::exits(&kernel, mitigations)));
        row("", ["Bulkhead", "KVM", "ratio"]);
        for (index, operation) in OPERATIONS.iter().enumerate() {
            let ours = cost(&ours, operation.name);
            match theirs.get(index) {
                Some(&kvm) => compare(operation.title, ours, kvm),
                None => row(operation.title, [ours]),
            }
        }
    }
}

fn keep(name: &str, trace: &Trace) {
    let directory = repository().join("target/bench");
    fs::create_dir_all(&directory).unwrap();
    fs::write(directory.join(name).with_extension("trace"), &trace.0).unwrap();
}

fn print_profile() {
    println!("\nInstructions that are slow on a real CPU; the whole traces are in target/bench");
    let measured = exits::on_vmx("off");
    row("", ["all", "VMREAD", "VMWRITE", "WRMSR", "locked"]);
    for (operation, trace) in OPERATIONS.iter().zip(&measured.traces) {
        let (all, slow) = (cost(&measured.log, operation.name), trace.slow_instructions());
        row(operation.title, [all, slow.vmread, slow.vmwrite, slow.wrmsr, slow.locked]);
        keep(operation.name, trace);
    }
    row(
        "Mapping 100 and 1,000 regions",
        ["map-100", "map-1000"].map(|name| cost(&measured.log, name)),
    );
}

fn print_svm() {
    println!("\nInstructions for each operation on SVM, by mitigations");
    let logs = ["off", "auto"].map(exits::on_svm);
    row("", ["off", "auto"]);
    for operation in &OPERATIONS {
        row(operation.title, logs.iter().map(|log| cost(log, operation.name)));
    }
}

fn print_scaling() {
    println!("\nInstructions for each operation on VMX, by the size of the scenario");
    let columns = [
        scaling::with_vms(2),
        scaling::with_vms(20),
        scaling::with_devices(5),
        scaling::with_devices(50),
    ];
    row("", ["2 VMs", "20 VMs", "5 devices", "50 devices"]);
    for (index, operation) in OPERATIONS.iter().enumerate().take(columns[0].len()) {
        row(operation.title, columns.iter().map(|costs| costs[index]));
    }
}

fn print_latency() {
    println!("\nInstructions from a timer's deadline to its handler, in a real-time VM on VMX");
    row("", ["worst", "mean", "arming"]);
    for (title, apic, neighbour) in latency::CASES {
        let latency = latency::of_timer(apic, neighbour);
        row(title, [latency.worst, latency.mean, latency.arming]);
    }
}

fn print_interference() {
    print_lateness();
    print_lost_time();
    print_restarts();
    print_stretches();
}

fn print_lateness() {
    println!("\nThe worst lateness of an interrupt on VMX, in instructions");
    let columns = [Victim::RealApic, Victim::RealTime, Victim::Safety].map(interference::measure);
    row("", ["real APIC", "", "", "real-time", "", "", "safety"]);
    row("", ["RTC", "PIT", "COM2"].repeat(columns.len()));
    for (index, aggressor) in AGGRESSORS.iter().enumerate() {
        let figures = |cells: &Vec<Cell>| ["rtc", "pit", "line"].map(|it| cells[index].figure(it));
        row(aggressor.title, columns.iter().flat_map(figures));
    }
}

fn print_lost_time() {
    println!("\nWhat a VM of high priority loses in its worst 20 ms, and its longest gap");
    let columns = [Victim::AlwaysReady, Victim::AboveTheServiceVm].map(interference::measure);
    row("The Service VM is on", ["other CPU", "", "same CPU"]);
    row("", ["lost", "gap"].repeat(columns.len()));
    for (index, aggressor) in AGGRESSORS.iter().enumerate() {
        let figures = |cells: &Vec<Cell>| {
            let percent = cells[index].figure("lost-ppm") as f64 / 10_000.0;
            [format!("{percent:.2}%"), cells[index].figure("gap").to_string()]
        };
        row(aggressor.title, columns.iter().flat_map(figures));
    }
}

fn print_restarts() {
    println!("\nInstructions for the slowest restart of a safety VM that has printed 3 KiB");
    let cells = interference::measure(Victim::Restarting);
    let alone = interference::restart_alone(&cells);
    row("", ["restart", "change"]);
    for cell in &cells {
        let change = (cell.figure("restart") as f64 / alone as f64 - 1.0) * 100.0;
        row(cell.aggressor.title, [cell.figure("restart").to_string(), format!("{change:+.1}%")]);
    }
}

fn print_stretches() {
    println!("\nThe longest stretch in the hypervisor with no look at interrupts, in instructions");
    let measured = stretches::measure();
    row("", ["CPU 0", "CPU 1"]);
    for (title, cpus) in &measured.rows {
        row(title, cpus.iter().map(|stretch| stretch.instructions));
    }
    row("32 VMs on one CPU, and crashes", [stretches::on_a_crowded_cpu().instructions]);
    println!("  audit: {}", measured.audit);
}

fn print_boot() {
    println!("\nInstructions from the start of Debian's kernel to /init");
    let (ours, bare) = (BootCost::under_bulkhead(), BootCost::bare());
    row("", ["Bulkhead", "bare", "change"]);
    let change = (ours.instructions as f64 / bare.instructions as f64 - 1.0) * 100.0;
    row(
        "",
        [ours.instructions.to_string(), bare.instructions.to_string(), format!("{change:+.2}%")],
    );
    println!("  CPU flags only under Bulkhead: {}", ours.features_beyond(&bare));
    println!("  CPU flags only on the bare machine: {}", bare.features_beyond(&ours));
}

fn print_device_model() {
    println!("\nInstructions for devices in user space, on VMX with mitigations off");
    let kernel = kvm::Kernel::fetch();
    row("", ["Bulkhead", "KVM", "ratio"]);
    let (round_trip, trace) = device_model::round_trip();
    keep("round-trip", &trace);
    compare("Round trip", round_trip, cost(&kvm::exits(&kernel, "off"), "rtc"));
    let owners = ["hypervisor", "Service VM's kernel", "device model"];
    for (owner, share) in owners.iter().zip(trace.shares()) {
        row(&format!("  in the {owner}"), [share]);
    }
    let (ours, theirs) = (device_model::under_bulkhead(), device_model::under_kvm(&kernel));
    for (index, transfer) in device_model::TRANSFERS.iter().enumerate() {
        compare(&format!("virtio {transfer}, for each KiB"), ours[index], theirs[index]);
    }
}
