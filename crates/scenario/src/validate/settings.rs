//! Rules for the hypervisor's settings, and for what each kind of VM may have.

use alloc::format;

use super::{Report, placed};
use crate::{Console, Flag, Scenario, SeedSource, Severity, Size, Vm, VmKind};

/// `bulkhead` tags the hypervisor's console lines, and `hypervisor` names its log.
const RESERVED_NAMES: [&str; 2] = ["bulkhead", "hypervisor"];
const LONGEST_NAME: usize = 15;
const FASTEST_BAUD: u32 = 115_200;

pub fn check(scenario: &Scenario, report: &mut Report) {
    hypervisor(scenario, report);
    if scenario.vms.is_empty() {
        report.error("vm", "the scenario has no VM").help("add a [[vm]] table");
    }
    for (index, (at, vm)) in placed("vm", &scenario.vms).enumerate() {
        identity(&at, vm, &scenario.vms[..index], report);
        role(scenario, &at, vm, report);
        boot(&at, vm, report);
    }
}

fn hypervisor(scenario: &Scenario, report: &mut Report) {
    let settings = &scenario.hypervisor;
    if !FASTEST_BAUD.is_multiple_of(settings.console_baud) {
        let cause = format!("a 16550 cannot run at {} baud", settings.console_baud);
        report
            .error("hypervisor.console_baud", cause)
            .help("use 115200, or a whole fraction of it");
    }
    if let Some(hz) = settings.console_clock
        && u64::from(hz) < 16 * u64::from(settings.console_baud)
    {
        let cause = format!("a clock of {hz} Hz is too slow for {} baud", settings.console_baud);
        report.error("hypervisor.console_clock", cause).help("give it in Hz, such as 48000000");
    }
    if settings.x2apic == Some(false)
        && let Some(vm) = scenario.vms.iter().find(|vm| vm.has(Flag::LapicPassthrough))
    {
        report
            .error("hypervisor.x2apic", format!("{:?} cannot have the real APIC", vm.name))
            .because("`lapic-passthrough` needs x2APIC mode")
            .help("remove this key, or that flag");
    }
    if let Some(stride @ (0 | 2 | 3 | 5..)) = settings.console_stride {
        let cause = format!("console registers cannot be {stride} bytes apart");
        report.error("hypervisor.console_stride", cause).help("use 1 or 4");
    }
    if settings.shell && settings.console == Console::None {
        report
            .warning("hypervisor.console", "the shell cannot be reached without a console")
            .help("name a serial port, or set shell = false");
    }
    if (settings.seed == SeedSource::File) != settings.seed_file.is_some() {
        report
            .error("hypervisor.seed", "seed = \"file\" and `seed_file` need each other")
            .help("set both or neither");
    }
    if let Some(handler) = &settings.error_handler {
        let at = "hypervisor.error_handler";
        report.bound(at, "vector", Some(handler.vector), [32, 255]);
        if report.vm(scenario, at, &handler.vm).is_some_and(|vm| !vm.starts_at_boot()) {
            report
                .error(format!("{at}.vm"), format!("{:?} cannot handle errors", handler.vm))
                .because("a post-launched VM does not always run")
                .help("name a pre-launched VM or the Service VM");
        }
        if !handler.page.is_multiple_of(Size::PAGE.0) {
            report
                .error(format!("{at}.page"), format!("{:#x} does not start a page", handler.page))
                .help("use a multiple of 0x1000");
        }
    }
    if let Some(gdb) = &settings.gdb {
        let (name, vm) = (&gdb.vm, report.vm(scenario, "hypervisor.gdb", &gdb.vm));
        if vm.is_some_and(|vm| !vm.debugger) {
            let cause = format!("{name:?} does not allow a debugger");
            report.error("hypervisor.gdb.vm", cause).help("set debugger = true in that VM");
        }
        if vm.is_some_and(|vm| vm.has(Flag::SecureWorld)) {
            let cause = format!("a debugger could watch the secure world of {name:?}");
            report
                .error("hypervisor.gdb.vm", cause)
                .help("debug that VM without its secure-world flag");
        }
        if settings.console == Console::Port(gdb.port) {
            report
                .error("hypervisor.gdb.port", format!("port {:#x} is the console", gdb.port))
                .help("give GDB a second serial port");
        }
    }
}

