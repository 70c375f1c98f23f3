//! The DMA domain of one VM, which mirrors its RAM from the moment that it first has a device.

use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

use super::inventory::Inventory;
use super::physical::Physical;
use super::refusal::Subject;
use super::{Attachment, Domain, Iommu};
use crate::arch::{OutOfFrames, Rights};

/// Has only the memory that firmware reserved, for the devices that it still uses.
const FIRMWARE: Domain = 1;
const EVERYTHING: Range<u64> = 0..1 << 48;

impl Attachment {
    fn domain(&self) -> Domain {
        FIRMWARE + 1 + self.vm as Domain
    }

    /// Lets a function reach this VM's RAM, and nothing else.
    pub(super) fn attach_dma(&self, function: &Physical) -> Result<(), OutOfFrames> {
        let Some(iommu) = self.inventory.iommu_over(function) else {
            return Ok(());
        };
        if !self.mirrored.swap(true, SeqCst) {
            self.mirror(EVERYTHING).inspect_err(|_| self.clear_dma())?;
        }
        if Some(self.vm) == self.inventory.service {
            map_reserved(self.inventory, iommu, self.domain(), function)?;
        }
        attach(iommu, function, Some(self.domain()))
    }

    /// Blocks a function's DMA.
    pub(super) fn detach_dma(&self, function: &Physical) {
        if let Some(iommu) = self.inventory.iommu_over(function) {
            // Attaching to no domain takes no frames.
            attach(iommu, function, None).ok();
        }
    }

    /// The VM's RAM has changed in this range. No device reaches the old pages once this returns.
    pub fn ram_changed(&self, range: Range<u64>) {
        if let Err(error) = self.mirror(range) {
            self.complain(Subject::Dma, error);
        }
    }

    /// Makes a range of the domain agree with the VM's RAM. On failure it has less, never more.
    fn mirror(&self, range: Range<u64>) -> Result<(), OutOfFrames> {
        let (true, Ok(iommu)) = (self.mirrored.load(SeqCst), &self.inventory.iommu) else {
            return Ok(());
        };
        let mut result = Ok(());
        iommu.unmap(self.domain(), range.clone());
        self.contact.with(|guest| {
            guest.for_each_ram(range, &mut |start, size, mapping| {
                let range = start.as_u64()..start.as_u64() + size as u64;
                let target = mapping.target.as_usize() as u64;
                let writable = mapping.rights.contains(Rights::WRITE);
                result = result.and(iommu.map(self.domain(), range, target, writable));
            });
        });
        iommu.commit(self.domain());
        result
    }

    /// Empties the domain.
    pub(super) fn clear_dma(&self) {
        if let (true, Ok(iommu)) = (self.mirrored.swap(false, SeqCst), &self.inventory.iommu) {
            iommu.unmap(self.domain(), EVERYTHING);
            iommu.commit(self.domain());
        }
    }
}

/// Turns translation on without cutting off what firmware has left running, such as the display.
pub fn enable(inventory: &Inventory) -> Result<(), OutOfFrames> {
    let Ok(iommu) = inventory.iommu else {
        return Ok(());
    };
    for function in &inventory.functions {
        if iommu.covers(function.address) && map_reserved(inventory, iommu, FIRMWARE, function)? {
            attach(iommu, function, Some(FIRMWARE))?;
        }
    }
    iommu.enable();
    Ok(())
}

/// Maps the memory that firmware uses through a function, and tells whether there is any.
fn map_reserved(
    inventory: &Inventory,
    iommu: &dyn Iommu,
    domain: Domain,
    function: &Physical,
) -> Result<bool, OutOfFrames> {
    let mut reserved = iommu.reserved_memory(function.address);
    // Firmware that reserves what it also calls free RAM would open some VM's memory to the device.
    reserved.retain(|range| !inventory.is_ram(range));
    for range in &reserved {
        iommu.map(domain, range.clone(), range.start, true)?;
        iommu.commit(domain);
    }
    Ok(!reserved.is_empty())
}

fn attach(
    iommu: &dyn Iommu,
    function: &Physical,
    domain: Option<Domain>,
) -> Result<(), OutOfFrames> {
    let mut requesters = function.wiring.aliases.iter().chain([&function.address]);
    requesters.try_for_each(|&requester| iommu.attach(function.address, requester, domain))
}
