//! The structures that an AMD IOMMU reads and writes in memory (AMD I/O Virtualization Technology
//! specification, sections 2.2, 2.4 and 2.5).

const ADDRESS: u64 = 0x000f_ffff_ffff_f000;

/// The first half of a device table entry, which governs DMA.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dma {
    Blocked,
    /// Through a table of four levels.
    Translated {
        domain: u16,
        root: u64,
    },
}

impl Dma {
    /// V and TV.
    const VALID: u64 = 0b11;
    const FOUR_LEVELS: u64 = 4 << 9;
    /// IR and IW.
    const READ_AND_WRITE: u64 = 0b11 << 61;
    const SYSTEM_MANAGEMENT_SHIFT: u32 = 40;

    /// An entry that is not valid would let everything pass.
    pub fn words(self, system_management: u8) -> [u64; 2] {
        let second = u64::from(system_management) << Self::SYSTEM_MANAGEMENT_SHIFT;
        match self {
            Self::Blocked => [Self::VALID, second],
            Self::Translated { domain, root } => [
                Self::VALID | Self::FOUR_LEVELS | root | Self::READ_AND_WRITE,
                second | u64::from(domain),
            ],
        }
    }
}

/// The third word of a device table entry, which governs interrupts. NMIs and INITs are blocked
/// wherever the others are not [`Interrupts::Passed`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interrupts {
    Passed,
    Blocked,
    /// Through [`IRTES_IN_TABLE`] entries of 16 bytes at this address.
    Remapped(u64),
}

pub const IRTES_IN_TABLE: usize = 512;

impl Interrupts {
    pub fn word(self) -> u64 {
        const IV: u64 = 1 << 0;
        const LENGTH: u64 = (IRTES_IN_TABLE.ilog2() as u64) << 1;
        const INT_CTL_REMAPPED: u64 = 0b10 << 60;
        match self {
            Self::Passed => 0,
            Self::Blocked => IV,
            Self::Remapped(table) => IV | LENGTH | table | INT_CTL_REMAPPED,
        }
    }
}

/// An entry of an interrupt remapping table, for a fixed interrupt to one APIC.
pub fn irte(apic_id: u32, vector: u8) -> [u64; 2] {
    const REMAP_EN: u64 = 1 << 0;
    let (low, high) = (u64::from(apic_id & 0xff_ffff), u64::from(apic_id >> 24));
    [REMAP_EN | low << 8, u64::from(vector) | high << 56]
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// Writes 1 to this address, once all earlier commands are done.
    CompletionWait(u64),
    InvalidateDevice(u16),
    /// All of a domain's pages, and the levels that lead to them.
    InvalidateDomain(u16),
    InvalidateInterrupts(u16),
    InvalidateAll,
}

impl Command {
    pub fn words(self) -> [u64; 2] {
        const STORE: u64 = 1 << 0;
        /// The address that stands for every page, with the bits S and PDE.
        const EVERY_PAGE: u64 = 0x7fff_ffff_ffff_f000 | 0b11;
        let (opcode, first, second): (u64, _, _) = match self {
            Self::CompletionWait(address) => (1, address | STORE, 1),
            Self::InvalidateDevice(device) => (2, device.into(), 0),
            Self::InvalidateDomain(domain) => (3, u64::from(domain) << 32, EVERY_PAGE),
            Self::InvalidateInterrupts(device) => (5, device.into(), 0),
            Self::InvalidateAll => (8, 0, 0),
        };
        [opcode << 60 | first, second]
    }
}

/// An entry of the event log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub code: u8,
    pub device: u16,
    pub page: u64,
    pub access: Access,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    /// Of a page that is not present, the unit does not say which.
    ReadOrWrite,
    Interrupt,
}

impl Event {
    /// `None` for an entry that is still empty. Some units move the tail first (erratum 732).
    pub fn from_words([first, second]: [u64; 2]) -> Option<Self> {
        const IO_PAGE_FAULT: u8 = 2;
        const INVALID_DEVICE_REQUEST: u8 = 8;
        const I: u64 = 1 << 51;
        const PR: u64 = 1 << 52;
        const RW: u64 = 1 << 53;
        /// Types of invalid request: an interrupt that the entry blocks, or a reserved kind of one.
        const INTERRUPT_TYPES: [u64; 2] = [5, 6];
        let code = (first >> 60) as u8;
        let access = match code {
            0 => return None,
            IO_PAGE_FAULT if first & I != 0 => Access::Interrupt,
            IO_PAGE_FAULT if first & (PR | RW) == PR | RW => Access::Write,
            IO_PAGE_FAULT if first & PR != 0 => Access::Read,
            INVALID_DEVICE_REQUEST if INTERRUPT_TYPES.contains(&(first >> 57 & 7)) => {
                Access::Interrupt
            }
            _ => Access::ReadOrWrite,
        };
        Some(Self { code, device: first as u16, page: second & ADDRESS, access })
    }
}
