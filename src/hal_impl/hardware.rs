//! The board's devices, as passthrough reaches them: configuration space, registers and lines.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::ops::Range;

use bulkhead_devices::pci::registers::ADDRESS_PORT;
use bulkhead_hal::{
    Hardware, IoAccess, IoRegion, Iommu, IrqTarget, Line, OpenError, Rmrr, check_openable,
};
use bulkhead_platform::{PAGE, serial::Location, sgx};
use bulkhead_types::{HostPhys, IoRange, Msi, Space, Width, ranges::overlap, screen::VideoMode};
use spin::Once;

use crate::board::iommu::{self, Description};
use crate::board::{Board, console, pci::ConfigSpace};
use crate::memory::{image, paging};
use crate::{cpu, cpu::io, irq::ioapic};

const ISA_IRQS: u8 = 16;
const PORTS: u64 = 1 << 16;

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

pub struct BoardDevices {
    board: &'static Board,
    pci: ConfigSpace,
    /// Reading these two takes time, which a scenario without passthrough is spared.
    iommus: Once<Result<Description, iommu::Error>>,
    reserved: Once<Vec<(IoRange, &'static str)>>,
}

impl BoardDevices {
    pub fn new(board: &'static Board) -> Self {
        Self {
            board,
            pci: ConfigSpace::find(&board.acpi),
            iommus: Once::new(),
            reserved: Once::new(),
        }
    }

    fn iommus(&self) -> &Result<Description, iommu::Error> {
        self.iommus.call_once(|| Description::read(&self.board.acpi, self.pci))
    }

    /// The registers that no VM may have, each with its name.
    fn list_reserved(&self) -> Vec<(IoRange, &'static str)> {
        let acpi = &self.board.acpi;
        let memory = |range: Range<u64>| IoRange::mmio(range.start, range.end - range.start);
        let uart = self.board.uart.map(Location::window);
        let ecam = self
            .pci
            .ecam()
            .map(|(base, last_bus)| IoRange::mmio(base.as_u64(), ConfigSpace::ecam_size(last_bus)));
        let ioapics = acpi.madt.ioapics.iter().map(|ioapic| IoRange::mmio(ioapic.address, PAGE));
        let iommus = self.iommus().iter().flat_map(Description::registers).map(memory);

        let mut reserved = Vec::from(FIXED);
        reserved.push((memory(image::whole()), "the hypervisor"));
        reserved.extend(uart.map(|range| (range, "the hypervisor's console")));
        reserved.extend(acpi.fadt.controls().map(|range| (range, "the board's power control")));
        reserved.extend(ecam.map(|range| (range, "PCI configuration space")));
        reserved.extend(ioapics.map(|range| (range, "an IOAPIC")));
        reserved.extend(iommus.map(|range| (range, "an IOMMU")));
        // The HPET's timers can send any message that they are told to.
        reserved.extend(acpi.hpet.map(|at| (IoRange::mmio(at, PAGE), "the HPET")));
        let epc = sgx::sections(cpu::cpuid).into_iter();
        reserved.extend(epc.map(|section| (memory(section), "SGX's enclave page cache")));
        reserved
    }
}

struct DeviceIo;

impl IoAccess for DeviceIo {
    unsafe fn read(&self, space: Space, address: u64, width: Width) -> u64 {
        // SAFETY: `open` has mapped the region, and found nothing of the hypervisor's in it.
        unsafe { io::read(space, address, width) }
    }

    unsafe fn write(&self, space: Space, address: u64, width: Width, value: u64) {
        // SAFETY: as in `read`. The IOMMU confines any DMA that this starts, unless the scenario has
        // accepted that nothing does.
        unsafe { io::write(space, address, width, value) }
    }
}

impl Hardware for BoardDevices {
    fn ecam(&self) -> Option<(HostPhys, u8)> {
        self.pci.ecam()
    }

    fn ram(&self) -> &[Range<HostPhys>] {
        &self.board.ram
    }

    /// The emulators' chipsets raise both inputs. No CPU with EPT fits the real ones.
    fn interrupt_line_is_gsi(&self) -> bool {
        const I440FX: u32 = 0x1237_8086;
        const Q35: u32 = 0x29c0_8086;
        matches!(self.pci.read(0, 0, Width::Dword), I440FX | Q35)
    }

    fn read_config(&self, function: u16, offset: u16, width: Width) -> u32 {
        self.pci.read(function, offset, width)
    }

    fn write_config(&self, function: u16, offset: u16, width: Width, value: u32) {
        self.pci.write(function, offset, width, value);
    }

    fn open(&self, range: IoRange) -> Result<IoRegion, OpenError> {
        let end = range.base.checked_add(range.size).ok_or(OpenError::Unreachable)?;
        check_openable(range, self.ram(), self.reserved.call_once(|| self.list_reserved()))?;
        let is_reachable = match range.space {
            Space::Port => end <= PORTS,
            Space::Mmio => paging::map_device(HostPhys::new(range.base), range.size),
        };
        if !is_reachable {
            return Err(OpenError::Unreachable);
        }
        // SAFETY: it is mapped, and is neither RAM nor anything that the hypervisor relies on.
        Ok(unsafe { IoRegion::new(range, &DeviceIo) })
    }

    fn open_rmrr(&self, range: Range<HostPhys>) -> Option<Rmrr> {
        let numbers = range.start.as_u64()..range.end.as_u64();
        let is_listed = self.iommus().as_ref().ok()?.reserves(&numbers);
        let is_in_use =
            self.ram().iter().any(|ram| overlap(ram, &range)) || overlap(&image::whole(), &numbers);
        // SAFETY: firmware reserves these pages, and none is usable RAM.
        (is_listed && !is_in_use).then(|| unsafe { Rmrr::new(range) })
    }

    fn line(&self, irq: u32) -> Option<Line> {
        let isa = u8::try_from(irq).ok().filter(|&irq| irq < ISA_IRQS);
        let isa = isa.map(|irq| self.board.acpi.madt.isa_line(irq));
        let line = Line {
            gsi: isa.map_or(irq, |isa| isa.gsi),
            level_triggered: isa.is_none_or(|isa| isa.level_triggered),
            active_low: isa.is_none_or(|isa| isa.active_low),
        };
        ioapic::read(line.gsi).map(|_| line)
    }

    fn route_line(&self, line: Line, route: Option<(IrqTarget, Msi)>) {
        ioapic::route(line, route);
    }

    fn mask_line(&self, line: Line, masked: bool) {
        ioapic::set_masked(line.gsi, masked);
    }

    fn video_mode(&self) -> Option<VideoMode> {
        self.board.video_mode
    }

    fn open_vga_memory(&self) -> Option<IoRegion> {
        let range = VideoMode::VGA_MEMORY;
        let is_ram = check_openable(range, self.ram(), &[]).is_err();
        let is_usable = !is_ram && paging::map_device(HostPhys::new(range.base), range.size);
        // SAFETY: it is mapped, and outside SMM only a VGA answers there.
        is_usable.then(|| unsafe { IoRegion::new(range, &DeviceIo) })
    }

    fn give_up_screen(&self) {
        console::give_up_screen();
    }

    fn start_iommu(&self) -> Result<&'static dyn Iommu, String> {
        let (madt, cpus) = (&self.board.acpi.madt, self.board.apic_ids.len());
        let started = self.iommus().clone().and_then(|iommus| iommus.start(madt, cpus));
        started.map_err(|error| error.to_string())
    }
}
