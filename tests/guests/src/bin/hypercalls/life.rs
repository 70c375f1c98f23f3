//! A VM's life cycle, and the rank that shields some VMs from the Service VM.

use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use core::time::Duration;

use bulkhead_abi::io::{Direction, IoKind, IoState};
use bulkhead_abi::{Errno, GuestFlags, Id, Msi, VcpuRegs, VmCreation, WriteProtection};
use bulkhead_guests::check::Beneath;
use bulkhead_guests::cpu::{enable_interrupts, peek, poke};
use bulkhead_guests::{check, check_eq, smp, time};

use crate::child::{Command, KEYBOARD_PORT};
use crate::model::*;

const NO_FLAGS: GuestFlags = GuestFlags::empty();
/// Where a child that hangs counts.
const COUNTER: u64 = 0x8000;

fn keeps_changing(read: impl Fn() -> u64) -> bool {
    let before = read();
    time::eventually(|| read() != before)
}

fn comes_to_rest(read: impl Fn() -> u64) -> bool {
    time::eventually(|| {
        let before = read();
        time::delay(Duration::from_millis(20));
        read() == before
    })
}

fn child_counter() -> u64 {
    peek(RAM + COUNTER)
}

pub fn a_vm_is_created_only_as_the_scenario_allows() {
    for mut request in [
        creation("nobody", 0, NO_FLAGS),
        creation("plain", 0, NO_FLAGS),
        creation("service", 0, NO_FLAGS),
        creation("child", 0b100, NO_FLAGS),
        creation("child", 0, GuestFlags::REAL_TIME),
        creation("child", 0, GuestFlags::LAPIC_PASSTHROUGH),
    ] {
        check_eq!(call(Id::CreateVm, address(&mut request), 0), failure(Errno::Invalid));
    }
    for (identity, expected) in [
        ([0; 16], (1, 2, 0b11)),
        (VmCreation::STANDARD_UUIDS[0], (1, 2, 0b11)),
        (VmCreation::REAL_TIME_UUID, (2, 1, 0b100)),
    ] {
        let mut request = VmCreation { identity, io_request_page: 0x1234, ..VmCreation::default() };
        check_eq!(call(Id::CreateVm, address(&mut request), 0), 0);
        let _vm = Launched { id: request.vm_id };
        check_eq!(
            ((request.vm_id, request.vcpu_count, request.cpu_affinity), request.io_request_page),
            (expected, 0x1234)
        );
        check!(call(Id::CreateVm, address(&mut request), 0) < 0);
    }
    for (cpu, apic_id) in [(SAME_CPU, 0), (OTHER_CPU, 1)] {
        let vm = Launched::create(creation("child", cpu, NO_FLAGS)).equipped().booted();
        check_eq!(vm.ask(Command::ApicId, 0), apic_id);
    }
}

