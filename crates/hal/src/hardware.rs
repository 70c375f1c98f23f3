//! All that passthrough asks of the board. Any CPU may call it at any time.
//!
//! Configuration space decides where devices decode and whether they do DMA, so only passthrough
//! is given a [`Hardware`]. A function is named by its requester ID: bus, device and function.

use alloc::string::String;
use core::ops::Range;

use bulkhead_types::{HostPhys, IoRange, Msi, Width, screen::VideoMode};

use crate::{IoRegion, Iommu, Rmrr};

/// The host vectors that devices may use, on every CPU.
pub const DEVICE_VECTORS: Range<u8> = 0x30..0xe0;

/// An input of one of the board's IOAPICs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Line {
    pub gsi: u32,
    pub level_triggered: bool,
    pub active_low: bool,
}

/// Where a physical interrupt goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IrqTarget {
    pub cpu: usize,
    pub vector: u8,
    /// The CPU's APIC is lent, so the vector is the guest's own and the host never sees it.
    pub direct: bool,
    /// It is for a real-time or safety VM, so masking its line must not wait for another CPU.
    pub is_critical: bool,
}

/// Why a range is not a device's that a VM could be given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenError {
    Ram,
    /// With the name of what is there.
    Reserved(&'static str),
    /// The machine has no such addresses.
    Unreachable,
}

/// The rule of [`Hardware::open`], given the board's RAM and the registers that no VM may have.
pub fn check_openable(
    range: IoRange,
    ram: &[Range<HostPhys>],
    reserved: &[(IoRange, &'static str)],
) -> Result<(), OpenError> {
    let as_mmio =
        |ram: &Range<HostPhys>| IoRange::mmio(ram.start.as_u64(), (ram.end - ram.start) as u64);
    if ram.iter().any(|ram| as_mmio(ram).shares_a_page_with(range)) {
        return Err(OpenError::Ram);
    }
    match reserved.iter().find(|(kept, _)| kept.shares_a_page_with(range)) {
        Some((_, what)) => Err(OpenError::Reserved(what)),
        None => Ok(()),
    }
}

pub trait Hardware: Sync {
    /// Where ECAM starts, and its last bus.
    fn ecam(&self) -> Option<(HostPhys, u8)>;
    /// All of the board's RAM, whoever has it.
    fn ram(&self) -> &[Range<HostPhys>];

    /// Reads within one dword. A function that does not exist gives all ones.
    fn read_config(&self, function: u16, offset: u16, width: Width) -> u32;
    fn write_config(&self, function: u16, offset: u16, width: Width, value: u32);

    fn open(&self, range: IoRange) -> Result<IoRegion, OpenError>;
    /// Refuses a range that is no RMRR, or that firmware also calls usable RAM: mapping that would
    /// open the hypervisor's or some VM's memory to the device.
    fn open_rmrr(&self, range: Range<HostPhys>) -> Option<Rmrr>;

    /// Whether the number that firmware leaves in an Interrupt Line register names an input of the
    /// IOAPIC. On a real board it is for the PICs, and the function drives some other input.
    fn interrupt_line_is_gsi(&self) -> bool;
    /// The line of an ISA IRQ or a GSI as firmware describes it, if an IOAPIC has it.
    fn line(&self, irq: u32) -> Option<Line>;
    /// Makes a line send a message that leads to a target, or nothing, and leaves it masked. The host
    /// masks a level-triggered line again each time that it takes its interrupt.
    fn route_line(&self, line: Line, route: Option<(IrqTarget, Msi)>);
    fn mask_line(&self, line: Line, masked: bool);

    fn video_mode(&self) -> Option<VideoMode>;
    /// [`VideoMode::VGA_MEMORY`], which [`open`](Self::open) refuses with the rest of the first MiB.
    fn open_vga_memory(&self) -> Option<IoRegion>;
    /// A VM may now change the mode, so the hypervisor must never draw again.
    fn give_up_screen(&self);

    /// Prepares the IOMMU, or says why there is none. Called at most once.
    fn start_iommu(&self) -> Result<&'static dyn Iommu, String>;
}
