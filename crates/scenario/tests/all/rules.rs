//! Corners of the validator. The tool's tests have the rules as a user meets them.

use bulkhead_scenario::*;

fn vm(name: &str, kind: VmKind, cpu: usize) -> Vm {
    let (memory, kernel) = (Some(Size::mib(64)), Some("kernel".into()));
    Vm { name: name.into(), kind, cpus: vec![cpu], memory, kernel, ..Vm::default() }
}

fn scenario(vms: Vec<Vm>) -> Scenario {
    Scenario { version: FILE_VERSION, vms, ..Scenario::default() }
}

fn errors(scenario: &Scenario) -> Vec<String> {
    let problems = validate(scenario, &Machine::default()).into_iter();
    problems.filter(Problem::is_error).map(|problem| problem.cause).collect()
}

#[test]
fn the_error_page_lies_in_ram_or_where_nothing_else_does() {
    for (page, expected) in [
        (0x20_0000, None),
        (0xd000_0000, None),
        (0xe_0000, Some("the error page collides with its ACPI tables")),
        (0xfec0_0000, Some("the error page collides with the IOAPIC")),
        (!0xfff, Some("the error page is empty, or ends beyond 0xffffffffffff")),
    ] {
        let mut scenario = scenario(vec![vm("a", VmKind::PreLaunched, 0)]);
        scenario.hypervisor.error_handler = Some(ErrorHandler { vm: "a".into(), page, vector: 32 });
        assert_eq!(errors(&scenario), expected.as_slice());
    }
}

#[test]
fn a_passed_line_keeps_clear_of_a_serial_links() {
    let mut scenario =
        scenario(vec![vm("a", VmKind::PreLaunched, 0), vm("b", VmKind::PreLaunched, 1)]);
    let end = |vm: &str| LinkEnd { vm: vm.into(), port: Some(0x2f8), ..LinkEnd::default() };
    scenario.serial_links.push(SerialLink { ends: vec![end("a"), end("b")] });
    let line = InterruptPassthrough { irq: 3, ..InterruptPassthrough::default() };
    scenario.vms[0].passthrough.interrupts.push(line);
    assert_eq!(errors(&scenario), [r#"interrupt line 3 is in use inside "a""#]);
}

#[test]
fn warnings_never_crowd_the_last_error_out_of_a_full_report() {
    let mut scenario = scenario(vec![
        Vm { memory: Some(Size::mib(100)), ..vm("service", VmKind::Service, 0) },
        Vm {
            flags: vec![Flag::SecureWorld; Report::LIMIT - 1],
            ..vm("a", VmKind::PostLaunched, 1)
        },
        vm("b", VmKind::PostLaunched, 2),
    ]);
    scenario.vms[2].weight = Some(0);
    assert!(!errors(&scenario).is_empty());
}
