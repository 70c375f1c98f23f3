//! What no emulator has the hardware for: performance counters, the trace hub, classes of service.

use bulkhead_abi::{GuestFlags, Id, profiling::*, trace::*};
use bulkhead_devices::Width;
use bulkhead_hal::Exit;
use bulkhead_mm::MmioKind;
use bulkhead_scenario::{CacheAllocation, MmioPassthrough, Scenario, Size, VmKind};
use bulkhead_types::cpu_state::gpr::RAX;
use bulkhead_types::task::block_on;
use bulkhead_vmm::vm::{ShutdownReason, State};

use crate::{
    fake::{LOAD_ADDRESS, Rig, config},
    post_launched::{create, start_created},
};

const PARAMETERS: u64 = 0x1000;
const RING: u64 = 0x2000;
const DATA: u64 = RING + 64;
const HUB: u64 = 0xd000_0000;
const COUNTER: u32 = 0xc1;
const SELECTOR: u32 = 0x186;

/// The Service VM has CPUs 0, 1 and 2, and shares the last with a pre-launched VM.
fn rig() -> Rig {
    let mut scenario = Scenario::default();
    scenario.vms.push(config("service", VmKind::Service, &[0, 1, 2]));
    scenario.vms.push(config("safety", VmKind::PreLaunched, &[2]));
    scenario.vms[0].passthrough.mmio =
        vec![MmioPassthrough { address: HUB, size: Size::PAGE, guest_address: None }];
    scenario.vms[1].share_cpus = Some(true);
    let settings = &mut scenario.hypervisor;
    (settings.tracing, settings.profiling, settings.trace_hub) = (true, true, true);
    let rig = Rig::start(scenario).unwrap();
    rig.forward_log();
    rig
}

fn attach(rig: &mut Rig, cpu: u16, kind: BufferKind, element_size: u32) {
    let (magic, data_size) = (BufferHeader::MAGIC, 4096 * element_size);
    let header =
        BufferHeader { magic, element_count: 4096, element_size, data_size, ..Default::default() };
    let setup =
        BufferSetup { cpu, reserved: 0, kind: kind as u32, gpa: rig.poke(0, RING, &header) };
    assert_eq!(rig.call(Id::SetupSharedBuffer, rig.poke(0, PARAMETERS, &setup), 0), 0);
}

fn tail(rig: &Rig) -> u32 {
    rig.peek::<BufferHeader>(0, RING).unwrap().tail
}

fn log(rig: &mut Rig, message: &str) {
    rig.host.board().cpu = 1;
    log::warn!("{message}");
    rig.pass(20);
}

fn list(action: MsrAction, msr: u32, value: u64) -> MsrList {
    let mut list = MsrList::default();
    list[0] = MsrOperation { action: action as u8, msr, value, ..list[0] };
    list
}

fn start_sampling(rig: &mut Rig) {
    let setup = SamplingSetup {
        groups: 1,
        start: list(MsrAction::Write, SELECTOR, 0x53_003c),
        stop: list(MsrAction::Write, SELECTOR, 0),
        exit: list(MsrAction::Write, COUNTER, 0xffff_0000),
        ..Default::default()
    };
    let switches = Switches { features: Features::CORE_SAMPLING.bits(), ..Default::default() };
    assert_eq!(
        rig.call(Id::Profiling, Command::ConfigureSampling as u64, rig.poke(0, PARAMETERS, &setup)),
        0
    );
    assert_eq!(
        rig.call(Id::Profiling, Command::SetSwitches as u64, rig.poke(0, PARAMETERS, &switches)),
        0
    );
}

fn msr(rig: &Rig, cpu: usize, msr: u32) -> Option<u64> {
    rig.host.board().msrs.get(&(cpu, msr)).copied()
}

#[test]
fn an_overflow_gives_one_sample_and_reloads_the_counter() {
    let rig = &mut rig();
    attach(rig, 0, BufferKind::Profiling, 32);
    start_sampling(rig);
    assert!(rig.host.board().counters[0].0);
    assert_eq!(tail(rig), 0);

    rig.host.board().counters[0] = (false, 1);
    rig.host.board().msrs.insert((0, 0x38e), 1);
    rig.exit((0, 0), Exit::HostInterrupt, &[]).unwrap();
    let sample: Sample = rig.peek(0, DATA + 32).unwrap();
    assert_eq!((tail(rig), sample.overflow_status), (96, 1));
    assert!((LOAD_ADDRESS..LOAD_ADDRESS + 32).contains(&sample.rip));
    assert_eq!([msr(rig, 0, COUNTER), msr(rig, 0, 0x390)], [Some(0xffff_0000), Some(1)]);
    assert!(rig.host.board().counters[0].0);
}

#[test]
fn counters_run_on_no_cpu_of_a_pre_launched_vm_and_stop_with_the_service_vm() {
    let rig = &mut rig();
    start_sampling(rig);
    let selectors = |rig: &Rig| [0, 1, 2].map(|cpu| msr(rig, cpu, SELECTOR));
    assert_eq!(selectors(rig), [Some(0x53_003c), Some(0x53_003c), None]);
    let service = rig.vm(0);
    service.stop(ShutdownReason::Stopped);
    rig.until(|| service.state() == State::Off);
    rig.settle();
    assert_eq!(selectors(rig), [Some(0), Some(0), None]);
    assert!(rig.host.board().counters.iter().all(|(armed, _)| !armed));
}

