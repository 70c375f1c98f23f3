//! The memory that the Service VM lends to a post-launched VM. It can lend only its own RAM.

use bulkhead_abi::{
    Errno, MemoryRegion, RegionAttributes, RegionBatch, RegionOperation, Translation,
    WriteProtection,
};
use bulkhead_hal::Permissions;
use bulkhead_mm::{LoanChange, World, whole_pages};
use bulkhead_types::{GuestPhys, PAGE_SIZE, ensure};
use bulkhead_vmm::vm::State;

use super::call::{Call, Outcome};

/// As many as Linux can allocate in one piece.
const MAX_REGIONS: u32 = 1 << 17;

pub fn set_ioreq_page(call: &Call) -> Outcome {
    let (vm, address) = (call.target()?, GuestPhys::new(call.copy_from_guest(call.address(1))?));
    ensure(vm.state() == State::Created, Errno::NotPermitted)?;
    let memory = &call.caller.vm().memory;
    ensure(!memory.has_mmio_in(whole_pages(address, PAGE_SIZE)?), Errno::Invalid)?;
    let page = memory.page(World::Normal, address, Permissions::WRITE).ok_or(Errno::Invalid)?;
    vm.ioreqs.set(Some(page));
    Ok(())
}

/// Reads one entry of a batch.
fn read_change(call: &Call, batch: &RegionBatch, index: u32) -> Result<LoanChange, Errno> {
    let address = batch.regions.checked_add(u64::from(index) * size_of::<MemoryRegion>() as u64);
    let region: MemoryRegion =
        call.copy_from_guest(GuestPhys::new(address.ok_or(Errno::Fault)?))?;
    let (start, size) = (GuestPhys::new(region.target_gpa), region.length as usize);
    if RegionOperation::try_from(region.operation)? == RegionOperation::Delete {
        return Ok(LoanChange::Revoke { start, size });
    }
    // The two sets of flags agree in their low bits.
    let permissions = Permissions::from_bits_truncate(
        (region.attributes & RegionAttributes::ALL_RIGHTS.bits()) as u8,
    );
    Ok(LoanChange::Lend { start, size, source: GuestPhys::new(region.service_gpa), permissions })
}

pub fn set_regions(call: &Call) -> Outcome {
    let (vm, batch) = (call.target()?, call.copy_from_guest::<RegionBatch>(call.address(0))?);
    ensure(batch.count != 0 && !vm.is_protected(), Errno::NotPermitted)?;
    ensure(batch.count <= MAX_REGIONS, Errno::Invalid)?;
    vm.memory.change_loans(&call.caller.vm().memory, |loans| {
        // The first pass keeps a bad batch from changing anything. The second checks again, because
        // the caller's other vCPUs may have rewritten the batch.
        for index in 0..batch.count {
            loans.check(read_change(call, &batch, index)?)?;
        }
        for index in 0..batch.count {
            loans.apply(read_change(call, &batch, index)?)?;
        }
        Ok(())
    })
}

pub fn write_protect(call: &Call) -> Outcome {
    let (vm, request) = (call.target()?, call.copy_from_guest::<WriteProtection>(call.address(1))?);
    let (page, writable) = (GuestPhys::new(request.gpa), request.protect == 0);
    Ok(vm
        .memory
        .change_loans(&call.caller.vm().memory, |loans| loans.set_writable(page, writable))?)
}

pub fn translate(call: &Call) -> Outcome {
    let gpa = call.copy_from_guest::<Translation>(call.address(1))?.gpa;
    let mapping = call.target()?.memory.lookup(World::Normal, GuestPhys::new(gpa));
    let hpa = mapping.ok_or(Errno::NotPermitted)?.target.as_u64();
    call.copy_to_guest(call.address(1), &Translation { gpa, hpa })
}
