//! Rules that need the board's processor: features, core types, hyper-threads and caches.

use bulkhead_scenario::{Flag, Report, Scenario, Vm, VmKind, placed};

use crate::board::Board;

pub fn check(scenario: &Scenario, board: &Board, report: &mut Report) {
    let has = |feature| board.has(feature);
    if !(board.features.is_empty() || has("vmx") && has("ept") || has("svm") && has("npt")) {
        report
            .warning("board", "the board shows neither VMX with EPT nor SVM with NPT")
            .help("turn virtualization on in its firmware, and inspect it again");
    }
    for (at, vm) in placed("vm", &scenario.vms) {
        core_types(&at, vm, board, report);
        hyper_threads(scenario, &at, vm, board, report);
        if !board.caches.is_empty() {
            allocations(&at, vm, board, report);
        }
    }
    classes(scenario, board, report);
}

fn core_types(at: &str, vm: &Vm, board: &Board, report: &mut Report) {
    let mut types = vm.cpus.iter().filter_map(|&cpu| Some((cpu, board.cpus.get(cpu)?.core_type?)));
    if let Some((first, kind)) = types.next().filter(|_| vm.kind != VmKind::Service)
        && let Some((other, _)) = types.find(|(_, other)| *other != kind)
    {
        let alike: Vec<_> =
            (0..board.cpus.len()).filter(|&cpu| board.cpus[cpu].core_type == Some(kind)).collect();
        report
            .error(
                format!("{at}.cpus"),
                format!("{:?} mixes performance and efficiency cores", vm.name),
            )
            .because(format!("CPUs {first} and {other} differ in speed and features"))
            .help(format!("choose among CPUs {alike:?}"));
    }
}

fn hyper_threads(scenario: &Scenario, at: &str, vm: &Vm, board: &Board, report: &mut Report) {
    for (place, &cpu) in placed(format!("{at}.cpus"), &vm.cpus).filter(|_| vm.has(Flag::RealTime)) {
        for sibling in board.siblings(cpu).filter(|sibling| !vm.cpus.contains(sibling)) {
            if let Some(other) = scenario.vms_on(sibling).next() {
                report
                    .error(
                        &place,
                        format!(
                            "the real-time VM {:?} shares a core with {:?}",
                            vm.name, other.name
                        ),
                    )
                    .because(format!("CPUs {cpu} and {sibling} are hyper-threads of one core"))
                    .help(format!(
                        "give CPU {sibling} to {:?} too, or leave it out of every VM's `cpus`",
                        vm.name
                    ));
            }
        }
    }
}

fn allocations(at: &str, vm: &Vm, board: &Board, report: &mut Report) {
    for (at, entry) in placed(format!("{at}.cache"), &vm.cache) {
        for (level, mask) in [(2, entry.l2_mask), (3, entry.l3_mask)] {
            let Some(mask) = mask else { continue };
            let serves = |cpus: &[usize]| {
                cpus.is_empty()
                    || vm.cpus.iter().any(|cpu| entry.covers(*cpu) && cpus.contains(cpu))
            };
            let caches =
                board.caches.iter().filter(|cache| cache.level == level && serves(&cache.cpus));
            let place = format!("{at}.l{level}_mask");
            match caches.map(|cache| cache.mask_bits).min().unwrap_or(0) {
                0 => report
                    .error(place, format!("the board cannot divide its L{level} cache"))
                    .help("remove the mask"),
                bits if mask.checked_shr(bits).is_some_and(|beyond| beyond != 0) => report
                    .error(place, format!("{mask:#x} names ways that the L{level} cache lacks"))
                    .help(format!("keep within its {bits} ways, {:#x}", (1u64 << bits) - 1)),
                _ => {}
            }
        }
        if entry.bandwidth.is_some() && board.bandwidth_classes == 0 {
            report
                .error(format!("{at}.bandwidth"), "the board cannot limit memory bandwidth")
                .help("remove the limit");
        }
    }
}

fn classes(scenario: &Scenario, board: &Board, report: &mut Report) {
    let classes = scenario.classes_of_service();
    let limits_bandwidth = classes.iter().any(|class| class.bandwidth.is_some());
    let offers = board
        .caches
        .iter()
        .map(|cache| cache.classes)
        .chain(limits_bandwidth.then_some(board.bandwidth_classes));
    if let Some(offered) = offers.filter(|&count| count > 0).min()
        && let Some(surplus) = classes.get(offered as usize)
    {
        let entries = placed("vm", &scenario.vms)
            .flat_map(|(at, vm)| placed(format!("{at}.cache"), &vm.cache));
        let place =
            entries.into_iter().find(|(_, entry)| entry.class() == *surplus).map(|(at, _)| at);
        let cause = format!(
            "the scenario needs {} classes of service, and the board has {offered}",
            classes.len()
        );
        report
            .error(place.unwrap_or_default(), cause)
            .because("the hypervisor's own is one of them")
            .help("give some vCPUs the same masks, so that they share a class");
    }
}
