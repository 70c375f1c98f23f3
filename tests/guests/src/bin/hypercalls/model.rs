//! The least of a device model: it launches the child, and answers its requests one by one.

use bulkhead_abi::io::{Direction, IoKind, IoRequest, IoState};
use bulkhead_abi::{
    DEFAULT_UPCALL_VECTOR, Errno, GuestFlags, Id, MemoryRegion, RegionAttributes, RegionBatch,
    RegionOperation, VcpuRegs, VmCreation, pad_text,
};
use bulkhead_guests::cpu::{self, hypercall, peek, poke};
use bulkhead_guests::{apic, boot, check_eq, interrupts, time};

use crate::child::{COMMAND_PORT, Command, REGISTER};

/// An address that no VM has. Its low bits name no VM either.
pub const NOWHERE: u64 = 0x7000_0000_0000 | 0xf0f0_f0f0;
pub const PAGE_SIZE: u64 = 4096;
/// Where the Service VM has the child's RAM, its request page, and pages to spare.
pub const RAM: u64 = 0x180_0000;
pub const RAM_SIZE: u64 = 0x40_0000;
pub const REQUEST_PAGE: u64 = RAM - PAGE_SIZE;
pub const SPARE: u64 = RAM + RAM_SIZE;
/// The physical CPUs of the VM "child": the Service VM's busy one, and its idle one.
pub const SAME_CPU: u64 = 0b01;
pub const OTHER_CPU: u64 = 0b10;

pub fn call(id: Id, first: u64, second: u64) -> i64 {
    hypercall(id as u64, first, second)
}

pub fn failure(error: Errno) -> i64 {
    error.to_register() as i64
}

pub fn address<T: ?Sized>(value: &mut T) -> u64 {
    (&raw mut *value).expose_provenance() as u64
}

pub fn listen_for_upcalls() {
    apic::enable();
    interrupts::set_handler(DEFAULT_UPCALL_VECTOR, |_| apic::end_of_interrupt());
    cpu::enable_interrupts();
}

pub fn creation(name: &str, cpu_affinity: u64, flags: GuestFlags) -> VmCreation {
    VmCreation {
        identity: pad_text(name).unwrap(),
        flags: flags.bits(),
        cpu_affinity,
        ..VmCreation::default()
    }
}

pub fn region(target_gpa: u64, service_gpa: u64, length: u64) -> MemoryRegion {
    let attributes = (RegionAttributes::ALL_RIGHTS | RegionAttributes::WRITE_BACK).bits();
    MemoryRegion {
        operation: RegionOperation::Add as u32,
        attributes,
        target_gpa,
        service_gpa,
        length,
    }
}

/// Dropping this destroys the VM, in whatever state it is.
pub struct Launched {
    pub id: u16,
}

impl Launched {
    #[track_caller]
    pub fn create(mut creation: VmCreation) -> Self {
        assert_eq!(call(Id::CreateVm, address(&mut creation), 0), 0);
        Self { id: creation.vm_id }
    }

    pub fn start(flags: GuestFlags) -> Self {
        Self::create(creation("child", OTHER_CPU, flags | GuestFlags::HYPERVISOR_CONSOLE))
            .equipped()
            .booted()
    }

    pub fn equipped(self) -> Self {
        check_eq!(self.call_with(Id::SetIoRequestPage, &mut { REQUEST_PAGE }), 0);
        check_eq!(self.set_regions(&mut [region(0, RAM, RAM_SIZE)]), 0);
        self
    }

