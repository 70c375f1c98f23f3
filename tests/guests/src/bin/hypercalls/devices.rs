//! Lending a PCI function, its interrupt and a range of registers; placing and removing links.

use core::time::Duration;

use bulkhead_abi::io::{Direction, IoKind};
use bulkhead_abi::{
    Errno, GuestFlags, Id, InterruptKind, InterruptMonitor, MmioDevice, MmioResource,
    MonitorCommand, PassthroughInterrupt, PciDevice, VirtualDevice, VirtualDeviceKind, pad_text,
};
use bulkhead_guests::cpu::{self, peek, poke};
use bulkhead_guests::pci::{self, Function, SharedMemory};
use bulkhead_guests::{check, check_eq, edu, time};

use crate::child::{Command, EDU_PIN, EDU_REGISTERS, EDU_VECTOR, POKED};
use crate::model::*;

/// Where the child finds whatever it is lent.
const SLOT: u8 = 20;
const WINDOW: u64 = 0xc800_0000;
/// What the scenario says: the last page of the firmware's ROM, the line of `edu`, and the Service
/// VM's end of the serial link.
const ROM_PAGE: u64 = 0xffff_f000;
const EDU_LINE: u64 = 20;
const LINK_PORT: u16 = 0x2f8;

fn created() -> Launched {
    Launched::create(creation("child", OTHER_CPU, GuestFlags::HYPERVISOR_CONSOLE)).equipped()
}

fn bdf(slot: u8) -> u16 {
    u16::from(slot) << 3
}

impl Launched {
    /// What the VM reads at an address, unless the access comes to the device model.
    fn read(&self, address: u64) -> Option<u32> {
        self.order(Command::PeekWord, address);
        if self.next_request().address != address {
            return Some(self.result() as u32);
        }
        self.expect(IoKind::Mmio, Direction::Read, address, 4);
        self.finish(0);
        self.result();
        None
    }

    fn function_in_slot(&self) -> Option<u32> {
        self.read(Function(SLOT).in_ecam())
    }

    /// Makes a call that takes something away. A running VM must lose nothing.
    fn deprived<T>(self, id: Id, request: &mut T) -> Self {
        check_eq!(self.call_with(id, request), failure(Errno::NotPermitted));
        check_eq!(self.call(Id::PauseVm, 0), 0);
        check_eq!(self.call_with(id, request), 0);
        self.rebooted()
    }

    fn edu_interrupts(&self) -> u64 {
        self.ask(Command::CountInterrupts, EDU_VECTOR.into())
    }

    fn await_edu_interrupt(&self, total: u64) {
        self.ask(Command::RaiseEdu, 0);
        check!(time::eventually(|| self.edu_interrupts() == total));
    }

    /// How often the hypervisor has seen the line of `edu`, if it leads to this VM.
    fn monitored_count(&self) -> Option<u64> {
        let command = MonitorCommand::GetCounts as u32;
        let mut request = InterruptMonitor { command, ..InterruptMonitor::default() };
        check_eq!(self.call_with(Id::MonitorInterrupts, &mut request), 0);
        let pairs = request.buffer[..request.count as usize].as_chunks().0;
        pairs.iter().find(|&&[source, _]| source == EDU_LINE).map(|&[_, count]| count)
    }

    fn delay_interrupts(&self, milliseconds: u64) -> i64 {
        let command = MonitorCommand::Delay as u32;
        let mut request = InterruptMonitor { command, ..InterruptMonitor::default() };
        request.buffer[0] = milliseconds;
        self.call_with(Id::MonitorInterrupts, &mut request)
    }
}

fn edu_request() -> PciDevice {
    PciDevice {
        virtual_bdf: bdf(SLOT),
        physical_bdf: bdf(edu::find().expect("edu").0),
        bars: [EDU_REGISTERS as u32, 0, 0, 0, 0, 0],
        ..PciDevice::default()
    }
}

