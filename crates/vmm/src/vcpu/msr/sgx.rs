//! IA32_FEATURE_CONTROL, and the hash of the key that may launch SGX enclaves.
//!
//! A guest has launch control if firmware has left it to the host. Its hash is then a register of
//! its vCPU, which the back end switches. Otherwise it can only read the one that firmware has set.

use bulkhead_types::cpu_state::Register;
use bulkhead_types::msr::{IA32_FEATURE_CONTROL, SGX_LAUNCH_KEY_HASH};

use super::Msrs;
use crate::fault::{GpFault, require};
use crate::vcpu::cpuid::feature;

const LOCKED: u64 = 1 << 0;
const LAUNCH_CONTROL_ENABLED: u64 = 1 << 17;
const SGX_ENABLED: u64 = 1 << 18;
/// The value after a reset: the SHA-256 of Intel's own key.
const INTELS_KEY_HASH: [u64; 4] =
    [0xa605_3e05_1270_b7ac, 0x6cfb_e8ba_8b3b_413d, 0xc491_6d99_f2b3_735d, 0xd4f8_c059_09f9_bb3b];

impl Msrs<'_> {
    fn has_launch_control(&self) -> bool {
        let firmwares = || self.vm.env.host.read_msr(IA32_FEATURE_CONTROL).unwrap_or(0);
        self.cpuid.has(feature::SGX_LC) && firmwares() & LAUNCH_CONTROL_ENABLED != 0
    }

    pub fn reset_launch_key(&mut self) {
        if self.has_launch_control() {
            for (part, value) in (0..).zip(INTELS_KEY_HASH) {
                self.cpu.set(Register::LaunchKeyHash(part), value);
            }
        }
    }
}

/// It is always locked, with VMX off.
pub fn read_feature_control(msrs: &Msrs, _: u32) -> Result<u64, GpFault> {
    let sgx = if msrs.cpuid.has(feature::SGX) { SGX_ENABLED } else { 0 };
    Ok(LOCKED | sgx | if msrs.has_launch_control() { LAUNCH_CONTROL_ENABLED } else { 0 })
}

fn register(msr: u32) -> Register {
    Register::LaunchKeyHash((msr - SGX_LAUNCH_KEY_HASH.start()) as u8)
}

pub fn read_key_hash(msrs: &Msrs, msr: u32) -> Result<u64, GpFault> {
    if msrs.has_launch_control() {
        Ok(msrs.cpu.get(register(msr)))
    } else {
        msrs.vm.env.host.read_msr(msr).ok_or(GpFault)
    }
}

pub fn write_key_hash(msrs: &mut Msrs, msr: u32, value: u64) -> Result<(), GpFault> {
    require(msrs.has_launch_control())?;
    msrs.cpu.set(register(msr), value);
    Ok(())
}