pub fn each_step_needs_its_state() {
    let refused = failure(Errno::NotPermitted);
    let vm = Launched::create(creation("child", OTHER_CPU, NO_FLAGS));
    check_eq!(
        [Id::StartVm, Id::ResetVm, Id::CreateVcpu].map(|id| vm.call(id, 0)),
        [refused, refused, 0]
    );
    let good = VcpuRegs { cr0: 0x30, ..VcpuRegs::default() };
    for mut bad in [
        VcpuRegs { vcpu: 1, ..good },
        VcpuRegs { cr0: 1 << 40, ..good },
        VcpuRegs { cr0: 1 << 31, ..good },
        VcpuRegs { cr4: 1 << 50, ..good },
    ] {
        check_eq!(vm.call_with(Id::SetVcpuRegs, &mut bad), failure(Errno::Invalid));
    }
    for mut page in [REQUEST_PAGE + 8, NOWHERE & !0xfff] {
        check_eq!(vm.call_with(Id::SetIoRequestPage, &mut page), failure(Errno::Invalid));
    }
    poke(REQUEST_PAGE, [0_u64; 512]);
    let vm = vm.equipped();
    check!((0..16).all(|vcpu| vm.slot_state(vcpu) == Ok(IoState::Free)));

    let vm = vm.booted();
    vm.next_request();
    check_eq!([Id::StartVm, Id::ResetVm].map(|id| vm.call(id, 0)), [refused; 2]);
    check_eq!(vm.call_with(Id::SetVcpuRegs, &mut { good }), refused);
    check_eq!(vm.call_with(Id::SetIoRequestPage, &mut { SPARE }), refused);
    // A pause does not wait for the request, and nothing resumes a paused VM.
    check_eq!(
        [Id::PauseVm, Id::PauseVm, Id::StartVm, Id::ResetVm].map(|id| vm.call(id, 0)),
        [0, 0, refused, 0]
    );
    check_eq!(vm.slot_state(0), Ok(IoState::Free));

    let hang = |vm: Launched| {
        vm.order(Command::Hang, COUNTER);
        check!(keeps_changing(child_counter));
        vm
    };
    let vm = hang(hang(vm.booted()).rebooted());
    // Its vCPU has stopped by the time that the call returns.
    drop(vm);
    let count = child_counter();
    time::delay(Duration::from_millis(20));
    check_eq!(child_counter(), count);
}

pub fn a_vm_that_cannot_go_on_tells_its_device_model() {
    let mut vm = Launched::start(NO_FLAGS);
    for command in [Command::TripleFault, Command::Exit, Command::PowerOff] {
        vm.order(command, 3);
        vm.expect_power_off();
        vm = vm.rebooted();
    }
    check_eq!(vm.ask(Command::ApicId, 0), 1);
}

pub fn a_running_real_time_vm_is_out_of_reach() {
    let refused = failure(Errno::NotPermitted);
    let vm = Launched::create(creation("rt", 0, NO_FLAGS)).equipped().booted();
    check_eq!(vm.next_request().completion_polling, 1);
    check_eq!(vm.call_with(Id::InjectMsi, &mut Msi { address: 0xfee0_2000, data: 0x52 }), refused);
    check_eq!([Id::SetIrqLine, Id::NotifyRequestFinish].map(|id| vm.call(id, 0)), [refused; 2]);
    check_eq!(vm.call_with(Id::WriteProtectPage, &mut WriteProtection::default()), refused);
    check_eq!(vm.set_regions(&mut [region(0, SPARE, PAGE_SIZE)]), refused);
    check_eq!([Id::PauseVm, Id::ResetVm].map(|id| vm.call(id, 0)), [0, refused]);
    check_eq!(vm.ask(Command::ApicId, 0), 2);

    vm.order(Command::PowerOff, 0);
    vm.expect_power_off();
    let vm = vm.rebooted();
    vm.order(Command::ResetByKeyboard, 0);
    vm.expect(IoKind::Port, Direction::Write, KEYBOARD_PORT.into(), 1);
    let vm = vm.rebooted();
    check_eq!([Id::PauseVm, Id::ResetVm].map(|id| vm.call(id, 0)), [0, refused]);
}

pub fn a_cpu_that_is_given_up_stops() {
    static LAPS: AtomicU64 = AtomicU64::new(0);
    smp::start(1, || {
        if Beneath::BochsSvm.skips("spinning with interrupts off") {
            enable_interrupts();
        }
        loop {
            LAPS.fetch_add(1, SeqCst);
        }
    });
    check_eq!(call(Id::OfflineCpu, 0, 0), failure(Errno::NotPermitted));
    check!(keeps_changing(|| LAPS.load(SeqCst)));
    check_eq!(call(Id::OfflineCpu, 1, 0), 0);
    check!(comes_to_rest(|| LAPS.load(SeqCst)));
    let laps = LAPS.load(SeqCst);
    check_eq!(Launched::start(NO_FLAGS).ask(Command::ApicId, 0), 1);
    check_eq!(LAPS.load(SeqCst), laps);
}
