//! The screen that firmware has left, which goes with the function that shows it.

use alloc::vec::Vec;

use bulkhead_hal::{Hardware, IoRegion};
use bulkhead_scenario::Scenario;
use bulkhead_types::pci::{Command, bridge};
use bulkhead_types::{IoRange, Width, screen::VideoMode};

use crate::physical::{Physical, class};

pub struct Screen {
    pub mode: VideoMode,
    /// The index of the function that shows it.
    pub function: usize,
    /// In text mode, the VGA's ports and memory. No BAR covers them, so they are never mapped: each
    /// access is passed on, for as long as the VM has the function.
    pub vga: Vec<IoRegion>,
}

impl Screen {
    pub fn find(hardware: &dyn Hardware, scenario: &Scenario, all: &[Physical]) -> Option<Self> {
        let mode = hardware.video_mode()?;
        let function = all.iter().position(|function| match mode {
            VideoMode::Framebuffer(framebuffer) => function.decodes(framebuffer.memory()),
            VideoMode::VgaText { .. } => is_active_vga(function, all),
        })?;
        let mut listed = scenario.vms.iter().flat_map(|vm| &vm.passthrough.ports);
        let are_ports_listed =
            listed.any(|it| IoRange::ports(it.port, it.count).overlaps(VideoMode::VGA_PORTS));
        let vga = match mode {
            VideoMode::Framebuffer(_) => Vec::new(),
            VideoMode::VgaText { .. } if are_ports_listed => return None,
            VideoMode::VgaText { .. } => {
                Vec::from([hardware.open(VideoMode::VGA_PORTS).ok()?, hardware.open_vga_memory()?])
            }
        };
        Some(Self { mode, function, vga })
    }
}

/// Of several, firmware lets only one have the VGA's fixed addresses.
fn is_active_vga(function: &Physical, all: &[Physical]) -> bool {
    const VGA_ENABLE: u32 = 1 << 3;
    let mut above = all.iter().filter(|other| function.wiring.bridges.contains(&other.address));
    function.is(class::VGA)
        && function.command().contains(Command::PORTS)
        && above.all(|port| port.read(bridge::CONTROL, Width::Word) & VGA_ENABLE != 0)
}