fn identity(at: &str, vm: &Vm, earlier: &[Vm], report: &mut Report) {
    let name = &vm.name;
    report.name(at, name, LONGEST_NAME);
    let others = earlier.iter().map(|other| other.name.as_str());
    if others.chain(RESERVED_NAMES).any(|other| other.eq_ignore_ascii_case(name)) {
        report
            .error(format!("{at}.name"), format!("the name {name:?} is taken"))
            .help("give each VM its own name, other than \"bulkhead\" and \"hypervisor\"");
    }
    if let Some(twin) = earlier.iter().find(|other| vm.uuid.is_some() && other.uuid == vm.uuid) {
        report
            .error(format!("{at}.uuid"), format!("{name:?} has the UUID of {:?}", twin.name))
            .help("change or remove one of them");
    }
    let is_service = |vm: &&Vm| vm.kind == VmKind::Service;
    if let Some(first) = earlier.iter().find(is_service).filter(|_| is_service(&vm)) {
        report
            .error(format!("{at}.kind"), format!("{name:?} is a second Service VM"))
            .help(format!("{:?} is one already; make this one pre-launched", first.name));
    }
}

fn role(scenario: &Scenario, at: &str, vm: &Vm, report: &mut Report) {
    let (name, is_service) = (&vm.name, vm.kind == VmKind::Service);
    if !vm.starts_at_boot() && scenario.service_vm().is_none() {
        report
            .error(format!("{at}.kind"), format!("nothing can launch {name:?}"))
            .help("add a VM with kind = \"service\", or make this one pre-launched");
    }
    let severity_fits = match vm.severity() {
        Severity::Safety => vm.kind == VmKind::PreLaunched,
        severity => is_service == (severity == Severity::Service),
    };
    if !severity_fits {
        let cause = format!("the severity of {name:?} does not fit its kind");
        report
            .error(format!("{at}.severity"), cause)
            .because(r#""service" is the Service VM's alone, and "safety" needs a pre-launched VM"#)
            .help("remove `severity`, or change `kind`");
    }
    for (place, &flag) in placed(format!("{at}.flags"), &vm.flags) {
        if is_service && matches!(flag, Flag::RealTime | Flag::LapicPassthrough) {
            report
                .error(place, "the Service VM cannot be real-time or own its local APIC")
                .help("move the real-time work to a VM of its own");
        } else if flag == Flag::LapicPassthrough && !vm.has(Flag::RealTime) {
            report
                .error(place, format!("{name:?} takes the local APIC but is not real-time"))
                .help("add \"real-time\" to its flags");
        } else if flag == Flag::SecureWorld && scenario.hypervisor.seed == SeedSource::None {
            report
                .warning(place, format!("the secure world of {name:?} gets no keys"))
                .help("set `seed` in [hypervisor]");
        }
    }
    let misplaced = [
        ("virtio", vm.starts_at_boot() && !vm.virtio.is_empty()),
        ("autostart", vm.starts_at_boot() && vm.autostart.is_some()),
    ];
    report.refuse(at, "a VM that is not post-launched", &misplaced);
}

fn boot(at: &str, vm: &Vm, report: &mut Report) {
    if vm.kernel.is_none() && (vm.starts_at_boot() || vm.autostarts()) {
        report
            .error(format!("{at}.kernel"), format!("{:?} has no kernel", vm.name))
            .help("add kernel = \"builtin:debian\", or the path of a file");
    }
    if vm.entry_address.is_some() && vm.load_address.is_none() {
        report
            .error(format!("{at}.entry_address"), "only a raw image takes an entry address")
            .help("add `load_address`, or remove this");
    }
    if vm.cmdline.contains('\0') {
        report
            .error(format!("{at}.cmdline"), "the command line holds a NUL, which would end it")
            .help("remove that character");
    }
}
