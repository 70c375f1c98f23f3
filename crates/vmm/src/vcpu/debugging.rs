//! A vCPU's side of a debugger: it holds, steps and reports as its thread is told.

use alloc::boxed::Box;

use bulkhead_emulator::code_address;
use bulkhead_hal::{BoundVcpu, DebugControl};
use bulkhead_types::cpu_state::Register;
use x86_64::registers::{debug::Dr6Flags, rflags::RFlags};

use super::state::{StateParts, VcpuState};
use super::{dump::RegisterDump, wait::Wait};
use crate::guest_tlb::GuestTlb;

const TRAP_FLAG: u64 = RFlags::TRAP_FLAG.bits();

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Order {
    #[default]
    Hold,
    Continue,
    Step,
}

/// What a vCPU and the debugger tell each other.
#[derive(Default)]
pub struct Thread {
    pub order: Order,
    /// Filled by the vCPU once it holds.
    pub held: Option<RegisterDump>,
    /// Its general and XMM registers are loaded before the vCPU runs again.
    pub edits: Option<Box<VcpuState>>,
}

/// The debugger of one VM. vCPUs are named by their indexes.
pub trait Debugger: Sync {
    /// Lends out a vCPU's thread, together with what an attached debugger asks of the hardware.
    fn with_thread(&self, vcpu: usize, act: &mut dyn FnMut(&mut Thread, Option<DebugControl>));
    /// A debug exception, with its causes as in DR6. It may be the end of a step that was ordered.
    fn trap(&self, vcpu: usize, causes: u64, ends_step: bool);
    /// Stops the VM if the INT3 at this linear address is the debugger's, and says whether it is.
    fn stops_at(&self, vcpu: usize, address: u64) -> bool;
}

pub struct Debugging {
    debugger: Option<&'static dyn Debugger>,
    vcpu: usize,
    is_attached: bool,
    is_stepping: bool,
    /// What the vCPU was waiting for when the debugger stopped it.
    interrupted_wait: Option<Wait>,
}

impl Debugging {
    pub(super) fn new(debugger: Option<&'static dyn Debugger>, vcpu: usize) -> Self {
        Self { debugger, vcpu, is_attached: false, is_stepping: false, interrupted_wait: None }
    }

    pub(super) fn has_debugger(&self) -> bool {
        self.debugger.is_some()
    }

    pub(super) fn is_attached(&self) -> bool {
        self.is_attached
    }

    #[inline]
    pub(super) fn is_stepping(&self) -> bool {
        self.is_stepping
    }

    /// A step stays out of interrupt handlers. If a fault or a call has cleared the trap flag, the
    /// handler runs as usual, and the step ends after it.
    pub(super) fn defers_interrupts(&self, cpu: &dyn BoundVcpu) -> bool {
        self.is_stepping && cpu.get(Register::Rflags) & TRAP_FLAG != 0
    }

    /// The vCPU has stopped with its VM, so it has no registers to show.
    pub(super) fn forget_registers(&self) {
        if let Some(debugger) = self.debugger {
            debugger.with_thread(self.vcpu, &mut |thread, _| {
                (thread.held, thread.edits) = (None, None)
            });
        }
    }

    /// Carries out the debugger's latest order, which may change what the vCPU waits for.
    pub(super) fn follow_order(
        &mut self,
        cpu: &mut dyn BoundVcpu,
        ram: &GuestTlb,
        wait: &mut Option<Wait>,
    ) {
        let Some(debugger) = self.debugger else { return };
        debugger.with_thread(self.vcpu, &mut |thread, control| {
            if let Some(edits) = thread.edits.take() {
                edits.load_into(cpu, StateParts::GENERAL | StateParts::XMM);
            }
            cpu.set_debugger(control);
            self.is_attached = control.is_some();
            self.is_stepping = thread.order == Order::Step;

            if *wait == Some(Wait::Debugger) {
                *wait = self.interrupted_wait;
            }
            match (thread.order, *wait) {
                (Order::Hold, _) => {
                    self.interrupted_wait = wait.replace(Wait::Debugger);
                    thread.held = Some(RegisterDump::of(cpu, ram));
                }
                // No interrupt comes during a step, so nothing else would end a HLT.
                (Order::Step, Some(Wait::Event(_))) => *wait = None,
                _ => {}
            }
        });
    }

    fn attached_debugger(&self) -> Option<&'static dyn Debugger> {
        self.debugger.filter(|_| self.is_attached)
    }

    /// A debug exception, with its causes as in DR6.
    pub(super) fn trap(&self, cpu: &mut dyn BoundVcpu, causes: u64) {
        let Some(debugger) = self.attached_debugger() else { return };
        let has_stepped = causes & Dr6Flags::STEP.bits() != 0;
        if has_stepped {
            // If this is no step of ours, the guest has restored flags that it saved during one.
            cpu.set(Register::Rflags, cpu.get(Register::Rflags) & !TRAP_FLAG);
        }
        debugger.trap(self.vcpu, causes, has_stepped && self.is_stepping);
    }

    /// Stops the VM if the INT3 at RIP is the debugger's, and says whether it is.
    pub(super) fn stops_at_breakpoint(&self, cpu: &dyn BoundVcpu) -> bool {
        self.attached_debugger()
            .is_some_and(|debugger| debugger.stops_at(self.vcpu, code_address(cpu)))
    }
}
