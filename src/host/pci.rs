//! The board's devices, as passthrough reaches them: configuration space, registers and lines.

use alloc::{string::String, vec::Vec};
use core::ops::Range;
use core::sync::atomic::{AtomicU32, Ordering::SeqCst};

use bulkhead_devices::pci::registers::{
    ADDRESS_ENABLE, ADDRESS_PORT, DATA_PORT, ECAM_SHIFT, LEGACY_SIZE,
};
use bulkhead_devices::{IoRange, Msi, Space, Width};
use bulkhead_loader::Ecam;
use bulkhead_platform::PAGE;
use bulkhead_platform::serial::Location;
use bulkhead_scenario::{Bdf, MAX_CPUS};
use bulkhead_vmm::passthrough::{Aim, Hardware, Iommu, Line};
use spin::{Mutex, Once};

use super::ioapic::MASKED;
use super::{clock, cpu, ioapic, iommu, machine, paging, register};

const ISA_IRQS: u8 = 16;
const NO_LINE: u32 = u32::MAX;

/// What every PC has at the same place.
const FIXED: [(IoRange, &str); 11] = [
    (IoRange::ports(0x00, 0x20), "the ISA DMA controllers"),
    (IoRange::ports(0xc0, 0x20), "the ISA DMA controllers"),
    (IoRange::ports(0x20, 2), "the PICs"),
    (IoRange::ports(0xa0, 2), "the PICs"),
    (IoRange::ports(0x70, 2), "the real-time clock"),
    (IoRange::ports(0x64, 1), "a way to reset the board"),
    (IoRange::ports(0x92, 1), "a way to reset the board"),
    (IoRange::ports(0xcf9, 1), "a way to reset the board"),
    (IoRange::ports(ADDRESS_PORT, 8), "PCI configuration space"),
    (IoRange::mmio(0, 1 << 20), "the first MiB of memory"),
    (IoRange::mmio(Msi::ADDRESS_BASE, 1 << 20), "the local APICs"),
];

static ECAM: Once<Option<Ecam>> = Once::new();
static CONFIG_PORTS: Mutex<()> = Mutex::new(());
/// For each CPU and vector, the level-triggered line that was last aimed there.
static LEVEL_LINES: [Once<Vec<AtomicU32>>; MAX_CPUS] = [const { Once::new() }; MAX_CPUS];

/// Configuration space works from the start of boot, by the ports until [`hardware`] has found ECAM.
pub struct Board;

pub fn hardware() -> &'static dyn Hardware {
    ECAM.call_once(|| {
        let mut windows = machine().acpi.ecam.iter();
        let first = windows.find(|window| window.segment == 0 && *window.buses.start() == 0)?;
        let ecam = Ecam { base: first.base, last_bus: *first.buses.end() };
        paging::map_device(ecam.range()).then_some(ecam)
    });
    &Board
}

fn with_register<T>(function: Bdf, offset: u16, access: impl Fn(Space, u64) -> T) -> Option<T> {
    if let Some(ecam) = Board.ecam() {
        let address = ecam.base + (u64::from(function.0) << ECAM_SHIFT) + u64::from(offset);
        return (function.bus() <= ecam.last_bus).then(|| access(Space::Mmio, address));
    }
    (offset < LEGACY_SIZE).then(|| {
        let _selected = CONFIG_PORTS.lock();
        let address = ADDRESS_ENABLE | u32::from(function.0) << 8 | u32::from(offset & !0b11);
        Board.write(Space::Port, ADDRESS_PORT.into(), Width::Dword, address.into());
        access(Space::Port, (DATA_PORT + offset % 4).into())
    })
}

/// Keeps a line that is still asserted from interrupting this CPU again right after the EOI.
#[inline]
pub fn mask_if_level(vector: u8) {
    if let Some(lines) = LEVEL_LINES[cpu::current().index()].get() {
        // No IOAPIC has `NO_LINE`.
        ioapic::set_masked(lines[usize::from(vector)].load(SeqCst), true);
    }
}

/// Forgets where a line was aimed, and notes where it is now.
fn note_aim(line: Line, aim: Option<Aim>) {
    for noted in LEVEL_LINES.iter().filter_map(Once::get).flatten() {
        if noted.load(SeqCst) == line.gsi {
            noted.store(NO_LINE, SeqCst);
        }
    }
    if let Some(aim) = aim.filter(|aim| line.level_triggered && !aim.direct) {
        let none = || (0..=u8::MAX).map(|_| NO_LINE.into()).collect();
        LEVEL_LINES[aim.cpu].call_once(none)[usize::from(aim.vector)].store(line.gsi, SeqCst);
    }
}

