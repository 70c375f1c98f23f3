//! The work on registers that a secure world's hypercalls leave for the end of the run loop.

use alloc::boxed::Box;

use bulkhead_abi::secure::{KeyInfo, SECURE_MEMORY_BASE};
use bulkhead_hal::{ArchVcpu, PhysicalCpu};
use bulkhead_types::cpu_state::{Register, gpr::*};

use super::state::{StateParts, VcpuState};
use super::{Vcpu, job::JobEnd, secure_world::Step};

/// The registers that carry a request or an answer from one world to the other.
const CARRIED: [usize; 4] = [RDI, RSI, RDX, RBX];

impl Vcpu {
    pub(super) fn is_in_secure_world(&self) -> bool {
        self.secure_world.as_ref().is_some_and(|world| world.is_running())
    }

    #[inline(never)]
    pub(super) fn take_secure_step<A: ArchVcpu>(&mut self, pcpu: &mut PhysicalCpu<A>) {
        let Some(world) = &mut self.secure_world else { return };
        match world.take_step() {
            None => {}
            // The trusted OS starts in its caller's mode, with its caller's page tables.
            Some(Step::Enter { rip, rsp }) => {
                let caller = Box::new(VcpuState::of(pcpu.bind(&self.handle)));
                world.set_step(Step::Start { caller, rip, rsp });
                self.switch_worlds(pcpu);
                // The switch and the reset take too long for one slice.
                self.start_job(async { JobEnd::SecureStep });
            }
            Some(Step::Start { caller, rip, rsp }) => {
                let cpu = pcpu.bind(&self.handle);
                self.reset(cpu);
                caller.load_into(cpu, StateParts::MODE | StateParts::PAT);
                cpu.set(Register::Rip, rip);
                cpu.set_gpr(RSP, rsp);
                cpu.set_gpr(RDI, SECURE_MEMORY_BASE + size_of::<KeyInfo>() as u64);
            }
            Some(Step::Switch) => {
                let caller = pcpu.bind(&self.handle);
                let values = CARRIED.map(|register| caller.gpr(register));
                let cpu = self.switch_worlds(pcpu);
                for (register, value) in CARRIED.into_iter().zip(values) {
                    cpu.set_gpr(register, value);
                }
            }
            Some(Step::Save) => world.keep_saved(VcpuState::of(pcpu.bind(world.parked()))),
            Some(Step::Restore(state)) => {
                let cpu = pcpu.bind(world.parked());
                cpu.take_event();
                state.load_into(cpu, StateParts::all());
            }
        }
    }

    /// Gives the back end's vCPU of the world that runs from now on.
    pub(super) fn switch_worlds<'a, A: ArchVcpu>(
        &mut self,
        pcpu: &'a mut PhysicalCpu<A>,
    ) -> &'a mut A {
        if let Some(world) = &mut self.secure_world {
            self.ram.switch_to(world.exchange(&mut self.handle, &mut self.stored_msrs));
        }
        let cpu = pcpu.bind(&self.handle);
        // The world that comes in has missed all that happened while it was parked.
        cpu.flush_tlb();
        self.events.forget_window();
        self.lapic.attach_to(cpu);
        cpu
    }
}
