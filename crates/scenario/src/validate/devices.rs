//! Rules for devices: each range and line has one owner, in a guest and on the board.

use alloc::{format, string::String, vec::Vec};
use core::ops::Range;

use bulkhead_devices::{AcpiPm, IoApic, Msi, ResetPorts, TIMER_LINE, pci, rtc};
use bulkhead_loader::{MemoryMap, layout};

use super::{Machine, Report, placed};
use crate::device::UART_PORTS;
use crate::{Console, ConsoleBackend, Device, DeviceKind, FarEnd};
use crate::{IoRange, Scenario, Size, Space, Virtio, VirtioKind, Vm, VmKind};

/// What every PC has, and so every guest and every board.
const PLATFORM: [(&str, IoRange); 10] = [
    ("the first PIC", IoRange::ports(0x20, 2)),
    ("the PIT", IoRange::ports(0x40, 4)),
    ("the PIT's gate", IoRange::ports(0x61, 1)),
    ("the RTC", IoRange::ports(rtc::registers::INDEX_PORT, 2)),
    ("the second PIC", IoRange::ports(0xa0, 2)),
    ("ACPI power management", IoRange::ports(AcpiPm::EVENT_PORT, 12)),
    ("the PICs' trigger modes", IoRange::ports(0x4d0, 2)),
    ("PCI configuration and reset", IoRange::ports(pci::registers::ADDRESS_PORT, 8)),
    ("the IOAPIC", IoRange::mmio(IoApic::BASE, Size::PAGE.0)),
    ("the local APIC", IoRange::mmio(Msi::ADDRESS_BASE, Size::mib(1).0)),
];
const ECAM: IoRange = IoRange::mmio(layout::ECAM_BASE, Size::mib(256).0);
const KEYBOARD: &str = "the keyboard controller";
const RAM: &str = "its RAM";
const PORT_COUNT: u64 = 1 << 16;
const PHYSICAL_LIMIT: u64 = 1 << 48;
/// The lines of a guest's PIT, RTC and ACPI events.
const PLATFORM_LINES: [u8; 4] = [0, TIMER_LINE, rtc::registers::IRQ, AcpiPm::SCI_LINE];
pub const LAST_LINE: u64 = IoApic::PINS as u64 - 1;

/// The ranges of one address space, with their owners.
#[derive(Default)]
struct Claims(Vec<(String, IoRange)>);

impl Claims {
    fn reserve(&mut self, owner: &str, window: IoRange) {
        self.0.push((owner.into(), window));
    }

    fn reserve_memory(&mut self, owner: &str, Range { start, end }: Range<u64>) {
        self.reserve(owner, IoRange::mmio(start, end.saturating_sub(start)));
    }

    fn release(&mut self, owner: &str) {
        self.0.retain(|claim| claim.0 != owner);
    }

    fn claim(&mut self, place: String, owner: String, window: IoRange, report: &mut Report) {
        let limit = if window.space == Space::Port { PORT_COUNT } else { PHYSICAL_LIMIT };
        if window.range().is_empty() || window.range().end > limit {
            report
                .error(place, format!("{owner} is empty, or ends beyond {:#x}", limit - 1))
                .help("change its size or its address");
        } else if let Some((other, theirs)) = self.0.iter().find(|claim| claim.1.overlaps(window)) {
            report
                .error(place, format!("{owner} collides with {other}"))
                .because(format!("{window} overlap {theirs}"))
                .help("move it to a free range, or remove it");
        } else {
            self.0.push((owner, window));
        }
    }
}

pub fn check(scenario: &Scenario, machine: &Machine, report: &mut Report) {
    let mut board = Claims::default();
    for ram in machine.ram {
        board.reserve_memory("the board's RAM", ram.clone());
    }
    match scenario.hypervisor.console {
        Console::Port(port) => board.reserve("the console", IoRange::ports(port, UART_PORTS)),
        Console::Mmio(address) => {
            board.reserve("the console", IoRange::mmio(address, UART_PORTS.into()))
        }
        Console::Auto | Console::None | Console::Pci(_) => {}
    }
    if let Some(gdb) = &scenario.hypervisor.gdb {
        board.reserve("GDB's serial port", IoRange::ports(gdb.port, UART_PORTS));
    }
    for (_, window) in PLATFORM.into_iter().filter(|(_, window)| window.space == Space::Mmio) {
        board.reserve("the board's interrupt controllers", window);
    }
    for (index, (at, vm)) in placed("vm", &scenario.vms).enumerate() {
        let mut guest = built_in(scenario, vm);
        for (at, device) in placed(format!("{at}.device"), &vm.devices) {
            emulated(at, vm, device, &mut guest, report);
        }
        for (at, (port, _)) in legacy_links(scenario, vm) {
            let owner = format!("a serial link of {:?}", vm.name);
            guest.claim(format!("{at}.port"), owner, IoRange::ports(port, UART_PORTS), report);
        }
        // The board's own may take its place.
        guest.release(KEYBOARD);
        ranges(&at, vm, [&mut guest, &mut board], report);
        error_page(scenario, vm, &mut guest, report);
        functions(scenario, index, report);
        lines(scenario, index, report);
        for (at, device) in placed(format!("{at}.virtio"), &vm.virtio) {
            virtio(&at, device, report);
        }
    }
}

