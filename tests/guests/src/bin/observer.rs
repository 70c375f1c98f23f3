//! A Service VM that uses the rings, the profiling call, the trace hub and the power call.
//!
//! It runs on CPU 0, with a pre-launched VM named `safety` on CPU 1 and a post-launched one named
//! `later`. With `off`, the scenario allows it none of them.

#![no_std]
#![no_main]

use core::mem::offset_of;

use bulkhead_abi::power::{CState, PState, Query, QueryKind};
use bulkhead_abi::profiling::*;
use bulkhead_abi::trace::*;
use bulkhead_abi::{Errno, Id, VmCreation, pad_text};
use bulkhead_guests::cpu::{cpuid, hypercall, inl, outl, peek, poke};
use bulkhead_guests::{boot, check, check_eq, guest, run, time};

guest!(main);

const NOT_RAM: u64 = 0xff_0000_0000;
const LEAF: u32 = 0x1234;

fn main() {
    if boot::command_line().contains("off") {
        return run![nothing_works_unless_the_scenario_allows_it];
    }
    run![
        exits_reach_the_trace_ring,
        a_full_ring_drops_or_overwrites,
        a_bad_ring_is_refused,
        a_header_that_turns_bad_harms_nothing,
        the_log_reaches_its_ring,
        profiling_shows_no_pre_launched_vm,
        only_performance_counters_can_be_named,
        switches_are_recorded_while_that_is_on,
        the_trace_hub_must_be_the_callers_own_device,
        power_states_come_from_the_scenario,
    ];
}

fn call(id: Id, first: u64, second: u64) -> Result<(), i64> {
    match hypercall(id as u64, first, second) {
        0 => Ok(()),
        error => Err(error),
    }
}

fn refused(error: Errno) -> Result<(), i64> {
    Err(error.to_register() as i64)
}

fn at<T>(value: &mut T) -> u64 {
    core::ptr::from_mut(value) as u64
}

fn profile<T>(command: Command, data: &mut T) -> Result<(), i64> {
    call(Id::Profiling, command as u64, at(data))
}

fn attach(cpu: u16, kind: u32, gpa: u64) -> Result<(), i64> {
    call(Id::SetupSharedBuffer, at(&mut BufferSetup { cpu, kind, gpa, reserved: 0 }), 0)
}

fn header(element_count: u32, element_size: u32) -> BufferHeader {
    let (magic, data_size) = (BufferHeader::MAGIC, element_count.wrapping_mul(element_size));
    BufferHeader { magic, element_count, element_size, data_size, ..BufferHeader::default() }
}

/// CPU 0's ring of one kind, until it is dropped. Its data crosses a page.
struct Ring(BufferKind);

impl Ring {
    fn address() -> u64 {
        boot::first_free_page() + 0xf28
    }

    fn new(kind: BufferKind, header: BufferHeader) -> Self {
        poke(Self::address(), header);
        check_eq!(attach(0, kind as u32, Self::address()), Ok(()));
        Self(kind)
    }

    fn header() -> BufferHeader {
        peek(Self::address())
    }

    fn set(field: usize, value: u32) {
        poke(Self::address() + field as u64, value);
    }

    fn data<T: Copy>(offset: u32) -> T {
        peek(Self::address() + size_of::<BufferHeader>() as u64 + u64::from(offset))
    }

    /// What has been written so far, if the ring has not wrapped.
    fn elements<T: Copy>() -> impl Iterator<Item = T> {
        (0..Self::header().tail).step_by(size_of::<T>()).map(Self::data)
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        check_eq!(attach(0, self.0 as u32, 0), Ok(()));
    }
}

fn exit_times(count: usize) {
    (0..count).for_each(|_| _ = cpuid(LEAF, 0));
}

/// Makes the hypervisor log a line about `later`.
fn provoke_a_message() {
    let mut request = VmCreation { cpu_affinity: 1 << 40, ..VmCreation::default() };
    check!(call(Id::CreateVm, at(&mut request), 0).is_err());
}

