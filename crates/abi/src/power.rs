//! A CPU's performance and sleep states, in the terms of ACPI's `_PSS` and `_CST`.

use zerocopy::little_endian::U64;

use crate::Errno;

numbered! {
    pub enum QueryKind: u8 {
        /// The answer is one byte.
        PStateCount = 0,
        /// They are numbered from 0.
        PState = 1,
        /// The answer is one byte.
        CStateCount = 2,
        /// They are numbered from 1.
        CState = 3,
    }
}

/// The first parameter of [`Id::GetCpuPowerState`](crate::Id::GetCpuPowerState).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query {
    pub kind: QueryKind,
    pub state: u8,
    pub vcpu: u8,
    pub vm_id: u8,
}

impl From<Query> for u64 {
    fn from(query: Query) -> u64 {
        u32::from_le_bytes([query.kind as u8, query.state, query.vcpu, query.vm_id]).into()
    }
}

impl TryFrom<u64> for Query {
    type Error = Errno;

    fn try_from(value: u64) -> Result<Self, Errno> {
        let [kind, state, vcpu, vm_id, ..] = value.to_le_bytes();
        let kind = kind.try_into()?;
        Ok(Self { kind, state, vcpu, vm_id })
    }
}

layouts! {
    pub struct PState: 48 {
        pub frequency_mhz: u64,
        pub power_mw: u64,
        pub transition_latency_us: u64,
        pub bus_master_latency_us: u64,
        pub control: u64,
        pub status: u64,
    }

    /// The first five fields are the generic address of the register that enters the state.
    pub struct CState: 32 {
        pub address_space: u8,
        pub bit_width: u8,
        pub bit_offset: u8,
        pub access_size: u8,
        pub address: U64,
        /// 1 to 3, for C1 to C3.
        pub kind: u8,
        pub padding0: [u8; 3],
        pub latency_us: u32,
        pub padding1: u32,
        pub power_mw: u64,
    }
}
