//! Interrupts, passed-through devices, and devices that the hypervisor emulates on request.
//!
//! A BDF is `bus << 8 | device << 3 | function`.

use crate::Errno;

numbered! {
    pub enum LineOperation: u32 {
        High = 0,
        Low = 1,
        /// High, then low.
        RaisingPulse = 2,
        /// Low, then high.
        FallingPulse = 3,
    }

    pub enum InterruptKind: u32 {
        Intx = 0,
        Msi = 1,
        MsiX = 2,
    }

    pub enum MonitorCommand: u32 {
        /// Fill the buffer with pairs of a host interrupt and its count.
        GetCounts = 0,
        /// Hold back the VM's passed-through interrupts for `buffer[0]` milliseconds.
        Delay = 1,
    }

    /// The PCI device ID in the high half, and the vendor in the low half.
    pub enum VirtualDeviceKind: u32 {
        /// The argument is the region's name. BAR 0 has the registers, 1 MSI-X, 2 the memory.
        SharedMemory = 0x1110_1af4,
        /// The argument is the link's index, in 16 bits. It has BARs 0 and 1.
        Uart = 0x9900_9710,
    }
}

/// The second parameter of [`Id::SetIrqLine`](crate::Id::SetIrqLine), which is passed by value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IrqLine {
    pub gsi: u32,
    pub operation: LineOperation,
}

impl From<IrqLine> for u64 {
    fn from(line: IrqLine) -> u64 {
        (line.operation as u64) << 32 | u64::from(line.gsi)
    }
}

impl TryFrom<u64> for IrqLine {
    type Error = Errno;

    fn try_from(value: u64) -> Result<Self, Errno> {
        Ok(Self { gsi: value as u32, operation: ((value >> 32) as u32).try_into()? })
    }
}

layouts! {
    pub struct Msi: 16 {
        pub address: u64,
        pub data: u64,
    }

    pub struct PassthroughInterrupt: 20 {
        pub kind: u32,
        pub virtual_bdf: u16,
        pub physical_bdf: u16,
        pub virtual_pin: u32,
        pub physical_gsi: u32,
        /// Not zero if the virtual pin is the PIC's.
        pub on_pic: u32,
    }

    pub struct PciDevice: 36 {
        pub quirks: u32,
        pub virtual_bdf: u16,
        pub physical_bdf: u16,
        pub interrupt_line: u8,
        pub interrupt_pin: u8,
        pub padding: u16,
        /// What the guest first reads from the BARs.
        pub bars: [u32; 6],
    }

    /// Whole pages of a device. An unused one is all zeros.
    pub struct MmioResource: 32 {
        pub target_gpa: u64,
        pub host_address: u64,
        pub size: u64,
        /// In bits 5:3, as in an EPT entry.
        pub memory_type: u64,
    }

    pub struct MmioDevice: 104 {
        pub name: [u8; 8],
        pub resources: [MmioResource; 3],
    }

    pub struct VirtualDevice: 192 {
        /// A [`VirtualDeviceKind`].
        pub kind: u32,
        pub legacy_id: u32,
        pub virtual_bdf: u64,
        pub bar_addresses: [u32; 6],
        pub bar_sizes: [u32; 6],
        pub arguments: [u8; 128],
    }

    pub struct InterruptMonitor: 392 {
        pub command: u32,
        /// How many words of the buffer are in use.
        pub count: u32,
        pub buffer: [u64; 48],
    }
}