impl Hardware for Board {
    fn ecam(&self) -> Option<Ecam> {
        *ECAM.get()?
    }

    fn ram(&self) -> Vec<Range<u64>> {
        machine().ram.clone()
    }

    fn reserved(&self) -> Vec<(IoRange, &'static str)> {
        let acpi = &machine().acpi;
        let memory = |range: Range<u64>| IoRange::mmio(range.start, range.end - range.start);
        let uart = machine().uart.map(Location::window);
        let ecam = self.ecam().map(|ecam| memory(ecam.range()));
        let ioapics = (acpi.madt.ioapics.iter()).map(|ioapic| IoRange::mmio(ioapic.address, PAGE));
        let iommus = iommu::registers().into_iter().map(memory);

        let mut reserved = Vec::from(FIXED);
        reserved.extend(uart.map(|window| (window, "the hypervisor's console")));
        reserved.extend(acpi.fadt.controls().map(|window| (window, "the board's power control")));
        reserved.extend(ecam.map(|window| (window, "PCI configuration space")));
        reserved.extend(ioapics.map(|window| (window, "an IOAPIC")));
        reserved.extend(iommus.map(|window| (window, "an IOMMU")));
        // The HPET's timers can send any message that they are told to.
        reserved.extend(acpi.hpet.map(|at| (IoRange::mmio(at, PAGE), "the HPET")));
        reserved
    }

    fn read_config(&self, function: Bdf, offset: u16, width: Width) -> u32 {
        let read = |space, address| self.read(space, address, width);
        with_register(function, offset, read).unwrap_or(width.mask()) as u32
    }

    fn write_config(&self, function: Bdf, offset: u16, width: Width, value: u32) {
        with_register(function, offset, |space, at| self.write(space, at, width, value.into()));
    }

    fn open(&self, memory: Range<u64>) -> bool {
        paging::map_device(memory)
    }

    fn read(&self, space: Space, address: u64, width: Width) -> u64 {
        // SAFETY: passthrough names only device registers, which it has opened.
        unsafe { register::read(space, address, width) }
    }

    fn write(&self, space: Space, address: u64, width: Width, value: u64) {
        // SAFETY: as in `read`. The IOMMU confines any DMA that this starts, unless the scenario has
        // accepted that nothing does.
        unsafe { register::write(space, address, width, value) }
    }

    fn wait(&self, milliseconds: u64) {
        clock::spin_until(1000 * milliseconds, || false);
    }

    fn line(&self, irq: u32) -> Option<Line> {
        let isa = u8::try_from(irq).ok().filter(|&irq| irq < ISA_IRQS);
        let isa = isa.map(|irq| machine().acpi.madt.isa_line(irq));
        let line = Line {
            gsi: isa.map_or(irq, |isa| isa.gsi),
            level_triggered: isa.is_none_or(|isa| isa.level_triggered),
            active_low: isa.is_none_or(|isa| isa.active_low),
        };
        ioapic::read(line.gsi).map(|_| line)
    }

    fn route_line(&self, line: Line, route: Option<(Aim, Msi)>) {
        const ACTIVE_LOW: u64 = 1 << 13;
        const LEVEL_TRIGGERED: u64 = 1 << 15;
        // Passing through edge mode clears an interrupt that a guest left unacknowledged.
        ioapic::write(line.gsi, MASKED);
        note_aim(line, route.map(|route| route.0));
        if let Some((aim, Msi { address, .. })) = route {
            // In either format of message, bits 63:48 of an entry are bits 19:4 of the address. No
            // remapping table is so long that it needs bit 2.
            let entry = address >> 4 << 48
                | MASKED
                | (u64::from(line.level_triggered) * LEVEL_TRIGGERED)
                | (u64::from(line.active_low) * ACTIVE_LOW)
                | u64::from(aim.vector);
            ioapic::write(line.gsi, entry);
        }
    }

    fn mask_line(&self, line: Line, masked: bool) {
        ioapic::set_masked(line.gsi, masked);
    }

    fn start_iommu(&self) -> Result<&'static dyn Iommu, String> {
        iommu::start()
    }
}
