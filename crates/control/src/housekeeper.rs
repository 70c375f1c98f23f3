//! The work that belongs to no VM: the console, the shell, the debugger's port, the IOMMU's faults
//! and the end of the run. One CPU does it all, between its guests.

use bulkhead_hal::{HostAccess, NEVER};

use crate::{debugger::Gdb, shell::Shell, system::Vmm};

const FAULT_POLLS_PER_SECOND: u64 = 20;

pub struct Housekeeper {
    vmm: &'static Vmm,
    shell: Shell,
    console_deadline: u64,
    debugger_deadline: u64,
    faults_deadline: u64,
}

impl Housekeeper {
    pub fn new(vmm: &'static Vmm, host_access: Option<&'static dyn HostAccess>) -> Self {
        let shell = Shell::new(vmm, host_access);
        Self { vmm, shell, console_deadline: 0, debugger_deadline: 0, faults_deadline: 0 }
    }

    /// Does what is due, and says when there is more.
    pub fn work(&mut self, now: u64) -> u64 {
        let vmm = self.vmm;
        if let Some(success) = vmm.status.outcome() {
            finish(vmm, success);
        }
        if self.console_deadline <= now {
            let wake = |id| {
                if let Some(vm) = vmm.vms.get(id) {
                    vm.console_changed();
                }
            };
            self.console_deadline = vmm.console.poll(vmm.host, now, wake);
            self.shell.poll();
            vmm.diagnostics.log.forward();
        }
        if self.debugger_deadline <= now {
            self.debugger_deadline = vmm.gdb.as_ref().map_or(NEVER, Gdb::poll);
        }
        if self.faults_deadline <= now {
            let passthrough = vmm.pci.passthrough;
            passthrough.poll_faults();
            let next = now + vmm.host.ticks_per_second() / FAULT_POLLS_PER_SECOND;
            self.faults_deadline = if passthrough.has_iommu() { next } else { NEVER };
        }
        self.console_deadline.min(self.debugger_deadline).min(self.faults_deadline)
    }
}

/// Sends all output that is still queued, and ends the run.
#[cold]
fn finish(vmm: &Vmm, success: bool) -> ! {
    vmm.pci.passthrough.poll_faults();
    if let Some(gdb) = &vmm.gdb {
        gdb.report_exit();
    }
    vmm.console.flush(vmm.host);
    vmm.host.finish(success)
}