/// The place, port and interrupt line of each of the VM's link ends that is not on PCI.
fn legacy_links(scenario: &Scenario, vm: &Vm) -> impl Iterator<Item = (String, (u16, u8))> {
    placed("serial_link", &scenario.serial_links)
        .flat_map(|(at, link)| placed(format!("{at}.ends"), &link.ends))
        .filter_map(|(at, end)| Some((at, end.legacy().filter(|_| end.vm == vm.name)?)))
}

fn built_in(scenario: &Scenario, vm: &Vm) -> Claims {
    let mut guest = Claims::default();
    for (owner, window) in PLATFORM {
        guest.reserve(owner, window);
    }
    if vm.starts_at_boot() {
        guest.reserve(KEYBOARD, IoRange::ports(ResetPorts::KEYBOARD_PORT, 1));
    }
    if vm.uarts().len() > vm.devices.iter().filter_map(Device::uart).count() {
        guest.reserve("its COM1", IoRange::ports(vm.uarts()[0].port, UART_PORTS));
    }
    // The Service VM's RAM and PCI windows are the board's.
    if vm.kind != VmKind::Service {
        let map = MemoryMap::standard(vm.memory_bytes());
        map.ram().for_each(|ram| guest.reserve_memory(RAM, ram));
        if !scenario.wanted_slots(vm).is_empty() {
            guest.reserve_memory("its PCI window", layout::PCI_MEMORY);
            guest.reserve("its PCI configuration space", ECAM);
        }
    }
    guest
}

/// The error handler's page may lie in its RAM, but over nothing else.
fn error_page(scenario: &Scenario, vm: &Vm, guest: &mut Claims, report: &mut Report) {
    let handler = scenario.hypervisor.error_handler.as_ref();
    if let Some(handler) = handler.filter(|handler| handler.vm == vm.name) {
        guest.release(RAM);
        guest.reserve_memory("its ACPI tables", layout::FIRMWARE);
        let page = IoRange::mmio(handler.page, Size::PAGE.0);
        guest.claim("hypervisor.error_handler.page".into(), "the error page".into(), page, report);
    }
}

fn emulated(at: String, vm: &Vm, device: &Device, guest: &mut Claims, report: &mut Report) {
    let is_uart = device.kind == DeviceKind::Uart;
    let misplaced = [
        ("port", device.port.is_some() && (is_uart || device.mmio.is_some())),
        ("mmio", device.mmio.is_some() && (is_uart || device.kind == DeviceKind::IrqLines)),
        ("size", device.size.is_some() && is_uart),
        ("com", device.com.is_some() && !is_uart),
        ("irq", device.irq.is_some() && !is_uart),
        ("far_end", device.far_end.is_some() && !is_uart),
        ("timeout_ms", device.timeout_ms.is_some() && device.kind != DeviceKind::Watchdog),
    ];
    report.refuse(&at, "this device", &misplaced);
    report.bound(&at, "irq", device.irq, [3, LAST_LINE]);
    let consoles = vm.uarts().into_iter().filter(|uart| uart.far_end == FarEnd::Console);
    if device.uart().is_some_and(|this| consoles.skip(1).any(|later| later == this)) {
        report
            .error(&at, format!("{:?} has two UARTs on the console", vm.name))
            .help("set far_end = \"null\" in one");
    }
    let Some(window) = device.window() else {
        let help = if is_uart { "set `com` to 1, 2, 3 or 4" } else { "set `port` or `mmio`" };
        return report.error(format!("{at}.com"), "the device has no address").help(help);
    };
    let key = if device.mmio.is_some() { "mmio" } else { "port" };
    guest.claim(format!("{at}.{key}"), format!("a device of {:?}", vm.name), window, report);
}