pub fn a_function_goes_to_the_vm_and_comes_back() {
    let (vm, mut request) = (created(), edu_request());
    let home = edu::find().expect("edu");
    let (identity, registers) = (home.read(0), home.bar(0));
    let mut absent = PciDevice { physical_bdf: bdf(SLOT), ..request };
    check_eq!(vm.call_with(Id::AssignPciDevice, &mut absent), failure(Errno::NoDevice));
    check_eq!(vm.call_with(Id::DeassignPciDevice, &mut request), failure(Errno::NoDevice));
    check!(edu::answers(registers));

    check_eq!(vm.call_with(Id::AssignPciDevice, &mut request), 0);
    check_eq!(vm.call_with(Id::AssignPciDevice, &mut request), failure(Errno::Busy));
    check_eq!((edu::find(), edu::answers(registers)), (None, false));
    let vm = vm.booted();
    check_eq!(vm.function_in_slot(), Some(identity));
    vm.ask(Command::EnableFunction, SLOT.into());
    check_eq!(vm.read(EDU_REGISTERS).map(|word| word as u8), Some(edu::SIGNATURE));

    let vm = vm.deprived(Id::DeassignPciDevice, &mut request);
    check_eq!((vm.function_in_slot(), vm.read(EDU_REGISTERS)), (None, None));
    check_eq!(edu::find(), Some(home));
    home.write_word(pci::COMMAND, pci::MEMORY);
    check!(edu::answers(home.bar(0)));
}

/// Each page needs tables of its own, for the CPU and for the IOMMU.
pub fn scattering_pages_ends_in_an_error_and_leaves_the_hypervisor_alive() {
    const STRIDE: u64 = 1 << 30;
    let (vm, mut function) = (created(), edu_request());
    check_eq!(vm.call_with(Id::AssignPciDevice, &mut function), 0);
    let mut results = (8..).map(|n| vm.set_regions(&mut [region(n * STRIDE, SPARE, PAGE_SIZE)]));
    check_eq!(results.find(|&result| result != 0), Some(failure(Errno::NoMemory)));
    check_eq!(vm.call_with(Id::DeassignPciDevice, &mut function), 0);
    drop(vm);
    check_eq!(created().booted().function_in_slot(), None);
}

pub fn its_interrupt_is_connected_counted_delayed_and_cut() {
    const DELAY: Duration = Duration::from_millis(200);
    let (vm, mut function) = (created(), edu_request());
    let mut intx = PassthroughInterrupt {
        kind: InterruptKind::Intx as u32,
        virtual_bdf: function.virtual_bdf,
        physical_bdf: function.physical_bdf,
        virtual_pin: EDU_PIN.into(),
        ..PassthroughInterrupt::default()
    };
    check_eq!(vm.call_with(Id::SetPassthroughInterrupt, &mut intx), failure(Errno::NoDevice));
    check_eq!(vm.call_with(Id::AssignPciDevice, &mut function), 0);
    for mut bad in [
        PassthroughInterrupt { virtual_pin: 200, ..intx },
        PassthroughInterrupt { kind: InterruptKind::Msi as u32, ..intx },
    ] {
        check_eq!(vm.call_with(Id::SetPassthroughInterrupt, &mut bad), failure(Errno::Invalid));
    }
    check_eq!(vm.call_with(Id::SetPassthroughInterrupt, &mut intx), 0);
    let vm = vm.booted();
    vm.ask(Command::EnableFunction, SLOT.into());
    (1..=2).for_each(|total| vm.await_edu_interrupt(total));
    check_eq!(vm.monitored_count(), Some(2));

    check_eq!(vm.delay_interrupts(u64::MAX), failure(Errno::Invalid));
    let start = cpu::rdtsc();
    check_eq!(vm.delay_interrupts(DELAY.as_millis() as u64), 0);
    // One comes in each period, and the first period may be about to end.
    (3..=6).for_each(|total| vm.await_edu_interrupt(total));
    check!(time::since(start) >= 2 * DELAY);
    check_eq!(vm.delay_interrupts(0), 0);

    let vm = vm.deprived(Id::ResetPassthroughInterrupt, &mut intx);
    vm.ask(Command::EnableFunction, SLOT.into());
    vm.ask(Command::RaiseEdu, 0);
    time::delay(Duration::from_millis(20));
    check_eq!(vm.read(EDU_REGISTERS + edu::RAISED), Some(1));
    check_eq!((vm.edu_interrupts(), vm.monitored_count()), (0, None));
}

