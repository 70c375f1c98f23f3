//! What CPUID tells a VM that has part of SGX's enclave page cache (EPC).

use bulkhead_scenario::Epc;

use super::feature::{self, EAX, EBX, ECX, EDX};
use super::{CpuidTable, MORE_FEATURES, SGX, Values};

/// SGX1, SGX2 and EDECCSSA. The rest are for hypervisors that swap the EPC, and for TDX.
const INSTRUCTIONS: u32 = 1 << 0 | 1 << 1 | 1 << 11;
/// An enclave may learn the details of its page faults and #GPs. Those of #CP would need CET.
const EXINFO: u32 = 1 << 0;
/// DEBUG, MODE64BIT, PROVISIONKEY, EINITTOKEN_KEY, KSS and AEXNOTIFY.
const ATTRIBUTES: u32 = 1 << 1 | 1 << 2 | 1 << 4 | 1 << 5 | 1 << 7 | 1 << 10;
const EPC_SECTION: u32 = 1;
/// Whether a section's integrity is protected, or only its secrecy.
const PROTECTION: u32 = 0xf;

impl CpuidTable {
    /// The guest has one section, however many of the host's its pages come from.
    pub(super) fn add_sgx(&mut self, epc: &Epc, host: impl Fn(u32, u32) -> Values) {
        self.show(feature::SGX, u32::MAX);
        self.show(feature::SGX_LC, host(MORE_FEATURES, 0)[ECX]);
        let (limits, attributes) = (host(SGX, 0), host(SGX, 1));
        *self.leaf(SGX, 0) = [limits[EAX] & INSTRUCTIONS, limits[EBX] & EXINFO, 0, limits[EDX]];
        // An enclave can use only the registers that XCR0 can turn on.
        let components = attributes[ECX] & feature::XSAVE_COMPONENTS;
        *self.leaf(SGX, 1) = [attributes[EAX] & ATTRIBUTES, 0, components, 0];
        let (base, size) = (epc.window().base, epc.size.0);
        *self.leaf(SGX, 2) = [
            base as u32 | EPC_SECTION,
            (base >> 32) as u32,
            size as u32 | host(SGX, 2)[ECX] & PROTECTION,
            (size >> 32) as u32,
        ];
    }
}
