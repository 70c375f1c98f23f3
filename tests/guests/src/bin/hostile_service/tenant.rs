//! The post-launched VM "tenant", and where this VM keeps what it needs for that.

use bulkhead_abi::{
    Errno, Id, MemoryRegion, RegionAttributes, RegionBatch, RegionOperation, VcpuRegs, VmCreation,
    pad_text,
};
use bulkhead_guests::cpu::{hypercall, poke};

pub const PAGE_SIZE: u64 = 4096;
pub const MIB: u64 = 1 << 20;

const REQUEST_PAGE: u64 = 4 * MIB;
const CODE_PAGE: u64 = REQUEST_PAGE + PAGE_SIZE;
/// A MiB for a batch that is too large for the stack.
pub const LARGE_BATCH: u64 = 5 * MIB;
/// From here on, all RAM is there to be lent.
pub const SPARE_RAM: u64 = 8 * MIB;

/// Above every other loan.
const CODE_ADDRESS: u64 = 128 * MIB;
/// `jmp $`
const SPIN: [u8; 2] = [0xeb, 0xfe];

pub fn failure(error: Errno) -> i64 {
    error.to_register() as i64
}

pub fn address<T: ?Sized>(value: &mut T) -> u64 {
    (&raw mut *value).expose_provenance() as u64
}

pub fn loan(target_gpa: u64, service_gpa: u64, length: u64) -> MemoryRegion {
    MemoryRegion {
        operation: RegionOperation::Add as u32,
        attributes: (RegionAttributes::ALL_RIGHTS | RegionAttributes::WRITE_BACK).bits(),
        target_gpa,
        service_gpa,
        length,
    }
}

pub fn create(name: &str) -> Result<u16, i64> {
    let mut creation = VmCreation { identity: pad_text(name).unwrap(), ..VmCreation::default() };
    match hypercall(Id::CreateVm as u64, address(&mut creation), 0) {
        0 => Ok(creation.vm_id),
        error => Err(error),
    }
}

/// Dropping this destroys the VM.
pub struct Tenant(u16);

impl Tenant {
    pub fn create() -> Self {
        Self(create("tenant").expect("the scenario has that VM"))
    }

    #[track_caller]
    pub fn call(&self, id: Id, parameter: u64) {
        assert_eq!(hypercall(id as u64, self.0.into(), parameter), 0, "{id:?}");
    }

    /// Gives the result of a batch of `count` regions at the address `regions`.
    pub fn try_regions(&self, regions: u64, count: usize) -> i64 {
        let mut batch =
            RegionBatch { vm_id: self.0, count: count as u32, regions, ..RegionBatch::default() };
        hypercall(Id::SetMemoryRegions as u64, address(&mut batch), 0)
    }

    #[track_caller]
    pub fn set_regions(&self, regions: &mut [MemoryRegion]) {
        assert_eq!(self.try_regions(address(regions), regions.len()), 0);
    }

    /// Has it spin with interrupts off.
    pub fn start(&self) {
        poke(CODE_PAGE, SPIN);
        self.set_regions(&mut [loan(CODE_ADDRESS, CODE_PAGE, PAGE_SIZE)]);
        self.call(Id::SetIoRequestPage, address(&mut { REQUEST_PAGE }));
        // Flat 32-bit protected mode.
        let mut registers = VcpuRegs {
            rip: CODE_ADDRESS,
            cr0: 0x31,
            cs_access_rights: 0xc09b,
            cs_limit: u32::MAX,
            cs: 0x10,
            ..VcpuRegs::default()
        };
        [registers.ss, registers.ds, registers.es] = [0x18; 3];
        self.call(Id::SetVcpuRegs, address(&mut registers));
        self.call(Id::StartVm, 0);
    }
}

impl Drop for Tenant {
    fn drop(&mut self) {
        self.call(Id::DestroyVm, 0);
    }
}
