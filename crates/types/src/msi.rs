//! The address and data of an MSI.

/// A message-signalled interrupt, in the format of the Intel SDM, volume 3, section 11.11.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Msi {
    pub address: u64,
    pub data: u32,
}

impl Msi {
    /// Every message is a write to the megabyte that starts here.
    pub const ADDRESS_BASE: u64 = 0xfee0_0000;
    pub const DESTINATION_SHIFT: u32 = 12;
    pub const LOGICAL: u64 = 1 << 2;
    pub const DELIVERY_MODE_SHIFT: u32 = 8;
    pub const ASSERT: u32 = 1 << 14;
    pub const LEVEL_TRIGGERED: u32 = 1 << 15;

    /// A fixed interrupt for one APIC, if a message without remapping can name that.
    pub fn to(apic_id: u32, vector: u8) -> Option<Self> {
        const EVERY_APIC: u32 = 0xff;
        (apic_id < EVERY_APIC).then(|| Self {
            address: Self::ADDRESS_BASE | u64::from(apic_id) << Self::DESTINATION_SHIFT,
            data: vector.into(),
        })
    }

    pub const fn destination(self) -> u8 {
        (self.address >> Self::DESTINATION_SHIFT) as u8
    }

    pub const fn is_logical(self) -> bool {
        self.address & Self::LOGICAL != 0
    }

    pub const fn vector(self) -> u8 {
        self.data as u8
    }

    /// Encoded as in the local APIC's interrupt command register.
    pub const fn delivery_mode(self) -> u8 {
        (self.data >> Self::DELIVERY_MODE_SHIFT) as u8 & 0b111
    }

    pub const fn is_level_triggered(self) -> bool {
        self.data & Self::LEVEL_TRIGGERED != 0
    }
}
