//! Emulated devices: the hypervisor's `[[vm.device]]` and the device model's `[[vm.virtio]]`.

use alloc::string::String;

use bulkhead_devices::{IoApic, IoRange, Space};
use serde::{Deserialize, Serialize};

use crate::{Bdf, Size};

/// The port and interrupt line of COM1 to COM4 on a PC.
pub const COM_PORTS: [(u16, u8); 4] = [(0x3f8, 4), (0x2f8, 3), (0x3e8, 4), (0x2e8, 3)];
pub(crate) const UART_PORTS: u16 = 8;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Device {
    /// What the device does.
    #[serde(rename = "type")]
    pub kind: DeviceKind,
    /// Its first I/O port.
    pub port: Option<u16>,
    /// Its guest-physical address, instead of a port.
    pub mmio: Option<u64>,
    /// How many ports or bytes it takes.
    pub size: Option<Size>,
    /// For a UART: 1 to 4, for the port and interrupt line of COM1 to COM4.
    pub com: Option<u8>,
    /// For a UART: another interrupt line than the usual one.
    pub irq: Option<u8>,
    /// For a UART: what it is connected to. When absent, the console for COM1 and else null.
    pub far_end: Option<FarEnd>,
    /// For a watchdog: the milliseconds without a write after which the VM restarts. When
    /// absent, the watchdog sleeps until the guest arms it.
    pub timeout_ms: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum DeviceKind {
    /// Reads as all ones, and drops writes.
    #[default]
    Null,
    /// Reads as zeros, and drops writes.
    Zero,
    /// A write powers the VM off, with that value as its status.
    Exit,
    /// Restarts the VM when the guest stops writing to it.
    Watchdog,
    /// A 16550A serial port.
    Uart,
    /// For tests: a write at offset N sets the level of interrupt line N.
    IrqLines,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum FarEnd {
    /// The VM's share of the physical console.
    Console,
    /// Sends nothing, and drops what it gets.
    Null,
    /// Sends zeros without end, and drops what it gets.
    Zero,
}

impl Device {
    /// Where the device sits, with its type's defaults. Every device of a valid scenario has one.
    pub fn window(&self) -> Option<IoRange> {
        let (usual_port, ports) = match self.kind {
            DeviceKind::Null | DeviceKind::Zero => (None, 1),
            DeviceKind::Exit => (Some(0xf4), 4),
            DeviceKind::Watchdog => (Some(0x440), 8),
            DeviceKind::Uart => (self.uart().map(|uart| uart.port), UART_PORTS),
            DeviceKind::IrqLines => (Some(0x2000), IoApic::PINS.into()),
        };
        let (space, base, usual_size) = match self.mmio {
            Some(start) => (Space::Mmio, start, Size::PAGE),
            None => (Space::Port, self.port.or(usual_port)?.into(), Size(ports.into())),
        };
        Some(IoRange::new(space, base, self.size.unwrap_or(usual_size).0))
    }

    /// The device's settings as a UART, if it is one.
    pub fn uart(&self) -> Option<Uart> {
        let com = self.com.filter(|_| self.kind == DeviceKind::Uart)?;
        let &(port, irq) = COM_PORTS.get(usize::from(com).checked_sub(1)?)?;
        let usual_end = if com == 1 { FarEnd::Console } else { FarEnd::Null };
        Some(Uart {
            port,
            irq: self.irq.unwrap_or(irq),
            far_end: self.far_end.unwrap_or(usual_end),
        })
    }
}

/// A COM port of a VM, with every default filled in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Uart {
    pub port: u16,
    pub irq: u8,
    pub far_end: FarEnd,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Virtio {
    /// What the device is.
    #[serde(rename = "type")]
    pub kind: VirtioKind,
    /// Its PCI address in the guest. A free one is chosen when absent.
    pub slot: Option<Bdf>,
    /// The disk's image or block device, or the console's socket or file, in the Service VM.
    pub path: Option<String>,
    /// For a disk: the size of an empty image to make if `path` does not exist.
    pub size: Option<Size>,
    /// For a disk: refuses writes.
    #[serde(default)]
    pub read_only: bool,
    /// For a disk: the number of request queues.
    pub queues: Option<u16>,
    /// For a network card: the tap interface in the Service VM.
    pub tap: Option<String>,
    /// For a network card: its address, such as "52:54:00:12:34:56".
    pub mac: Option<String>,
    /// For a console: what it is connected to; a pseudo-terminal when absent.
    pub backend: Option<ConsoleBackend>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum VirtioKind {
    /// A disk.
    #[default]
    Block,
    /// A network card.
    Net,
    /// A console.
    Console,
    /// A source of random numbers.
    Entropy,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
pub enum ConsoleBackend {
    /// The device model's standard input and output.
    Stdio,
    /// A new pseudo-terminal.
    #[default]
    Pty,
    /// A Unix socket that listens at `path`.
    Socket,
    /// Output only, appended to `path`.
    File,
}
