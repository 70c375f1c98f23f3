//! The work that belongs to no VM: the console, the shell, the debugger's port, the IOMMU's faults
//! and the end of the run. One CPU does it all, between its guests.

use crate::{Vmm, host::NEVER, shell::Shell};

const FAULT_POLLS_PER_SECOND: u64 = 20;

/// With the time at which each chore is next due.
#[derive(Default)]
pub struct Housekeeper {
    shell: Shell,
    console_due: u64,
    debugger_due: u64,
    faults_due: u64,
}

impl Housekeeper {
    /// Does what is due, and says when there is more.
    pub fn work(&mut self, vmm: &'static Vmm, now: u64) -> u64 {
        if let Some(success) = vmm.outcome() {
            finish(vmm, success);
        }
        if self.console_due <= now {
            let wake = |id| vmm.vm(id).iter().for_each(|vm| vm.console_changed());
            self.console_due = vmm.console.poll(vmm.host, now, wake);
            self.shell.poll(vmm);
            vmm.diagnostics.log.forward(vmm);
        }
        if self.debugger_due <= now {
            self.debugger_due = vmm.debugger.as_ref().map_or(NEVER, |gdb| gdb.lock().poll(vmm));
        }
        if self.faults_due <= now {
            vmm.passthrough.poll();
            let next = now + vmm.host.ticks_per_second() / FAULT_POLLS_PER_SECOND;
            self.faults_due = if vmm.passthrough.needs_polling() { next } else { NEVER };
        }
        self.console_due.min(self.debugger_due).min(self.faults_due)
    }
}

/// Lets out all that is still to be said, and ends the run.
#[cold]
fn finish(vmm: &Vmm, success: bool) -> ! {
    vmm.passthrough.poll();
    if let Some(debugger) = &vmm.debugger {
        debugger.lock().say_farewell(vmm);
    }
    vmm.console.flush(vmm.host);
    vmm.host.finish(success)
}