fn nothing_works_unless_the_scenario_allows_it() {
    let denied = refused(Errno::NotPermitted);
    poke(Ring::address(), header(8, 32));
    check_eq!(attach(0, BufferKind::Trace as u32, Ring::address()), denied);
    check_eq!(attach(0, BufferKind::Profiling as u32, Ring::address()), denied);
    check_eq!(profile(Command::GetVersion, &mut Version::default()), denied);
    check_eq!(call(Id::SetupNpkLog, at(&mut NpkSetup::default()), 0), denied);
}

fn exits_reach_the_trace_ring() {
    let ring = Ring::new(BufferKind::Trace, header(4096, 32));
    exit_times(20);
    drop(ring);
    let ours = || Ring::elements().filter(|event: &TraceEvent| event.values[1] == LEAF.into());
    check_eq!(ours().count(), 20);
    check!(ours().is_sorted_by_key(|event| event.tsc));
    check!(ours().all(|event| event.id == [0; 6] && event.values[0] > 0));
    let tail = Ring::header().tail;
    exit_times(1);
    check_eq!(Ring::header().tail, tail);
}

fn a_full_ring_drops_or_overwrites() {
    let ring = Ring::new(BufferKind::Trace, header(4, 32));
    exit_times(10);
    let full = Ring::header();
    check_eq!((full.head, full.tail, full.overruns), (0, 96, 0));
    Ring::set(offset_of!(BufferHeader, flags), BufferFlags::all().bits());
    exit_times(10);
    drop(ring);
    let BufferHeader { head, tail, overruns, .. } = Ring::header();
    check!(overruns >= 10);
    check_eq!((head, tail), (overruns * 32 % 128, (96 + overruns * 32) % 128));
}

fn a_bad_ring_is_refused() {
    let (good, invalid) = (header(8, 32), refused(Errno::Invalid));
    let bad = [
        BufferHeader { magic: 0, ..good },
        BufferHeader { data_size: 288, ..good },
        BufferHeader { head: 256, ..good },
        BufferHeader { tail: 1, ..good },
        header(8, 80),
        header(8, 0),
        header(0, 32),
        header(1 << 17, 32),
        header((1 << 27) + 8, 32),
    ];
    for header in bad {
        poke(Ring::address(), header);
        check_eq!(attach(0, 0, Ring::address()), invalid);
    }
    poke(Ring::address(), good);
    check_eq!(attach(2, 0, Ring::address()), invalid);
    check_eq!(attach(0, 4, Ring::address()), invalid);
    check_eq!(attach(0, 0, NOT_RAM), refused(Errno::Fault));
    let last = boot::ram().map(|range| range.end).max().unwrap_or(0) - 128;
    poke(last, header(1 << 16, 32));
    check_eq!(attach(0, 0, last), refused(Errno::Fault));
}

fn a_header_that_turns_bad_harms_nothing() {
    let beyond = Ring::address() + 64 + 128;
    poke(beyond, [u64::MAX; 16]);
    let flags = BufferFlags::OVERWRITE.bits();
    let _ring = Ring::new(BufferKind::Trace, BufferHeader { flags, ..header(4, 32) });
    for field in (8..40).step_by(4).filter(|&field| field != offset_of!(BufferHeader, head)) {
        Ring::set(field, u32::MAX);
    }
    exit_times(10);
    check!(Ring::header().tail < 128);
    Ring::set(offset_of!(BufferHeader, head), u32::MAX);
    exit_times(10);
    check_eq!(Ring::header().head, u32::MAX);
    check_eq!(peek::<[u64; 16]>(beyond), [u64::MAX; 16]);
}

fn the_log_reaches_its_ring() {
    let _ring = Ring::new(BufferKind::Log, header(64, LOG_ELEMENT_SIZE as u32));
    provoke_a_message();
    let is_ours = |text: [u8; LOG_ELEMENT_SIZE]| text.windows(8).any(|part| part == b"]:later:");
    check!(time::eventually(|| Ring::elements().any(is_ours)));
}

