//! The memory that the Service VM lends to a post-launched VM. It can lend only its own RAM.

use bulkhead_abi::{
    Errno, MemoryRegion, RegionAttributes, RegionBatch, RegionOperation, Translation,
    WriteProtection,
};

use super::{Call, ensure};
use crate::{
    address::{GuestPhys, PAGE_SIZE},
    arch::{Mapping, Rights},
    memory::{MapError, whole_pages},
    vcpu::Vcpu,
    vm::{State, Vm},
};

/// As many as Linux can allocate in one piece.
const MAX_REGIONS: u32 = 1 << 17;

impl From<MapError> for Errno {
    fn from(error: MapError) -> Self {
        match error {
            MapError::BadRange { .. } | MapError::Occupied { .. } => Self::Invalid,
            MapError::OutOfFrames(_) => Self::NoMemory,
        }
    }
}

pub fn set_request_page(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    let (vm, address) = (call.target()?, vcpu.fetch::<u64>(call.parameters[1])?);
    ensure(vm.state() == State::Created, Errno::NotPermitted)?;
    let (memory, start) = (&vcpu.vm.memory, whole_pages(address.into(), PAGE_SIZE)?.start);
    ensure(!memory.has_device_in(start, PAGE_SIZE), Errno::Invalid)?;
    let page = memory.page(vcpu.host, address, Rights::WRITE).ok_or(Errno::Invalid)?;
    vm.set_request_page(Some(page));
    Ok(())
}

/// One entry of a batch, checked.
struct Change {
    start: GuestPhys,
    size: usize,
    /// Where in the Service VM it comes from, and with what rights. Nothing, to unmap it.
    source: Option<(GuestPhys, Rights)>,
}

impl Change {
    fn check(region: MemoryRegion, lender: &Vm, vm: &Vm) -> Result<Self, Errno> {
        let (start, size) = (GuestPhys::from(region.target_gpa), region.length as usize);
        let range = whole_pages(start, size)?;
        ensure(!vm.memory.has_device_in(start, size), Errno::Invalid)?;
        if RegionOperation::try_from(region.operation)? == RegionOperation::Delete {
            ensure(vm.memory.covers(start..range.end), Errno::Invalid)?;
            return Ok(Self { start, size, source: None });
        }
        let source = whole_pages(region.service_gpa.into(), size)?;
        // The two sets of flags agree in their low bits.
        let rights = region.attributes & RegionAttributes::ALL_RIGHTS.bits();
        let rights = Rights::from_bits_truncate(rights as u8);
        // A device's pages may later go to another VM, and the loan would outlast that.
        let is_ram = !lender.memory.has_device_in(source.start, size)
            && lender.memory.covers(source.start..source.end);
        ensure(is_ram && rights.contains(Rights::READ), Errno::Invalid)?;
        Ok(Self { start, size, source: Some((source.start, rights)) })
    }

    /// A page keeps the memory type that it has in the Service VM, since two would corrupt it.
    fn apply(self, lender: &Vm, vm: &Vm) -> Result<(), MapError> {
        let result = match self.source {
            None => vm.memory.set_pages(self.start, self.size, None),
            Some((source, rights)) => lender.memory.runs(source..source + self.size).try_for_each(
                |(address, size, lent)| {
                    let mapping = Mapping { rights: rights & lent.rights, ..lent };
                    vm.memory.set_pages(self.start + (address - source), size, Some(mapping))
                },
            ),
        };
        vm.io.ram_changed(self.start.as_u64()..(self.start + self.size).as_u64());
        result
    }
}

pub fn set_regions(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    let (vm, batch) = (call.target()?, vcpu.fetch::<RegionBatch>(call.parameters[0])?);
    ensure(batch.count != 0 && !vm.is_protected(), Errno::NotPermitted)?;
    ensure(batch.count <= MAX_REGIONS, Errno::Invalid)?;
    let mut changes = (0..u64::from(batch.count)).map(|index| {
        let address = batch.regions.checked_add(index * size_of::<MemoryRegion>() as u64);
        Change::check(vcpu.fetch(address.ok_or(Errno::Fault)?)?, &vcpu.vm, vm)
    });
    // The first pass keeps a bad batch from changing anything. The second checks again, because
    // the caller's other vCPUs may have rewritten the batch.
    changes.clone().try_for_each(|change| change.map(drop))?;
    let result = changes.try_for_each(|change| Ok(change?.apply(&vcpu.vm, vm)?));
    vm.flush_tlbs();
    vm.await_flush();
    result
}

pub fn write_protect(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    let (vm, request) = (call.target()?, vcpu.fetch::<WriteProtection>(call.parameters[1])?);
    let page = whole_pages(request.gpa.into(), PAGE_SIZE)?.start;
    ensure(!vm.memory.has_device_in(page, PAGE_SIZE), Errno::Invalid)?;
    let mut mapping = vm.memory.lookup(page).ok_or(Errno::Invalid)?;
    mapping.rights.set(Rights::WRITE, request.protect == 0);
    vm.memory.set_pages(page, PAGE_SIZE, Some(mapping))?;
    vm.io.ram_changed(request.gpa..request.gpa + PAGE_SIZE as u64);
    vm.flush_tlbs();
    vm.await_flush();
    Ok(())
}

pub fn translate(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    let gpa = vcpu.fetch::<Translation>(call.parameters[1])?.gpa;
    let mapping = call.target()?.memory.lookup(gpa.into()).ok_or(Errno::NotPermitted)?;
    vcpu.store(call.parameters[1], &Translation { gpa, hpa: mapping.target.as_usize() as u64 })
}
