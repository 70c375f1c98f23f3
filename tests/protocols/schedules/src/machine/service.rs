//! What the guests' software would do: the device model's hypercalls, and the start of a second vCPU.

use bulkhead_abi::{Id, MemoryRegion, RegionBatch, VcpuRegs, VmCreation, pad_text};
use bulkhead_types::GuestPhys;
use bulkhead_types::apic::{ICR, SOFTWARE_ENABLED, SVR};
use zerocopy::{Immutable, IntoBytes};

use super::{CODE, GUEST, Instruction, Machine, SERVICE};

/// Addresses in the Service VM, which are the host's too. `LENT` is the other VM's address 0.
const ARGUMENT: u64 = 0x20_0000;
const REGION: u64 = 0x20_0800;
const IOREQS: u64 = 0x20_1000;
pub const LENT: u64 = 0x21_0000;

const VM_ID: u16 = 1;

pub const SIPI_ADDRESS: u64 = 0x3000;
/// Values of the ICR's low half.
pub const NMI: u64 = 0x4400;
pub const INIT: u64 = 0x4500;
pub const SIPI: u64 = 0x4600 | SIPI_ADDRESS >> 12;

impl Machine {
    /// Writes to the Service VM's RAM, and gives the address.
    pub fn store(&self, address: u64, value: &(impl IntoBytes + Immutable)) -> u64 {
        let ram = self.vmm.vms.service().unwrap().ram();
        ram.write(GuestPhys::new(address), value.as_bytes()).unwrap();
        address
    }

    fn succeed(&self, id: Id, first: u64, second: u64) {
        let call = Instruction::hypercall(id, first, second);
        assert_eq!(self.execute(self.vcpu(SERVICE, 0), call), 0, "{id:?}");
    }

    /// Makes a hypercall that only names the VM, and returns when it has succeeded.
    pub fn call(&self, id: Id) {
        self.succeed(id, VM_ID.into(), 0);
    }

    pub(super) fn create_vm(&self) {
        let request = VmCreation { identity: pad_text("guest").unwrap(), ..Default::default() };
        self.succeed(Id::CreateVm, self.store(ARGUMENT, &request), 0);
        for vcpu in self.vm().vcpus.iter() {
            self.guest(self.vcpu(GUEST, vcpu.index), |guest| guest.vcpu = Some(vcpu.clone()));
        }
        let (service_gpa, length) = (LENT, 0x1_0000);
        self.change(MemoryRegion { attributes: 0x47, service_gpa, length, ..Default::default() });
        self.succeed(Id::SetIoRequestPage, VM_ID.into(), self.store(ARGUMENT, &IOREQS));
        self.set_registers();
    }

    pub fn set_registers(&self) {
        let (rip, cr0, cs_access_rights, cs_limit) = (CODE, 0x30, 0x9b, 0xffff);
        let registers = VcpuRegs { rip, cr0, cs_access_rights, cs_limit, ..Default::default() };
        self.succeed(Id::SetVcpuRegs, VM_ID.into(), self.store(ARGUMENT, &registers));
    }

    pub fn revoke(&self, page: u64) {
        let (operation, length) = (2, 0x1000);
        self.change(MemoryRegion { operation, target_gpa: page, length, ..Default::default() });
    }

    fn change(&self, region: MemoryRegion) {
        let regions = self.store(REGION, &region);
        let batch = RegionBatch { vm_id: VM_ID, count: 1, regions, ..Default::default() };
        self.succeed(Id::SetMemoryRegions, self.store(ARGUMENT, &batch), 0);
    }

    /// An IPI to the APIC ID of one of the post-launched VM's vCPUs.
    pub fn ipi(&self, to: usize, command: u64) -> Instruction {
        Instruction::write_apic(ICR, u64::from(self.vm().vcpus[to].apic_id) << 32 | command)
    }

    /// Gives the first vCPU the instructions that start the second.
    pub fn queue_smp_boot(&self) {
        let program = [Instruction::enable_x2apic(), self.ipi(1, INIT), self.ipi(1, SIPI)];
        self.queue(self.vcpu(GUEST, 0), program);
    }

    /// Starts the VM, and returns when both vCPUs run and take interrupts.
    pub fn start_both_vcpus(&self) {
        self.queue_smp_boot();
        self.call(Id::StartVm);
        self.execute(self.vcpu(GUEST, 1), Instruction::enable_x2apic());
        for index in 0..2 {
            let enable = Instruction::write_apic(SVR, SOFTWARE_ENABLED.into());
            self.execute(self.vcpu(GUEST, index), enable);
        }
    }
}
