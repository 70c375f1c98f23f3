//! A guest that does to the devices whatever a string of bytes says. The fuzzer runs it too.

use std::sync::Arc;

use bulkhead_devices::pci::{BarAllocator, Doorbells, Inert, Ivshmem, PciBus, PciUart};
use bulkhead_devices::{Board, IoRange, MAX_WAKES_PER_SECOND, Space, Uart, Width, chardev};

use crate::machine::{MILLISECOND, Machine, SECOND};

/// The PIT, the RTC, two watchdogs, the ACPI timer, and two deadlines in each of four UARTs.
const TIMERS: u64 = 13;

const ECAM: u64 = 0xe000_0000;
const BARS: u64 = 0x8000_0000;
/// The configuration ports, three functions' configuration, and the registers, tables and pending bits.
const PCI_WINDOWS: [IoRange; 9] = [
    IoRange::ports(0xcf8, 8),
    IoRange::mmio(ECAM, 0x100),
    IoRange::mmio(ECAM + 0x1000, 0x100),
    IoRange::mmio(ECAM + 0x2000, 0x100),
    IoRange::mmio(BARS, 0x10),
    IoRange::mmio(BARS + 0x1000, 0x100),
    IoRange::mmio(BARS + 0x1800, 0x10),
    IoRange::mmio(BARS + 0x2000, 0x10),
    IoRange::mmio(BARS + 0x3000, 0x10),
];

struct NoPeers;

impl Doorbells for NoPeers {
    fn ring(&self, _peer: u16, _vector: u16) {}
}

fn pci_bus() -> (PciBus, Arc<Ivshmem>) {
    let mut ivshmem = Ivshmem::new(0, 1 << 20, Arc::new(NoPeers));
    let mut bars =
        BarAllocator { ports: 0..0, low: BARS..BARS + (1 << 20), high: 1 << 38..1 << 39 };
    bars.assign(&mut ivshmem.config).unwrap();
    let mut uart = PciUart::new(Uart::new(0, 0, Arc::new(chardev::Zero)));
    bars.assign(&mut uart.config).unwrap();
    let (bus, ivshmem) = (PciBus::new(ECAM..ECAM + (1 << 20)), Arc::new(ivshmem));
    bus.add(0, Arc::new(Inert::host_bridge())).unwrap();
    bus.add(1, ivshmem.clone()).unwrap();
    bus.add(2, Arc::new(uart)).unwrap();
    (bus, ivshmem)
}

/// Panics if a device does, or if the devices ask for a storm of wake-ups.
pub fn play(script: &[u8]) {
    let machine = &Machine::new();
    let windows: Vec<_> =
        machine.bus.windows().map(|(_, window)| window).chain(PCI_WINDOWS).collect();
    let (pci, ivshmem) = pci_bus();
    for &[action, device, offset, low, high, shift] in script.as_chunks().0 {
        let window = windows[usize::from(device) % windows.len()];
        // One address on each side, for accesses that straddle an edge.
        let address = window.base + u64::from(offset) % (window.size + 2) - 1;
        let narrowest = if window.space == Space::Port { Width::Byte } else { Width::Dword };
        let width = Width::from_bytes(usize::from(action >> 4)).unwrap_or(narrowest);
        let value =
            u64::from(u16::from_le_bytes([low, high])).rotate_left(u32::from(shift / 64) * 8);
        match action % 16 {
            0..7 => _ = machine.bus.write(machine, window.space, address, width, value),
            7..10 => {
                let value = machine
                    .bus
                    .read(machine, window.space, address, width)
                    .or_else(|| pci.read(machine, window.space, address, width));
                assert!(value.is_none_or(|value| value <= width.mask()));
            }
            10 => {
                let wakes = machine.pass(MILLISECOND);
                assert!(
                    wakes <= TIMERS + MAX_WAKES_PER_SECOND * 2 * MILLISECOND / SECOND,
                    "{wakes} wake-ups"
                );
            }
            11 => {
                machine
                    .now
                    .set(machine.now().saturating_add(u64::from(low) << (shift % 52)).min(1 << 63));
                machine.tick();
            }
            12 => {
                let cable = &machine.cables[usize::from(device % 2)];
                cable.to_guest.push(&[low; 255][..offset.into()]);
                cable.from_guest.pop(&mut [0; 255][..high.into()]);
                machine.tick();
                pci.tick(machine);
            }
            13 => _ = machine.controllers.pic.acknowledge(machine),
            14 => machine.controllers.ioapic.end_of_interrupt(machine, low),
            _ if low == 0 => {
                machine.bus.reset(machine);
                pci.reset(machine);
            }
            _ if low % 2 == 0 => ivshmem.interrupt(machine, high.into()),
            _ => machine.acpi.press_power_button(machine),
        }
        assert_eq!(machine.heard.borrow().intr, machine.controllers.pic.intr());
    }
}