fn profiling_shows_no_pre_launched_vm() {
    let mut version = Version::default();
    check_eq!(profile(Command::GetVersion, &mut version), Ok(()));
    check_eq!((version.major, version.features), (1, 0x23));
    let mut list = (0_u32, [VmEntry::default(); 3]);
    let address = boot::first_free_page();
    check_eq!(call(Id::Profiling, Command::ListVms as u64, address), Ok(()));
    (list.0, list.1[0]) = (peek(address), peek(address + 4));
    check_eq!((list.0, Some(list.1[0].name)), (1, pad_text("observer")));
    let mut query = CpuidQuery::default();
    check_eq!(profile(Command::HostCpuid, &mut query), Ok(()));
    check_eq!(query.registers[1], cpuid(0, 0).ebx);
    check_eq!(call(Id::Profiling, 9, address), refused(Errno::NotPermitted));
    check_eq!(call(Id::Profiling, Command::GetVersion as u64, NOT_RAM), refused(Errno::Invalid));
}

fn only_performance_counters_can_be_named() {
    const EFER: u32 = 0xc000_0080;
    const SELECTOR: u32 = 0x186;
    const ANY_THREAD: u64 = 1 << 21;
    let list = |action: MsrAction, msr, value| {
        let mut list = MsrList::default();
        list[0] = MsrOperation { action: action as u8, msr, value, ..list[0] };
        list
    };
    let run = |operations, count| {
        let state = BatchState::Requested as u32;
        let mut batches = [MsrBatch { operations, count, state, ..MsrBatch::default() }; 2];
        profile(Command::RunMsrOperations, &mut batches).map(|()| batches.map(|batch| batch.state))
    };
    let only_cpu_0 = [BatchState::Handled as u32, BatchState::Requested as u32];
    check_eq!(run(list(MsrAction::Write, SELECTOR, 0x3c), 1), Ok(only_cpu_0));
    check_eq!(run(MsrList::default(), 16).map(drop), refused(Errno::Invalid));
    for exit in [
        list(MsrAction::Write, EFER, 0),
        list(MsrAction::Read, EFER, 0),
        list(MsrAction::Write, SELECTOR, ANY_THREAD),
    ] {
        let denied = refused(Errno::NotPermitted);
        check_eq!(run(exit, 1).map(drop), denied);
        let mut sampling = SamplingSetup { groups: 1, exit, ..SamplingSetup::default() };
        check_eq!(profile(Command::ConfigureSampling, &mut sampling), denied);
        let mut tracing = SwitchTracingSetup { exit, ..SwitchTracingSetup::default() };
        check_eq!(profile(Command::ConfigureSwitchTracing, &mut tracing), denied);
    }
}

fn switches_are_recorded_while_that_is_on() {
    let set = |features: Features| {
        profile(
            Command::SetSwitches,
            &mut Switches { features: features.bits(), ..Switches::default() },
        )
    };
    let _ring = Ring::new(BufferKind::Profiling, header(21, 32));
    check_eq!(set(Features::PEBS), refused(Errno::Invalid));
    check_eq!(set(Features::SWITCH_TRACING), Ok(()));
    exit_times(20);
    let mut switches = Switches::default();
    check_eq!(profile(Command::GetSwitches, &mut switches), Ok(()));
    check_eq!(switches.features, Features::SWITCH_TRACING.bits());
    check_eq!(set(Features::empty()), Ok(()));

    let (record, switch): (RecordHeader, SwitchRecord) = (Ring::data(0), Ring::data(32));
    check_eq!((record.data_type.into(), record.payload_size), (switches.features, 32));
    check!(switch.entry_tsc < switch.exit_tsc && switch.exit_tsc <= record.tsc);
    let status = || {
        let mut status = [Status::default(); 2];
        check_eq!(profile(Command::GetStatus, &mut status), Ok(()));
        status
    };
    let before = status();
    check!(before[0].samples_logged == 10 && before[0].samples_dropped >= 10);
    check_eq!(before[1], Status::default());
    check_eq!(status(), before);
}

