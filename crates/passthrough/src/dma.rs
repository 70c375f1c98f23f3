//! Puts functions in DMA domains. A VM's domain follows its address space by itself.

use alloc::vec::Vec;

use bulkhead_hal::{DmaRoot, DomainId, Iommu, OutOfFrames, Rmrr};
use bulkhead_mm::{DmaDomain, FirmwareDomain};
use bulkhead_types::task::yield_now;

use crate::inventory::Inventory;
use crate::physical::Physical;

/// The VMs' domains follow this one, in the order of the scenario.
const FIRMWARE: DomainId = 1;

/// Lets a function reach the RAM of `vm`, and nothing else. Only the Service VM gets RMRRs too.
pub async fn attach(
    inventory: &Inventory,
    function: &Physical,
    vm: usize,
) -> Result<(), OutOfFrames> {
    let (Some(iommu), Some(memory)) =
        (inventory.iommu_over(function), inventory.handles[vm].memory())
    else {
        detach(inventory, function);
        return Ok(());
    };
    let domain = domain_of(iommu, vm);
    memory.build_dma_table(domain).await?;
    if Some(vm) == inventory.service {
        for rmrr in rmrrs(inventory, iommu, function) {
            memory.map_rmrr(&rmrr)?;
            yield_now().await;
        }
    }
    attach_requesters(function, domain, || memory.dma_root().ok_or(OutOfFrames))
}

/// Builds the table that [`attach`] will need, which is what takes long and what can fail.
pub async fn prepare(
    inventory: &Inventory,
    function: &Physical,
    vm: usize,
) -> Result<(), OutOfFrames> {
    match (inventory.iommu_over(function), inventory.handles[vm].memory()) {
        (Some(iommu), Some(memory)) => memory.build_dma_table(domain_of(iommu, vm)).await,
        _ => Ok(()),
    }
}

fn domain_of(iommu: &'static dyn Iommu, vm: usize) -> DmaDomain {
    DmaDomain { iommu, id: FIRMWARE + 1 + vm as DomainId }
}

/// Blocks a function's DMA.
pub fn detach(inventory: &Inventory, function: &Physical) {
    if let Some(iommu) = inventory.iommu_over(function) {
        function.requesters().for_each(|requester| iommu.detach(function.address.0, requester.0));
    }
}

/// Turns translation on without cutting off what firmware has left running, such as the display.
pub fn enable(inventory: &Inventory) -> Result<(), OutOfFrames> {
    let Ok(iommu) = inventory.iommu else {
        return Ok(());
    };
    let domain = DmaDomain { iommu, id: FIRMWARE };
    let firmware = FirmwareDomain::new(inventory.memory, domain)?;
    for function in inventory.functions.iter().filter(|it| iommu.covers(it.address.0)) {
        let rmrrs = rmrrs(inventory, iommu, function);
        rmrrs.iter().try_for_each(|rmrr| firmware.map_rmrr(rmrr))?;
        if !rmrrs.is_empty() {
            attach_requesters(function, domain, || Ok(firmware.root()))?;
        }
    }
    iommu.enable();
    Ok(())
}

fn rmrrs(inventory: &Inventory, iommu: &dyn Iommu, function: &Physical) -> Vec<Rmrr> {
    let ranges = iommu.rmrrs(function.address.0).into_iter();
    ranges.filter_map(|range| inventory.hardware.open_rmrr(range)).collect()
}

fn attach_requesters(
    function: &Physical,
    DmaDomain { iommu, id }: DmaDomain,
    root: impl Fn() -> Result<DmaRoot, OutOfFrames>,
) -> Result<(), OutOfFrames> {
    function
        .requesters()
        .try_for_each(|requester| iommu.attach(function.address.0, requester.0, id, root()?))
}
