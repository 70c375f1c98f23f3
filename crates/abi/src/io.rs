//! The page through which a post-launched VM's unclaimed accesses reach the device model.
//!
//! It is an array of [`IoRequest`], one for each vCPU. The state field says who may touch the rest
//! of a slot, so it is written last, with release ordering, and read first, with acquire ordering.

use core::mem::offset_of;

numbered! {
    pub enum IoKind: u32 {
        Port = 0,
        Mmio = 1,
        /// Made by Linux, in place, from an access to ports 0xCFC to 0xCFF.
        PciConfig = 2,
    }

    pub enum Direction: u32 {
        Read = 0,
        Write = 1,
    }

    /// A slot goes from free to pending (the hypervisor), to processing and complete (Linux), and
    /// back to free (the hypervisor).
    pub enum IoState: u32 {
        Pending = 0,
        Complete = 1,
        Processing = 2,
        Free = 3,
    }
}

layouts! {
    pub struct IoRequest: 256 {
        pub kind: u32,
        /// 1 if the hypervisor watches the state, and needs no notification.
        pub completion_polling: u32,
        pub reserved0: [u32; 14],
        pub direction: u32,
        pub reserved1: u32,
        pub address: u64,
        pub size: u64,
        /// Only MMIO has a high half. A PCI request keeps its bus number there.
        pub value: u64,
        pub pci_device: u32,
        pub pci_function: u32,
        pub pci_register: u32,
        pub reserved2: [u32; 6],
        /// 1 if Linux serves this request itself.
        pub kernel_handled: u32,
        pub state: u32,
        pub padding: [u32; 29],
    }
}

impl IoRequest {
    pub const VALUE_OFFSET: usize = offset_of!(Self, value);
    /// Everything that matters lies before the state.
    pub const STATE_OFFSET: usize = offset_of!(Self, state);

    pub fn pci_bus(&self) -> u32 {
        (self.value >> 32) as u32
    }
}
