//! The page of I/O requests, the upcall, and interrupts the other way.

use bulkhead_abi::io::{Direction, IoKind, IoRequest, IoState};
use bulkhead_abi::{DEFAULT_UPCALL_VECTOR, Errno, GuestFlags, Id, IrqLine, LineOperation, Msi};
use bulkhead_guests::cpu::poke;
use bulkhead_guests::{apic, check, check_eq, interrupts, time};

use crate::child::{COMMAND_PORT, Command, LINE_VECTOR, MESSAGE_VECTOR, PIN, REGISTER};
use crate::model::*;

pub fn each_access_is_forwarded_once_and_announced() {
    const VECTOR: u8 = 0x60;
    let vm = Launched::start(GuestFlags::empty());
    check_eq!(vm.next_request().completion_polling, 0);
    let upcalls = interrupts::count(DEFAULT_UPCALL_VECTOR);
    vm.order(Command::Increment, REGISTER + 8);
    vm.expect(IoKind::Mmio, Direction::Read, REGISTER + 8, 4);
    vm.finish(41);
    check_eq!(vm.expect(IoKind::Mmio, Direction::Write, REGISTER + 8, 4), 42);
    vm.finish(0);
    vm.result();
    check!(time::eventually(|| interrupts::count(DEFAULT_UPCALL_VECTOR) > upcalls));

    for vector in [0x1f, 0x100, 1 << 32 | 0x60] {
        check_eq!(call(Id::SetCallbackVector, vector, 0), failure(Errno::Invalid));
    }
    interrupts::set_handler(VECTOR, |_| apic::end_of_interrupt());
    check_eq!(call(Id::SetCallbackVector, VECTOR.into(), 0), 0);
    vm.order(Command::WriteString, u64::from_le_bytes(*b"in order"));
    for &byte in b"in order" {
        check_eq!(vm.expect(IoKind::Port, Direction::Write, COMMAND_PORT.into(), 1), byte.into());
        vm.finish(0);
    }
    vm.result();
    check!(time::eventually(|| interrupts::count(VECTOR) > 0));
    check_eq!(call(Id::SetCallbackVector, DEFAULT_UPCALL_VECTOR.into(), 0), 0);

    // The hypervisor keeps the PICs, the console, and accesses that Linux would complain of.
    for port in [0x21, 0x3ff, 0xcf8] {
        vm.ask(Command::ReadPort, port);
    }
    check_eq!(vm.call(Id::NotifyRequestFinish, 1), failure(Errno::Invalid));
}

pub fn a_polling_vm_needs_no_notification() {
    for (cpu, apic_id) in [(OTHER_CPU, 1), (SAME_CPU, 0)] {
        let vm = Launched::create(creation("child", cpu, GuestFlags::IO_COMPLETION_POLLING))
            .equipped()
            .booted();
        check_eq!(vm.next_request().completion_polling, 1);
        check_eq!(vm.ask(Command::ApicId, 0), apic_id);
    }
}

pub fn the_page_decides_nothing_but_the_value() {
    let vm = Launched::start(GuestFlags::empty());
    vm.order(Command::ReadPort, 0x6000);
    vm.expect(IoKind::Port, Direction::Read, 0x6000, 1);
    for state in [IoState::Pending as u32, IoState::Processing as u32, IoState::Free as u32, 99] {
        poke(
            REQUEST_PAGE,
            IoRequest {
                kind: 7,
                direction: 1,
                size: u64::MAX,
                value: 1,
                state,
                ..IoRequest::default()
            },
        );
        check_eq!(vm.call(Id::NotifyRequestFinish, 0), 0);
    }
    vm.finish(0xffff_ff5a);
    check_eq!(vm.result(), 0x5a);
}

pub fn lines_and_messages_interrupt_the_vm() {
    use LineOperation::*;
    let vm = Launched::start(GuestFlags::empty());
    vm.next_request();
    for (operation, edges) in
        [(High, 1), (High, 1), (FallingPulse, 2), (Low, 2), (RaisingPulse, 3), (High, 4)]
    {
        check_eq!(vm.call(Id::SetIrqLine, IrqLine { gsi: PIN.into(), operation }.into()), 0);
        check_eq!(vm.ask(Command::CountInterrupts, LINE_VECTOR.into()), edges);
    }
    for line in [48, 256 + u64::from(PIN), 4 << 32] {
        check_eq!(vm.call(Id::SetIrqLine, line), failure(Errno::Invalid));
    }
    // To another address, to an APIC that the VM lacks, and to its own.
    for (address, result, count) in
        [(0xfed0_1000, failure(Errno::Invalid), 0), (0xfee0_0000, 0, 0), (0xfee0_1000, 0, 1)]
    {
        check_eq!(
            vm.call_with(Id::InjectMsi, &mut Msi { address, data: MESSAGE_VECTOR.into() }),
            result
        );
        check_eq!(vm.ask(Command::CountInterrupts, MESSAGE_VECTOR.into()), count);
    }
    check_eq!(interrupts::count(MESSAGE_VECTOR), 0);
}