/// No emulator has a trace hub. A display's memory stands in: it keeps each register's last value.
fn the_trace_hub_must_be_the_callers_own_device() {
    let command = |command: u16, mmio_base| {
        let mut setup = NpkSetup { command, mmio_base, log_level: 5, ..NpkSetup::default() };
        check_eq!(call(Id::SetupNpkLog, at(&mut setup), 0), Ok(()));
        (NpkResult::try_from(setup.result).ok(), setup.mmio_base)
    };
    for base in [0, boot::first_free_page(), 0xfee0_0000, 0xfec0_0000, NOT_RAM, !0xff] {
        check_eq!(command(NpkCommand::Enable as u16, base).0, Some(NpkResult::Failed));
    }
    check_eq!(command(9, 0).0, Some(NpkResult::Failed));
    check_eq!(command(NpkCommand::Query as u16, 0), (Some(NpkResult::Disabled), 0));
    check_eq!(call(Id::SetupNpkLog, NOT_RAM, 0), refused(Errno::Fault));
    if !boot::command_line().contains("display") {
        return;
    }

    let config = |device: u32, offset: u32| {
        outl(0xcf8, 1 << 31 | device << 11 | offset);
        inl(0xcfc)
    };
    let display = (0..32).find(|&device| config(device, 0x08) >> 16 == 0x0300);
    let base = u64::from(config(display.expect("a display"), 0x10) & !0xf) + (1 << 20);
    poke(base + 48, u8::MAX);
    check_eq!(command(NpkCommand::Enable as u16, base).0, Some(NpkResult::Ok));
    check_eq!(command(NpkCommand::Query as u16, 0), (Some(NpkResult::Enabled), base));
    provoke_a_message();
    check!(time::eventually(|| peek::<u8>(base + 48) == 0));
    check_eq!(peek::<u32>(base + 16), 0x0100_0242);
    check_eq!(command(NpkCommand::Disable as u16, 0).0, Some(NpkResult::Ok));
}

fn power_states_come_from_the_scenario() {
    let mut vm = VmCreation::default();
    check_eq!(call(Id::CreateVm, at(&mut vm), 0), Ok(()));
    let ask = |kind, state, vcpu, vm_id, answer| {
        call(Id::GetCpuPowerState, Query { kind, state, vcpu, vm_id }.into(), answer)
    };
    let (id, invalid) = (vm.vm_id as u8, refused(Errno::Invalid));
    let (mut counts, mut p_state, mut c_state) = ([0_u8; 2], PState::default(), CState::default());
    check_eq!(ask(QueryKind::CStateCount, 0, 0, id, at(&mut counts) + 1), Ok(()));
    check_eq!(ask(QueryKind::PStateCount, 0, 0, id, at(&mut counts)), Ok(()));
    check_eq!(counts, [2, 1]);
    check_eq!(ask(QueryKind::PState, 1, 0, id, at(&mut p_state)), Ok(()));
    check_eq!((p_state.frequency_mhz, p_state.control), (800, 0x800));
    check_eq!(ask(QueryKind::CState, 1, 0, id, at(&mut c_state)), Ok(()));
    check_eq!((c_state.kind, c_state.address.get()), (2, 0x414));
    check_eq!(ask(QueryKind::PState, 2, 0, id, at(&mut p_state)), invalid);
    check_eq!(ask(QueryKind::CState, 0, 0, id, at(&mut c_state)), invalid);
    check_eq!(ask(QueryKind::PState, 0, 1, id, at(&mut p_state)), invalid);
    check_eq!(ask(QueryKind::PState, 0, 0, id + 1, at(&mut p_state)), invalid);
    check_eq!(ask(QueryKind::PState, 0, 0, id, NOT_RAM), refused(Errno::Fault));
    check_eq!(call(Id::DestroyVm, vm.vm_id.into(), 0), Ok(()));
}