    /// Loads the module by the address fields of its Multiboot header, and starts it.
    pub fn booted(self) -> Self {
        const MAGIC: [u8; 4] = 0x1bad_b002_u32.to_le_bytes();
        let (_, file) = boot::modules().next().expect("a module");
        let header = 4 * file.as_chunks().0.iter().position(|word| *word == MAGIC).unwrap();
        let [_, _, _, header_at, start, data_end, end, entry] =
            peek::<[u32; 8]>(file[header..].as_ptr() as u64).map(u64::from);
        let data = &file[header - (header_at - start) as usize..][..(data_end - start) as usize];
        assert!(end <= RAM_SIZE);
        // SAFETY: nothing else of this guest lies in the child's RAM.
        let image = unsafe {
            core::slice::from_raw_parts_mut((RAM + start) as *mut u8, (end - start) as usize)
        };
        image.fill(0);
        image[..data.len()].copy_from_slice(data);

        // EBX points to zeros, which is Multiboot information that says nothing.
        let mut registers = VcpuRegs {
            rip: entry,
            cr0: 0x31,
            cs_access_rights: 0xc09b,
            cs_limit: u32::MAX,
            cs: 0x10,
            ..VcpuRegs::default()
        };
        registers.general[3] = PAGE_SIZE;
        [registers.ss, registers.ds, registers.es] = [0x18; 3];
        check_eq!(self.call_with(Id::SetVcpuRegs, &mut registers), 0);
        check_eq!(self.call(Id::StartVm, 0), 0);
        self
    }

    pub fn call(&self, id: Id, parameter: u64) -> i64 {
        call(id, self.id.into(), parameter)
    }

    pub fn call_with<T>(&self, id: Id, structure: &mut T) -> i64 {
        self.call(id, address(structure))
    }

    pub fn set_regions(&self, regions: &mut [MemoryRegion]) -> i64 {
        let mut batch = RegionBatch {
            vm_id: self.id,
            count: regions.len() as u32,
            regions: address(regions),
            ..RegionBatch::default()
        };
        call(Id::SetMemoryRegions, address(&mut batch), 0)
    }

    pub fn slot_state(&self, vcpu: u64) -> Result<IoState, Errno> {
        peek::<u32>(
            REQUEST_PAGE + vcpu * size_of::<IoRequest>() as u64 + IoRequest::STATE_OFFSET as u64,
        )
        .try_into()
    }

    #[track_caller]
    pub fn next_request(&self) -> IoRequest {
        assert!(time::eventually(|| self.slot_state(0) == Ok(IoState::Pending)), "no request came");
        peek(REQUEST_PAGE)
    }

    pub fn finish(&self, value: u64) {
        let polls = peek::<IoRequest>(REQUEST_PAGE).completion_polling == 1;
        poke(REQUEST_PAGE + IoRequest::VALUE_OFFSET as u64, value);
        poke(REQUEST_PAGE + IoRequest::STATE_OFFSET as u64, IoState::Complete as u32);
        if !polls {
            check_eq!(self.call(Id::NotifyRequestFinish, 0), 0);
        }
    }

    /// Checks what the next request is, and leaves it unanswered. Returns its value.
    #[track_caller]
    pub fn expect(&self, kind: IoKind, direction: Direction, address: u64, size: u64) -> u64 {
        let request = self.next_request();
        // Once the two are out of step, every later check would fail too.
        assert_eq!(
            (request.kind, request.direction, request.address, request.size),
            (kind as u32, direction as u32, address, size)
        );
        request.value
    }

    #[track_caller]
    pub fn order(&self, command: Command, argument: u64) {
        self.expect(IoKind::Port, Direction::Read, COMMAND_PORT.into(), 4);
        self.finish(command as u64);
        self.expect(IoKind::Mmio, Direction::Read, REGISTER, 8);
        self.finish(argument);
    }

    #[track_caller]
    pub fn result(&self) -> u64 {
        let result = self.expect(IoKind::Mmio, Direction::Write, REGISTER, 8);
        self.finish(0);
        result
    }

    #[track_caller]
    pub fn ask(&self, command: Command, argument: u64) -> u64 {
        self.order(command, argument);
        self.result()
    }

    #[track_caller]
    pub fn expect_power_off(&self) {
        check_eq!(self.expect(IoKind::Port, Direction::Write, 0x404, 2), 0x3400);
    }

    pub fn rebooted(self) -> Self {
        check_eq!([Id::PauseVm, Id::ResetVm].map(|id| self.call(id, 0)), [0; 2]);
        self.booted()
    }
}

impl Drop for Launched {
    fn drop(&mut self) {
        check_eq!(self.call(Id::DestroyVm, 0), 0);
    }
}
