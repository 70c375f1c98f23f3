//! The log on Intel's Trace Hub (NPK), whose channels are registers that the Service VM locates.
//!
//! The hypervisor writes there only what the Service VM could write itself: the address is checked
//! to be its own device memory when it is given, and again for each message.

use bulkhead_abi::trace::{NpkCommand, NpkResult, NpkSetup};
use bulkhead_mm::AddressSpace;
use bulkhead_types::{GuestPhys, Width};

/// Each CPU has four channels of 64 bytes. Messages never nest, so only the first is used.
const CPU_STRIDE: u64 = 4 * 64;
/// A channel's registers.
const DATA: usize = 0;
const DATA_WITH_TIMESTAMP: usize = 16;
const END_OF_MESSAGE: usize = 48;
const TEXT_HEADER: u64 = 0x0100_0242;
const MAX_TEXT: usize = 1024;

#[derive(Default)]
pub struct TraceHub {
    /// In the Service VM's address space, or 0.
    base: u64,
    enabled: bool,
}

impl TraceHub {
    pub fn base(&self) -> u64 {
        self.base
    }

    /// Carries a command out, but for the log level. One that fails changes nothing.
    pub fn command(&mut self, service: &AddressSpace, cpus: usize, setup: &NpkSetup) -> NpkResult {
        let base = if setup.mmio_base == 0 { self.base } else { setup.mmio_base };
        let is_owned = (0..cpus).all(|cpu| channel(service, base, cpu).is_some());
        let only_level = setup.mmio_base == 0 && setup.log_level != NpkSetup::KEEP_LEVEL;
        match NpkCommand::try_from(setup.command) {
            Ok(NpkCommand::Configure) if only_level => {}
            Ok(NpkCommand::Configure) if setup.mmio_base != 0 && is_owned => self.base = base,
            Ok(NpkCommand::Enable) if is_owned => (self.base, self.enabled) = (base, true),
            Ok(NpkCommand::Disable) => self.enabled = false,
            Ok(NpkCommand::Query) if self.enabled => return NpkResult::Enabled,
            Ok(NpkCommand::Query) => return NpkResult::Disabled,
            _ => return NpkResult::Failed,
        }
        NpkResult::Ok
    }

    pub(super) fn send(&self, service: &AddressSpace, cpu: usize, text: &[u8]) {
        let Some(channel) = channel(service, self.base, cpu).filter(|_| self.enabled) else {
            return;
        };
        let write = |register, width, value| service.write_device(channel + register, width, value);
        let mut text = &text[..text.len().min(MAX_TEXT)];
        write(DATA_WITH_TIMESTAMP, Width::Dword, TEXT_HEADER);
        write(DATA, Width::Word, text.len() as u64);
        for width in [Width::Qword, Width::Dword, Width::Word, Width::Byte] {
            while let Some(piece) = text.split_off(..width.bytes()) {
                let value = piece.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte));
                write(DATA, width, value);
            }
        }
        write(END_OF_MESSAGE, Width::Byte, 0);
    }
}

/// The address of a CPU's channel, if the Service VM has a device's registers there.
fn channel(service: &AddressSpace, base: u64, cpu: usize) -> Option<GuestPhys> {
    let address = GuestPhys::new(base.checked_add(cpu as u64 * CPU_STRIDE)?);
    (base != 0 && base.is_multiple_of(CPU_STRIDE) && service.has_device_at(address))
        .then_some(address)
}
