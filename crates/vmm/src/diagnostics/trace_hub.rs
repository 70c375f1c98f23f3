//! The log on Intel's Trace Hub (NPK), whose channels are registers that the Service VM locates.
//!
//! The hypervisor writes there only what the Service VM could write itself: the address is checked
//! to be its own device memory when it is given, and again for each message.

use bulkhead_abi::trace::{NpkCommand, NpkResult, NpkSetup};
use bulkhead_devices::{Space, Width};

use crate::{
    Vmm,
    arch::{Caching, Rights},
    passthrough::Hardware,
};

/// Each CPU has four channels of 64 bytes. Messages never nest, so only the first is used.
const CPU_STRIDE: u64 = 4 * 64;
/// A channel's registers.
const DATA: u64 = 0;
const DATA_WITH_TIMESTAMP: u64 = 16;
const END_OF_MESSAGE: u64 = 48;
const TEXT_HEADER: u64 = 0x0100_0242;
const MAX_TEXT: usize = 1024;

pub struct TraceHub {
    hardware: &'static dyn Hardware,
    /// In the Service VM's address space, or 0.
    base: u64,
    enabled: bool,
}

impl TraceHub {
    pub fn new(hardware: &'static dyn Hardware) -> Self {
        Self { hardware, base: 0, enabled: false }
    }

    pub(super) fn release(&mut self) {
        *self = Self::new(self.hardware);
    }

    pub fn base(&self) -> u64 {
        self.base
    }

    /// Carries a command out, but for the log level. One that fails changes nothing.
    pub fn command(&mut self, vmm: &Vmm, setup: &NpkSetup) -> NpkResult {
        let base = if setup.mmio_base == 0 { self.base } else { setup.mmio_base };
        let is_owned = (0..vmm.cpus.len()).all(|cpu| self.channel(vmm, base, cpu).is_some());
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

    pub(super) fn send(&self, vmm: &Vmm, cpu: usize, text: &[u8]) {
        let channel = self.enabled.then(|| self.channel(vmm, self.base, cpu));
        let Some(Some(channel)) = channel else { return };
        let write = |register, width, value| {
            self.hardware.write(Space::Mmio, channel + register, width, value)
        };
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

    /// The host's address of a CPU's channel, if the Service VM has device memory there.
    fn channel(&self, vmm: &Vmm, base: u64, cpu: usize) -> Option<u64> {
        let address = base.checked_add(cpu as u64 * CPU_STRIDE)?;
        let mapping = vmm.service_vm()?.memory.lookup(address.into())?;
        let target = mapping.target.as_usize() as u64;
        let is_device =
            mapping.caching == Caching::Uncached && vmm.host.guest_page(mapping.target).is_none();
        let is_usable =
            base != 0 && base.is_multiple_of(CPU_STRIDE) && mapping.rights.contains(Rights::WRITE);
        (is_device && is_usable && self.hardware.open(target..target + CPU_STRIDE))
            .then_some(target)
    }
}
