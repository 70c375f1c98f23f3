//! The page on which the VM that handles errors learns of machine checks and of other VMs' failures.
//!
//! It starts with a 64-bit count of all records so far. A record is complete before the count
//! includes it.

/// How many of the latest records the page holds.
pub const RECORDS: u64 = 63;

/// Where in the page record `number` is. The first is number 0.
pub const fn offset(number: u64) -> usize {
    size_of::<Record>() * (1 + number % RECORDS) as usize
}

numbered! {
    pub enum Kind: u32 {
        Crash = 1,
        Watchdog = 2,
        /// The status is the guest's own.
        Exit = 3,
        /// The status and the address are those of the bank.
        MachineCheck = 4,
    }
}

layouts! {
    pub struct Record: 64 {
        pub kind: u32,
        /// The VM's position in the scenario, or the physical CPU of a machine check.
        pub source: u16,
        pub bank: u16,
        pub tsc: u64,
        pub status: u64,
        pub address: u64,
        pub name: [u8; 16],
        pub reserved: [u64; 2],
    }
}