pub fn a_range_of_registers_goes_to_the_vm_and_comes_back() {
    const RESET_VECTOR: u64 = 0xff0;
    let request = |host_address, target_gpa| {
        let mut request = MmioDevice::default();
        request.resources[0] =
            MmioResource { target_gpa, host_address, size: PAGE_SIZE, memory_type: 0 };
        request
    };
    let at_home = || peek::<u32>(ROM_PAGE + RESET_VECTOR);
    let (vm, mut rom, code) = (created(), request(ROM_PAGE, WINDOW), at_home());
    check!(code != u32::MAX);
    // A page that the scenario does not list, and a place in the child's RAM.
    for mut bad in [request(ROM_PAGE - PAGE_SIZE, WINDOW), request(ROM_PAGE, 0)] {
        check_eq!(vm.call_with(Id::AssignMmioDevice, &mut bad), failure(Errno::Invalid));
    }
    check_eq!(vm.call_with(Id::DeassignMmioDevice, &mut rom), failure(Errno::NoDevice));
    check_eq!(at_home(), code);

    check_eq!(vm.call_with(Id::AssignMmioDevice, &mut rom), 0);
    let vm = vm.booted();
    check_eq!((at_home(), vm.read(WINDOW + RESET_VECTOR)), (u32::MAX, Some(code)));
    let vm = vm.deprived(Id::DeassignMmioDevice, &mut rom);
    check_eq!((at_home(), vm.read(WINDOW + RESET_VECTOR)), (code, None));
}

/// Places a link in the child's slot, lets `try_it` use it, and removes it.
fn place_and_remove(mut request: VirtualDevice, try_it: impl FnOnce(&Launched)) {
    request.virtual_bdf = bdf(SLOT).into();
    let vm = created();
    let mut unknown = VirtualDevice { arguments: pad_text("nothing").unwrap(), ..request };
    check_eq!(vm.call_with(Id::AddVirtualDevice, &mut unknown), failure(Errno::Invalid));
    check_eq!(vm.call_with(Id::RemoveVirtualDevice, &mut request), failure(Errno::NoDevice));
    check_eq!(vm.call_with(Id::AddVirtualDevice, &mut request), 0);
    let vm = vm.booted();
    check_eq!(vm.function_in_slot(), Some(request.kind));
    vm.ask(Command::EnableFunction, SLOT.into());
    try_it(&vm);
    let vm = vm.deprived(Id::RemoveVirtualDevice, &mut request);
    check_eq!((vm.function_in_slot(), vm.read(WINDOW)), (None, None));
}

pub fn shared_memory_is_placed_and_removed() {
    let request = VirtualDevice {
        kind: VirtualDeviceKind::SharedMemory as u32,
        bar_addresses: [0xc900_0000, 0xca00_0000, WINDOW as u32, 0, 0, 0],
        bar_sizes: [0x100, 0x1000, PAGE_SIZE as u32, 0, 0, 0],
        arguments: pad_text("hv:/notes").unwrap(),
        ..VirtualDevice::default()
    };
    place_and_remove(request, |vm| {
        let region = SharedMemory::find().expect("shared memory").address;
        poke(region, 7_u32);
        check_eq!(vm.read(WINDOW), Some(7));
        vm.ask(Command::Poke, WINDOW);
        check_eq!(peek::<u64>(region), POKED);
    });
}

pub fn a_serial_link_is_placed_and_removed() {
    const MODEM_CONTROL: u16 = 4;
    const REQUEST_TO_SEND: u8 = 1 << 1;
    const LINE_STATUS: u16 = 5;
    const DATA_READY: u8 = 1 << 0;
    let request = VirtualDevice {
        kind: VirtualDeviceKind::Uart as u32,
        bar_addresses: [WINDOW as u32, 0xca00_0000, 0, 0, 0, 0],
        ..VirtualDevice::default()
    };
    place_and_remove(request, |vm| {
        cpu::outb(LINK_PORT + MODEM_CONTROL, REQUEST_TO_SEND);
        vm.ask(Command::Poke, WINDOW);
        check!(time::eventually(|| cpu::inb(LINK_PORT + LINE_STATUS) & DATA_READY != 0));
        check_eq!(cpu::inb(LINK_PORT), POKED as u8);
    });
}
