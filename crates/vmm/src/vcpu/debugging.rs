//! A vCPU's side of the debugger: it holds, steps and reports as its thread is told.

use bulkhead_emulator::{code_address, state::Register};
use spin::Mutex;
use x86_64::registers::{debug::Dr6Flags, rflags::RFlags};

use super::{State, Vcpu, Wait};
use crate::debugger::{Debugger, Event, Order, Registers};

const TRAP_FLAG: u64 = RFlags::TRAP_FLAG.bits();

#[derive(Default)]
pub(super) struct Debugging {
    /// While a debugger is attached.
    debugger: Option<&'static Mutex<Debugger>>,
    stepping: bool,
    /// What the vCPU was waiting for when the debugger stopped it.
    suspended: Option<Wait>,
}

impl Vcpu {
    pub(super) fn follow_debugger(&mut self) {
        let vmm = self.vm.vmm;
        let is_named = vmm.scenario.hypervisor.gdb.iter().any(|gdb| gdb.vm == self.vm.name());
        // The Service VM can give a VM a secure world that its scenario does not.
        let (Some(debugger), true) = (&vmm.debugger, is_named && !self.vm.has_secure_world())
        else {
            return;
        };
        let debuggee = &mut debugger.lock().debuggee;
        let thread = &mut debuggee.threads[self.mailbox.index];
        if self.mailbox.state() == State::Free {
            (thread.held, thread.edits) = (None, None);
            return;
        }
        if let Some(edits) = thread.edits.take() {
            edits.load(&mut self.arch);
        }
        let stepping = thread.order == Order::Step;
        let control = debuggee.attached.then(|| debuggee.points.control(stepping));
        self.arch.set_debugger(control);
        self.debugging.debugger = debuggee.attached.then_some(debugger);
        self.debugging.stepping = stepping;
        self.apic_changed = true;

        if self.wait == Some(Wait::Debugger) {
            self.wait = self.debugging.suspended;
        }
        match (thread.order, self.wait) {
            (Order::Hold, _) => {
                self.debugging.suspended = self.wait.replace(Wait::Debugger);
                thread.held = Some((Registers::of(&self.arch), self.snapshot()));
            }
            // No interrupt comes during a step, so nothing else would end a HLT.
            (Order::Step, Some(Wait::Signal(_))) => self.wait = None,
            _ => {}
        }
        self.announce_wait();
    }

    /// A step stays out of interrupt handlers. If a fault or a call has cleared the trap flag, the
    /// handler runs as usual, and the step ends after it.
    #[inline]
    pub(super) fn step_defers_interrupts(&mut self) -> bool {
        self.debugging.stepping && {
            self.apic_changed = true;
            self.arch.get(Register::Rflags) & TRAP_FLAG != 0
        }
    }

    pub(super) fn is_debugged(&self) -> bool {
        self.debugging.debugger.is_some()
    }

    /// A debug exception, with its causes as in DR6.
    pub(super) fn debug_trap(&mut self, causes: u64) {
        let Some(debugger) = self.debugging.debugger else {
            return;
        };
        let debuggee = &mut debugger.lock().debuggee;
        let stepped = causes & Dr6Flags::STEP.bits() != 0;
        if stepped {
            // If this is no step of ours, the guest has restored flags that it saved during one.
            let flags = self.arch.get(Register::Rflags);
            self.arch.set(Register::Rflags, flags & !TRAP_FLAG);
        }
        let matched = debuggee.points.matched(causes).map(Event::Matched);
        if let Some(event) =
            matched.or((stepped && self.debugging.stepping).then_some(Event::Stepped))
        {
            debuggee.stop(self.mailbox.index, event);
        }
    }

    /// Stops the VM if the INT3 at RIP is the debugger's, and says whether it is.
    pub(super) fn stops_at_breakpoint(&mut self) -> bool {
        self.debugging.debugger.is_some_and(|debugger| {
            let debuggee = &mut debugger.lock().debuggee;
            let patched = debuggee.points.is_patched(code_address(&self.arch));
            if patched {
                debuggee.stop(self.mailbox.index, Event::Breakpoint);
            }
            patched
        })
    }
}
