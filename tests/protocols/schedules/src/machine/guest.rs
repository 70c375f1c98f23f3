//! The guest in one vCPU: the instructions that the test has given it, and what has happened to it.

use std::collections::VecDeque;
use std::sync::Arc;

use bulkhead_abi::Id;
use bulkhead_hal::{Event, Exit};
use bulkhead_mm::AddressSpace;
use bulkhead_types::apic::msr_of;
use bulkhead_types::{GuestPhys, cpu_state::gpr::*};
use bulkhead_vmm::vcpu_shared::{State, VcpuShared};

/// The VMs' places in the scenario.
pub const SERVICE: usize = 0;
pub const GUEST: usize = 1;

#[derive(Clone, Copy, Debug)]
pub struct Who {
    pub vm: usize,
    pub cpu: usize,
}

/// The exit that an instruction makes, and the registers that it has then.
#[derive(Clone)]
pub struct Instruction(pub Exit, pub Vec<(usize, u64)>);

impl Instruction {
    pub fn exit(exit: Exit) -> Self {
        Self(exit, Vec::new())
    }

    pub fn hypercall(id: Id, first: u64, second: u64) -> Self {
        Self(Exit::Hypercall, vec![(R8, id as u64), (RDI, first), (RSI, second)])
    }

    pub fn enable_x2apic() -> Self {
        const IA32_APIC_BASE: u32 = 0x1b;
        Self::wrmsr(IA32_APIC_BASE, 0xfee0_0c00)
    }

    pub fn write_apic(register: u16, value: u64) -> Self {
        Self::wrmsr(msr_of(register), value)
    }

    fn wrmsr(msr: u32, value: u64) -> Self {
        Self(
            Exit::MsrWrite,
            vec![(RCX, msr.into()), (RAX, value & 0xffff_ffff), (RDX, value >> 32)],
        )
    }
}

#[derive(Default)]
pub struct Guest {
    /// The first is under way. With none, the guest runs until its CPU is interrupted.
    pub program: VecDeque<Instruction>,
    /// RAX after the latest instruction.
    pub result: u64,
    pub delivered: Vec<Event>,
    /// The address at which it began, after each reset or INIT.
    pub starts: Vec<u64>,
    pub is_running: bool,
    pub must_not_run: bool,
    /// Only in the post-launched VM.
    pub vcpu: Option<Arc<VcpuShared>>,
    /// A page that it touches after every entry.
    pub page: Option<(Arc<AddressSpace>, GuestPhys)>,
    /// The hardware's TLB has that page, and keeps it until a flush.
    pub has_page_in_tlb: bool,
    pub must_not_reach_page: bool,
}

impl Guest {
    /// A vCPU that starts or stops late may well never get as far as its guest.
    pub fn check_state(&self) {
        if let Some(vcpu) = self.vcpu.as_ref().filter(|_| self.must_not_run) {
            assert_eq!(vcpu.state(), State::Free, "a vCPU is not free after its VM has stopped");
        }
    }

    /// Both the vCPU and the test call this after each change that they make.
    pub fn check(&self) {
        assert!(!(self.is_running && self.must_not_run), "a vCPU runs after its VM has stopped");
        let reaches_page = self.is_running && self.has_page_in_tlb;
        assert!(!(reaches_page && self.must_not_reach_page), "a vCPU runs with a revoked page");
    }
}