#[test]
fn a_batch_runs_on_its_own_cpu() {
    let rig = &mut rig();
    rig.host.board().msrs.insert((1, COUNTER), 77);
    let mut batches = [MsrBatch::default(); 4];
    batches[1].operations = list(MsrAction::ReadAndClear, COUNTER, 0);
    (batches[1].count, batches[1].state) = (1, BatchState::Requested as u32);
    assert_eq!(rig.call(Id::Profiling, 0, rig.poke(0, PARAMETERS, &batches)), 0);
    let batches: [MsrBatch; 4] = rig.peek(0, PARAMETERS).unwrap();
    assert_eq!((batches[1].operations[0].value, msr(rig, 1, COUNTER)), (77, Some(0)));
}

#[test]
fn a_pre_launched_vms_exits_reach_the_shells_trace_but_not_the_ring() {
    let rig = &mut rig();
    attach(rig, 2, BufferKind::Trace, 32);
    rig.exit((1, 0), Exit::Cpuid, &[(RAX, 0x77)]).unwrap();
    assert!(
        block_on(rig.vmm.diagnostics.tracers[2].events())
            .iter()
            .any(|event| (event.id[2], event.values[1]) == (1, 0x77))
    );
    assert_eq!(tail(rig), 0);
}

#[test]
fn a_secure_world_that_the_service_vm_has_granted_is_not_traced_for_it() {
    for (flags, is_traced) in [(GuestFlags::empty(), true), (GuestFlags::SECURE_WORLD, false)] {
        let mut scenario = Scenario::default();
        scenario.vms.push(config("service", VmKind::Service, &[0]));
        scenario.vms.push(config("guest", VmKind::PostLaunched, &[1]));
        scenario.hypervisor.tracing = true;
        let rig = &mut Rig::start(scenario).unwrap();
        attach(rig, 1, BufferKind::Trace, 32);
        assert_eq!(create(rig, "guest", flags), 0);
        start_created(rig);
        rig.exit((1, 0), Exit::Cpuid, &[]).unwrap();
        assert_eq!(tail(rig) != 0, is_traced);
    }
}

#[test]
fn the_log_ring_gets_nothing_about_a_pre_launched_vm_or_after_the_service_vms_end() {
    let rig = &mut rig();
    attach(rig, 1, BufferKind::Log, 80);
    rig.host.board().cpu = 1;
    rig.vm(1).log.always(log::Level::Error, format_args!("crashed: rax 1234"));
    rig.pass(20);
    assert_eq!(tail(rig), 0);
    // The word alone does not make a message one about that VM.
    log(rig, "safety");
    let text = rig.peek::<[u8; 80]>(0, DATA).unwrap();
    assert!(String::from_utf8_lossy(&text).contains("[cpu=1][sev=4][seq=0]:safety\n\0"));

    let service = rig.vm(0);
    service.stop(ShutdownReason::Stopped);
    rig.until(|| service.state() == State::Off);
    log(rig, "later");
    assert_eq!(tail(rig), 80);
}

#[test]
fn the_log_ring_gets_nothing_about_a_vm_that_its_creator_has_made_private() {
    for (flags, is_shown) in [(GuestFlags::empty(), true), (GuestFlags::REAL_TIME, false)] {
        let rig = &mut Rig::new([
            config("service", VmKind::Service, &[0]),
            config("guest", VmKind::PostLaunched, &[1]),
        ]);
        rig.forward_log();
        attach(rig, 1, BufferKind::Log, 80);
        assert_eq!(create(rig, "guest", flags), 0);
        start_created(rig);
        rig.exit((1, 0), Exit::TripleFault, &[]).unwrap();
        rig.pass(20);
        assert!(rig.log().contains("guest: crashed"));
        assert_eq!(tail(rig) != 0, is_shown);
    }
}

#[test]
fn the_trace_hub_gets_framed_messages_while_the_service_vm_owns_it() {
    let rig = &mut rig();
    let command = NpkCommand::Enable as u16;
    let setup = NpkSetup { command, log_level: 4, mmio_base: HUB, ..Default::default() };
    assert_eq!(rig.call(Id::SetupNpkLog, rig.poke(0, PARAMETERS, &setup), 0), 0);
    log(rig, "hello");

    let (writes, channel) = (std::mem::take(&mut rig.hardware.state().writes), HUB + 256);
    let [first, (_, Width::Word, length), pieces @ .., last] = &writes[..] else {
        panic!("{writes:x?}");
    };
    assert_eq!(
        [*first, *last],
        [(channel + 16, Width::Dword, 0x0100_0242), (channel + 48, Width::Byte, 0)]
    );
    let bytes = |&(_, width, value): &(u64, Width, u64)| {
        value.to_le_bytes().into_iter().take(width.mask().count_ones() as usize / 8)
    };
    let text = Vec::from_iter(pieces.iter().flat_map(bytes));
    assert!(text.ends_with(b"]:hello\n") && text.len() as u64 == *length);

    block_on(rig.vm(0).memory.retain_mmio(MmioKind::Device, &[]));
    log(rig, "hello");
    assert_eq!(rig.hardware.state().writes, []);
}

#[test]
fn a_shared_cpu_enters_the_class_of_the_vcpu_that_it_runs() {
    let vm = |name, l3_mask| {
        let mut vm = config(name, VmKind::PreLaunched, &[1]);
        vm.share_cpus = Some(true);
        vm.cache.push(CacheAllocation { l3_mask, ..Default::default() });
        vm
    };
    let rig = &mut Rig::new([vm("first", Some(0x3)), vm("second", Some(0xc))]);
    let mut classes = Vec::new();
    for _ in 0..100 {
        rig.pass(1);
        classes.extend(rig.host.board().clos[1]);
    }
    classes.sort_unstable();
    classes.dedup();
    assert_eq!(classes, [1, 2]);
}
