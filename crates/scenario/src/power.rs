//! The CPUs' power states, as firmware describes them.

use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Power {
    /// Performance states as in ACPI's `_PSS`, fastest first.
    #[serde(rename = "p_state")]
    pub p_states: Vec<PState>,
    /// Idle states as in ACPI's `_CST`, shallowest first.
    #[serde(rename = "c_state")]
    pub c_states: Vec<CState>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct PState {
    /// The core frequency.
    pub mhz: u64,
    /// The power drawn.
    pub milliwatts: u64,
    /// How long the CPU is unavailable during a change, in microseconds.
    pub latency_us: u64,
    /// How long bus masters are kept from memory during a change, in microseconds.
    pub bus_master_latency_us: u64,
    /// The value that requests this state.
    pub control: u64,
    /// The value that confirms it.
    pub status: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct CState {
    /// 1 for C1, 2 for C2, 3 for C3 and deeper.
    pub level: u8,
    /// The time to wake, in microseconds.
    pub latency_us: u32,
    /// The power drawn.
    pub milliwatts: u64,
    /// The ACPI address space of the entry register: 1 for a port, 0x7f for MWAIT.
    pub space: u8,
    /// The register's width in bits.
    pub bit_width: u8,
    /// The register's first bit.
    pub bit_offset: u8,
    /// The ACPI access size.
    pub access_size: u8,
    /// The register's address, or the MWAIT hint.
    pub address: u64,
}
