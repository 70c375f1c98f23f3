//! The self-test's view of the machine: what it has, and the screen on which the report ends up.

use alloc::string::{String, ToString};
use alloc::{format, vec, vec::Vec};

use bulkhead_control::selftest::{CoreKind, Plan, Presenter, Report, Survey};
use bulkhead_hal::{Host, PageSize};
use bulkhead_platform::virtualization::{Extension, vmx::Secondary};
use bulkhead_platform::{MIB, multiboot::BootInfo, processor::Identity, smbios::Names};
use bulkhead_scenario::{MAX_CPUS, Machine, Scenario, module_has_tag, validate};
use raw_cpuid::CpuId;
use spin::Once;

use crate::board::{Board, console, termination};
use crate::causes::Causes;
use crate::cpu::{ThisCpu, cpuid, local, microcode, tsc};
use crate::irq::apic;
use crate::memory::{modules::Module, paging::Physical};
use crate::virt::Backend;

/// With a boot module of this tag, the scenario is a list of checks.
const TAG: &str = "bulkhead.selftest";

static CORES: [Once<CoreKind>; MAX_CPUS] = [const { Once::new() }; _];

pub fn is_asked_for(modules: &[Module]) -> bool {
    modules.iter().any(|module| module_has_tag(&module.string, TAG))
}

/// Runs on each CPU.
pub fn note_core() {
    CORES[local::current().index()].call_once(|| CoreKind::of(cpuid));
}

/// Fits the checks to the CPUs that have started. The others fail the self-test, but only CPU 0
/// keeps it from running.
pub fn plan(
    checks: &Scenario,
    board: &Board,
    failed_cpus: Vec<(usize, String)>,
    survey: &mut Survey,
    causes: &mut Causes,
) -> Plan {
    let problems = validate(checks, &Machine::default());
    causes.extend(problems.iter().filter(|problem| problem.is_error()));
    for (cpu, reason) in failed_cpus {
        if cpu == 0 { causes.add(reason) } else { survey.errors.push(reason) }
    }
    let core = |cpu: usize| CORES[cpu].get().copied().filter(|_| board.is_online(cpu));
    Plan::new(checks, &Vec::from_iter((0..board.apic_ids.len()).map(core)), board.can_lend_apic())
}

pub fn survey(info: &BootInfo, board: &Board, backend: Option<&Backend>) -> Survey {
    let names = Names::read(&Physical, info.efi_system_table);
    let firmware = if info.is_uefi { "UEFI" } else { "BIOS" };
    let ram: usize = board.ram.iter().map(|range| range.end - range.start).sum();
    let ram = format!("{} MiB", ram as u64 / MIB);
    let own_board = if names.board == names.system { "" } else { &names.board };
    let features = features(board, backend);
    let those = |wanted| list(features.iter().filter(|it| it.0 == wanted).map(|it| it.1));
    let weaknesses = backend.map(|backend| backend.common().mitigations.open());
    let [model, version] = describe_cpu(board);
    Survey {
        title: format!("Bulkhead {} self-test", env!("CARGO_PKG_VERSION")),
        facts: vec![
            ("CPU", model),
            ("", version),
            ("Firmware", list([firmware, &names.firmware])),
            ("Board", list([names.system.as_str(), own_board, &ram])),
            ("Found", those(true)),
            ("Missing", those(false)),
            ("Open", list(weaknesses.unwrap_or_default())),
        ],
        errors: Vec::new(),
        warnings: console::take_warnings(),
    }
}

fn list<'a>(items: impl IntoIterator<Item = &'a str>) -> String {
    Vec::from_iter(items.into_iter().filter(|item| !item.is_empty())).join(", ")
}

fn describe_cpu(board: &Board) -> [String; 2] {
    let brand = CpuId::new().get_processor_brand_string();
    let brand = brand.as_ref().map_or("CPU", |brand| brand.as_str().trim());
    let Identity { family, model, stepping, .. } = Identity::of(&ThisCpu);
    let version = format!("family {family:#x}, model {model:#x}, stepping {stepping}");
    let megahertz = (tsc::hz() + 500_000) / 1_000_000;
    [
        format!("{} x {brand}", board.apic_ids.len()),
        format!("{version}, microcode {:#x}, TSC {megahertz} MHz", microcode::revision()),
    ]
}

/// Whether the machine has each thing that Bulkhead uses.
fn features(board: &Board, backend: Option<&Backend>) -> Vec<(bool, &'static str)> {
    let cpu = CpuId::new();
    let has_table = |signature| board.acpi.tables.find(signature).is_some();
    let mut features = backend.map_or(vec![(false, "usable virtualization")], virtualization);
    features.extend([
        (apic::is_x2apic(), "x2APIC"),
        (apic::has_tsc_deadline(), "TSC deadline"),
        (
            cpu.get_advanced_power_mgmt_info().is_some_and(|it| it.has_invariant_tsc()),
            "invariant TSC",
        ),
        (cpu.get_feature_info().is_some_and(|it| it.has_rdrand()), "RDRAND"),
        (cpu.get_extended_feature_info().is_some_and(|it| it.has_rdta()), "cache allocation"),
        (has_table(b"DMAR") || has_table(b"IVRS"), "IOMMU"),
        (!board.acpi.ecam.is_empty(), "ECAM"),
        (board.uart.is_some(), "serial port"),
    ]);
    features
}

fn virtualization(backend: &Backend) -> Vec<(bool, &'static str)> {
    let mut features = match backend.extension() {
        Extension::Vmx(vmx) => vec![
            (true, "VMX with EPT"),
            (vmx.secondary.has(Secondary::VPID), "VPID"),
            (vmx.secondary.has(Secondary::VIRTUAL_APIC), "APICv"),
        ],
        Extension::Svm(svm) => vec![
            (true, "SVM with NPT"),
            (svm.next_rip, "next-RIP"),
            (svm.decode_assists, "decode assists"),
        ],
    };
    features.push((backend.nested_layout().largest_page == PageSize::Size1G, "1 GiB pages"));
    features
}

/// Ends the run with the report on a machine that cannot run guests.
pub fn refuse(mut survey: Survey, causes: &[String]) -> ! {
    survey.errors.splice(..0, causes.iter().map(ToString::to_string));
    OnConsole.conclude(&Report::new(survey))
}

pub struct OnConsole;

impl Presenter for OnConsole {
    fn announce(&self, line: &str) {
        console::show(line);
    }

    fn conclude(&self, report: &Report) -> ! {
        termination::finish_with_page(&report.page(), report.has_passed())
    }
}
