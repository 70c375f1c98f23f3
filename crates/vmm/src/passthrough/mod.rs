//! Gives VMs parts of the real board, and links them to each other.
//!
//! A function, a range or a line belongs to one VM at a time. No register that a guest writes
//! decides where hardware decodes or where it sends an interrupt, and with an IOMMU a device reaches
//! only its VM's RAM. What cannot be kept apart is refused, with the reason.
//!
//! [`Passthrough`] is the whole; each VM works through its own [`Attachment`].

mod attachment;
mod dma;
mod function;
mod furnish;
mod guest;
mod handover;
mod hardware;
mod holdings;
mod inventory;
mod layout;
mod links;
mod physical;
mod refusal;
mod report;
mod reset;
mod routes;
mod scan;
mod source;
mod vectors;

use alloc::{boxed::Box, sync::Arc, vec::Vec};

pub use attachment::Attachment;
use bulkhead_scenario::Scenario;
pub use bulkhead_types::pci::bridge;
pub use guest::{Destination, Guest};
pub use handover::Handover;
pub use hardware::{Aim, DEVICE_VECTORS, Domain, Fault, FaultKind, Hardware, Iommu, Line, Origin};
use inventory::Inventory;
use links::Links;
pub use refusal::{Reason, Refusal, Subject};
use reset::Reset;

use crate::host::Host;

pub struct Passthrough {
    inventory: &'static Inventory,
    /// One for each VM of the scenario.
    attachments: Vec<Arc<Attachment>>,
}

impl Passthrough {
    /// Divides the board as a valid scenario says, or gives every reason why that cannot be done.
    /// Shared memory is claimed here, so the Service VM's RAM is claimed afterwards.
    pub fn start(
        scenario: &'static Scenario,
        host: &'static dyn Host,
        hardware: &'static dyn Hardware,
    ) -> Result<Self, Vec<Refusal>> {
        let inventory = &*Box::leak(Box::new(Inventory::take(scenario, host, hardware)));
        let mut refusals = Vec::new();
        let links = &*Box::leak(Box::new(Links::new(inventory, &mut refusals)));
        let attach = |vm| Arc::new(Attachment::new(vm, inventory, links, &mut refusals));
        let attachments: Vec<_> = (0..scenario.vms.len()).map(attach).collect();
        if let Err(error) = dma::enable(inventory) {
            refusals.extend((attachments.first()).map(|first| first.refusal(Subject::Dma, error)));
        }
        if !refusals.is_empty() {
            return Err(refusals);
        }
        let leaves_firmware = |owner: usize| Some(owner) != inventory.service;
        let given = inventory.functions.iter().filter(|f| f.owner().is_some_and(leaves_firmware));
        Reset::begin(given).finish(hardware);
        inventory.warn();
        Ok(Self { inventory, attachments })
    }

    /// # Panics
    /// If the scenario has no VM with this index.
    pub fn attachment(&self, vm: usize) -> Arc<Attachment> {
        self.attachments[vm].clone()
    }

    /// The way to move devices to and from a VM, if it is a post-launched one.
    pub fn handover(&self, vm: usize) -> Option<Handover<'_>> {
        let target = self.attachments.get(vm)?;
        let service = &self.attachments[self.inventory.service?];
        (!target.config().starts_at_boot()).then_some(Handover { service, target })
    }

    /// Takes everything from a post-launched VM that is being destroyed. No device reaches its
    /// memory once this returns.
    pub fn release(&self, vm: usize) {
        if let Some(handover) = self.handover(vm) {
            handover.target.stop();
            handover.release();
        }
    }

    /// A device has raised a host vector on this CPU.
    pub fn interrupt(&self, vector: u8) {
        let cpu = self.inventory.host.current_cpu();
        if let Some((vm, source)) = self.inventory.vectors.user(cpu, vector) {
            self.attachments[vm].routes.arrived(source);
        }
    }

    pub fn needs_polling(&self) -> bool {
        self.inventory.iommu.is_ok()
    }

    /// Logs what the IOMMU has blocked.
    pub fn poll(&self) {
        /// A device can fault for ever, and must not hold this CPU.
        const MOST_AT_ONCE: usize = 16;
        let faults = core::iter::from_fn(|| self.inventory.iommu.as_ref().ok()?.next_fault());
        faults.take(MOST_AT_ONCE).for_each(|f| self.report(f));
    }
}
