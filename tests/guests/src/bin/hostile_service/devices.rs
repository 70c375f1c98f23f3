//! Attacks with physical devices: Bochs' OHCI controller, and its ISA lines.

use bulkhead_abi::{Id, PciDevice};
use bulkhead_guests::attack::Arena;
use bulkhead_guests::cpu::rdtsc;
use bulkhead_guests::pci::{self, Function};
use bulkhead_guests::{ioapic, time};

use crate::tenant::{Tenant, address};

const OHCI: Function = Function(2);
const FIRST_BAR: u8 = 0x10;
/// Those of the printer port and the disks.
const LINES: [u8; 3] = [7, 14, 15];

/// Assigning the function resets it, through D3hot.
pub fn assign_and_deassign(_: &Arena) {
    /// What PCI gives a function to recover from a reset.
    const RECOVERY_MS: u128 = 100;
    let (tenant, bdf) = (Tenant::create(), u16::from(OHCI.0) << 3);
    let mut function = PciDevice { virtual_bdf: bdf, physical_bdf: bdf, ..PciDevice::default() };
    let start = rdtsc();
    tenant.call(Id::AssignPciDevice, address(&mut function));
    assert!(time::since(start).as_millis() >= RECOVERY_MS, "the function was not reset");
    tenant.call(Id::DeassignPciDevice, address(&mut function));
}

/// The function has no MSI, so lines are the physical interrupts that move.
pub fn move_bar_and_lines(_: &Arena) {
    const ELSEWHERE: u32 = 0xb000_0000;
    let home = OHCI.read(FIRST_BAR);
    OHCI.write_word(pci::COMMAND, pci::MEMORY);
    for (vector, place) in [(0x70, ELSEWHERE), (0x71, home)] {
        OHCI.write(FIRST_BAR, place);
        assert_eq!(OHCI.bar(0), u64::from(place & !0xf));
        for line in LINES {
            ioapic::route(line, vector, 0);
            ioapic::mask(line);
        }
    }
}