fn ranges(at: &str, vm: &Vm, [guest, board]: [&mut Claims; 2], report: &mut Report) {
    let owner = || format!("a range passed to {:?}", vm.name);
    for (at, range) in placed(format!("{at}.passthrough.mmio"), &vm.passthrough.mmio) {
        if !(range.address | range.guest_address() | range.size.0).is_multiple_of(Size::PAGE.0) {
            report
                .error(&at, format!("{} is not made of whole pages", owner()))
                .help("make its addresses and size multiples of 0x1000");
        }
        let window = |start| IoRange::mmio(start, range.size.0);
        board.claim(format!("{at}.address"), owner(), window(range.address), report);
        guest.claim(format!("{at}.guest_address"), owner(), window(range.guest_address()), report);
    }
    for (at, range) in placed(format!("{at}.passthrough.ports"), &vm.passthrough.ports) {
        let window = IoRange::ports(range.port, range.count);
        board.claim(format!("{at}.port"), owner(), window, report);
        guest.claim(format!("{at}.port"), owner(), window, report);
    }
}

fn functions(scenario: &Scenario, index: usize, report: &mut Report) {
    let (vm, earlier) = (&scenario.vms[index], &scenario.vms[..index]);
    let (name, own) = (&vm.name, &vm.passthrough.pci);
    for (position, (at, device)) in placed(format!("vm.{index}.passthrough.pci"), own).enumerate() {
        let lists = earlier.iter().map(|other| (other.name.as_str(), &other.passthrough.pci[..]));
        let mut lists = lists.chain([(name.as_str(), &own[..position])]);
        let owner =
            lists.find(|(_, list)| list.iter().any(|other| other.address == device.address));
        let is_console = scenario.hypervisor.console == Console::Pci(device.address);
        if let Some(owner) = owner.map(|(owner, _)| owner).or(is_console.then_some("the console")) {
            let cause =
                format!("PCI device {} is given to both {owner:?} and {name:?}", device.address);
            report.error(format!("{at}.address"), cause).help("remove it from one of them");
        }
    }
}

fn lines(scenario: &Scenario, index: usize, report: &mut Report) {
    let (vm, earlier) = (&scenario.vms[index], &scenario.vms[..index]);
    let (name, own) = (&vm.name, &vm.passthrough.interrupts);
    let uarts = vm.uarts().into_iter().map(|uart| uart.irq);
    let links = legacy_links(scenario, vm).map(|(_, (_, irq))| irq);
    let mut pins: Vec<u32> = uarts.chain(links).chain(PLATFORM_LINES).map(u32::from).collect();
    for (at, line) in placed(format!("vm.{index}.passthrough.interrupt"), own) {
        report.bound(&at, "guest_irq", Some(line.guest_irq()), [0, LAST_LINE]);
        if pins.contains(&line.guest_irq()) {
            let cause = format!("interrupt line {} is in use inside {name:?}", line.guest_irq());
            report.error(format!("{at}.guest_irq"), cause).help("set `guest_irq` to a free line");
        }
        pins.push(line.guest_irq());
    }
    for irq in board_lines(vm) {
        let has_line = |other: &&Vm| board_lines(other).any(|theirs| theirs == irq);
        if let Some(other) = earlier.iter().find(has_line) {
            let cause =
                format!("interrupt line {irq} is given to both {:?} and {name:?}", other.name);
            report
                .error(format!("vm.{index}.passthrough"), cause)
                .because("either VM could block the other's interrupts")
                .help("give both devices to one VM, or use a device with MSI");
        }
    }
}

fn board_lines(vm: &Vm) -> impl Iterator<Item = u32> {
    let pci = vm.passthrough.pci.iter().filter_map(|device| device.irq);
    vm.passthrough.interrupts.iter().map(|line| line.irq).chain(pci)
}

fn virtio(at: &str, device: &Virtio, report: &mut Report) {
    let [is_block, is_net, is_console] =
        [VirtioKind::Block, VirtioKind::Net, VirtioKind::Console].map(|kind| device.kind == kind);
    let needs_path =
        is_block || matches!(device.backend, Some(ConsoleBackend::Socket | ConsoleBackend::File));
    let misplaced = [
        ("path", device.path.is_some() && !needs_path),
        ("size", device.size.is_some() && !is_block),
        ("read_only", device.read_only && !is_block),
        ("queues", device.queues.is_some() && !is_block),
        ("tap", device.tap.is_some() && !is_net),
        ("mac", device.mac.is_some() && !is_net),
        ("backend", device.backend.is_some() && !is_console),
    ];
    report.refuse(at, "this device", &misplaced);
    report.bound(at, "queues", device.queues, [1, 16]);
    let needed = [("path", needs_path, &device.path), ("tap", is_net, &device.tap)];
    for (key, ..) in needed.into_iter().filter(|&(_, needed, value)| needed && value.is_none()) {
        let cause = "the device is connected to nothing in the Service VM";
        report.error(format!("{at}.{key}"), cause).help(format!("set `{key}`"));
    }
}
