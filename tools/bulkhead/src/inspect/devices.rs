//! Serial ports and disks.

use std::path::PathBuf;

use bulkhead_config::board::{BlockDevice, SerialPort};
use bulkhead_scenario::Size;

use super::lines::IoApics;
use super::probe::{Probe, name, number};

/// The kernel counts in these, whatever a disk's real sectors are.
const SECTOR: u64 = 512;

pub fn serial_ports(probe: &mut Probe) -> Vec<SerialPort> {
    const NO_UART: u32 = 0;
    let mut ports = Vec::new();
    let paths = probe.list("sys/class/tty", "ttyS");
    if paths.is_empty() {
        probe.cannot_read("serial ports", "the kernel has no driver for them");
    }
    let ioapics = IoApics::of(probe);
    for path in paths {
        let kind = probe.require("serial ports", path.join("type"));
        let kind = kind.and_then(|text| number(String::from_utf8_lossy(&text).trim()));
        if kind.unwrap_or(NO_UART) == NO_UART {
            continue;
        }
        let port = probe.number(path.join("port")).filter(|&port| port != 0);
        let mmio = probe.number(path.join("iomem_base"));
        let irq = probe.number(path.join("irq")).filter(|&irq| irq != 0);
        ports.push(SerialPort {
            name: name(&path).into(),
            port,
            mmio: mmio.filter(|&address| address != 0 && port.is_none()),
            pci: probe.pci_parent(&path),
            irq: irq.and_then(|irq| ioapics.gsi(probe, irq)),
        });
    }
    ports
}

pub fn disks(probe: &mut Probe) -> Vec<BlockDevice> {
    const DIRECTORY: &str = "sys/class/block";
    if !probe.exists(DIRECTORY) {
        probe.cannot_read("disks", format!("there is no /{DIRECTORY}"));
    }
    let is_real = |path: &PathBuf| {
        let device = probe.resolve(path).unwrap_or_default();
        !device.ancestors().any(|up| up.ends_with("virtual/block"))
    };
    let paths = probe.list(DIRECTORY, "").into_iter();
    paths
        .filter(is_real)
        .map(|path| {
            let sectors = probe.number::<u64>(path.join("size"));
            BlockDevice {
                name: name(&path).into(),
                size: sectors.and_then(|count| Some(Size(count.checked_mul(SECTOR)?))),
                pci: probe.pci_parent(&path),
            }
        })
        .collect()
}
