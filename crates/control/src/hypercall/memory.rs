//! The memory that the Service VM lends to a post-launched VM. It can lend only its own RAM.

use alloc::boxed::Box;

use bulkhead_abi::{
    Errno, MemoryRegion, RegionAttributes, RegionBatch, RegionOperation, Translation,
    WriteProtection,
};
use bulkhead_hal::Permissions;
use bulkhead_mm::{LoanChange, World, whole_pages};
use bulkhead_types::{GuestPhys, PAGE_SIZE, ensure};
use bulkhead_vmm::{guest_tlb::GuestTlb, vm::State};

use super::call::{Call, Failure, Outcome};
use crate::management::Management;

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
fn read_change(ram: &GuestTlb, batch: &RegionBatch, index: usize) -> Result<LoanChange, Errno> {
    let address = batch.regions.checked_add((index * size_of::<MemoryRegion>()) as u64);
    let region: MemoryRegion = ram.copy_from_guest(GuestPhys::new(address.ok_or(Errno::Fault)?))?;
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

pub fn set_regions(call: &mut Call, management: &'static Management) -> Outcome {
    let (vm, lender) = (call.target()?.clone(), call.caller.vm().clone());
    let batch = call.copy_from_guest::<RegionBatch>(call.address(0))?;
    ensure(batch.count != 0 && !vm.is_protected(), Errno::NotPermitted)?;
    ensure(batch.count <= MAX_REGIONS, Errno::Invalid)?;
    // The VM may be sealing its secure world.
    let guard = management.lock_of(&vm).try_lock().ok_or(Failure::Again)?;
    call.answer_later(async move {
        let (_guard, ram) = (guard, Box::new(lender.ram()));
        let read = |index| read_change(&ram, &batch, index);
        Ok(vm.memory.change_loans(&lender.memory, batch.count as usize, read).await?)
    })
}

pub fn write_protect(call: &mut Call, management: &'static Management) -> Outcome {
    let vm = call.target()?.clone();
    let request = call.copy_from_guest::<WriteProtection>(call.address(1))?;
    let guard = management.lock_of(&vm).try_lock().ok_or(Failure::Again)?;
    call.answer_later(async move {
        let _guard = guard;
        Ok(vm.memory.set_writable(GuestPhys::new(request.gpa), request.protect == 0).await?)
    })
}

pub fn translate(call: &Call) -> Outcome {
    let gpa = call.copy_from_guest::<Translation>(call.address(1))?.gpa;
    let mapping = call.target()?.memory.lookup(World::Normal, GuestPhys::new(gpa));
    let hpa = mapping.ok_or(Errno::NotPermitted)?.target.as_u64();
    call.copy_to_guest(call.address(1), &Translation { gpa, hpa })
}
