//! A CPU in the DSDT, with its power states: section 8.4 of the ACPI specification.

use alloc::{vec, vec::Vec};
use core::iter::once;

use acpi_tables::aml::{Package, ResourceTemplate, ZERO};
use acpi_tables::gas::AddressSpace;
use bulkhead_abi::power::{CState, PState};
use zerocopy::IntoBytes;

use super::dsdt::{Terms, package};
use super::encode;
use crate::{Cpu, Error};

const GENERIC_ADDRESS_SIZE: usize = 12;

pub fn describe(cpu: &Cpu) -> Result<Terms, Error> {
    let mut device = Terms::default();
    device.name("_HID", "ACPI0007").name("_UID", cpu.uid);
    if !cpu.p_states.is_empty() {
        // "Fixed hardware" stands for the CPU's own control and status MSRs.
        let mut address = [0; GENERIC_ADDRESS_SIZE];
        address[0] = AddressSpace::FunctionalFixedHardware as u8;
        let msr = register(&address);
        device.name("_PCT", Package::new(vec![&msr, &msr])).name("_PPC", ZERO);
        device.name("_PSS", package("P-states", cpu.p_states.iter().map(p_state))?);
    }
    if !cpu.c_states.is_empty() {
        let states = once(encode(&cpu.c_states.len())).chain(cpu.c_states.iter().map(c_state));
        device.name("_CST", package("C-states", states)?);
    }
    Ok(device)
}

fn p_state(state: &PState) -> Vec<u8> {
    encode(&Package::new(vec![
        &state.frequency_mhz,
        &state.power_mw,
        &state.transition_latency_us,
        &state.bus_master_latency_us,
        &state.control,
        &state.status,
    ]))
}

fn c_state(state: &CState) -> Vec<u8> {
    let entry = register(&state.as_bytes()[..GENERIC_ADDRESS_SIZE]);
    encode(&Package::new(vec![&entry, &state.kind, &state.latency_us, &state.power_mw]))
}

/// Encoded here because `acpi_tables` gives this descriptor the wrong length.
fn register(address: &[u8]) -> Terms {
    const GENERIC_REGISTER: u8 = 0x82;
    let descriptor = Terms([&[GENERIC_REGISTER, GENERIC_ADDRESS_SIZE as u8, 0], address].concat());
    Terms(encode(&ResourceTemplate::new(vec![&descriptor])))
}
