//! The CPUs' performance and idle states, which the scenario has from the board file.

use bulkhead_abi::{
    Errno,
    power::{CState, PState, Query, QueryKind},
};
use bulkhead_types::ensure;
use bulkhead_vmm::vm::State;

use super::call::{Call, Outcome};

pub fn cpu_state(call: &Call) -> Outcome {
    let (query, address) = (Query::try_from(call.parameters[0])?, call.address(1));
    let target = call.target()?;
    ensure(matches!(target.state(), State::Created | State::Paused), Errno::Invalid)?;
    ensure(usize::from(query.vcpu) < target.vcpus.len(), Errno::Invalid)?;
    let power = &target.config.scenario.hypervisor.power;
    let count = |states: usize| u8::try_from(states).unwrap_or(u8::MAX);
    match query.kind {
        // ACRN's device model would take a count of zero to mean hardware-managed P-states.
        QueryKind::PStateCount if power.p_states.is_empty() => Err(Errno::NoDevice.into()),
        QueryKind::PStateCount => call.copy_to_guest(address, &count(power.p_states.len())),
        QueryKind::CStateCount => call.copy_to_guest(address, &count(power.c_states.len())),
        QueryKind::PState => {
            let state = power.p_states.get(usize::from(query.state));
            call.copy_to_guest(address, &p_state(state.ok_or(Errno::Invalid)?))
        }
        QueryKind::CState => {
            let state = power.c_states.get(usize::from(query.state).wrapping_sub(1));
            call.copy_to_guest(address, &c_state(state.ok_or(Errno::Invalid)?))
        }
    }
}

fn p_state(state: &bulkhead_scenario::PState) -> PState {
    PState {
        frequency_mhz: state.mhz,
        power_mw: state.milliwatts,
        transition_latency_us: state.latency_us,
        bus_master_latency_us: state.bus_master_latency_us,
        control: state.control,
        status: state.status,
    }
}

fn c_state(state: &bulkhead_scenario::CState) -> CState {
    CState {
        address_space: state.space,
        bit_width: state.bit_width,
        bit_offset: state.bit_offset,
        access_size: state.access_size,
        address: state.address.into(),
        kind: state.level,
        latency_us: state.latency_us,
        power_mw: state.milliwatts,
        ..CState::default()
    }
}
