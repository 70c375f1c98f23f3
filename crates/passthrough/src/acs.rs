//! Access Control Services, which send a request for a neighbour up to the IOMMU instead
//! (PCI Express Base Specification 5.0, section 6.12).

use bulkhead_types::{Width, pci::extended::ACS};

use crate::physical::{Physical, Port, Setting};

const SOURCE_VALIDATION: u32 = 1 << 0;
const REQUEST_REDIRECT: u32 = 1 << 2;
const COMPLETION_REDIRECT: u32 = 1 << 3;
const UPSTREAM_FORWARDING: u32 = 1 << 4;
const ISOLATING: u32 =
    SOURCE_VALIDATION | REQUEST_REDIRECT | COMPLETION_REDIRECT | UPSTREAM_FORWARDING;

/// The offset of the capability, and which of the isolating controls it has.
fn offered(function: &Physical) -> Option<(u16, u32)> {
    let at = function.extended_capability(ACS)?;
    Some((at, function.read(at + 4, Width::Word) & ISOLATING))
}

/// The control register, with all isolation on.
pub fn isolating(function: &Physical) -> Option<Setting> {
    let (at, controls) = offered(function)?;
    let offset = at + if function.model.has_wide_acs_registers() { 8 } else { 6 };
    Some(Setting { offset, value: function.read(offset, Width::Word) | controls })
}

/// Whether a port sends every request from below upwards, whatever its address.
pub fn isolates(port: &Physical) -> bool {
    let needed = REQUEST_REDIRECT | UPSTREAM_FORWARDING;
    offered(port).is_some_and(|(_, controls)| controls & needed == needed)
}

/// Readies a switch for ACS in the ports below `upstream`.
pub fn prepare_switch(upstream: &Physical) {
    const MODE: u16 = 0x74;
    const STORE_AND_FORWARD: u32 = 1 << 0;
    if upstream.port == Some(Port::Upstream) && upstream.model.stalls_redirected_requests() {
        upstream.set_bits(MODE, STORE_AND_FORWARD, true);
    }
}
