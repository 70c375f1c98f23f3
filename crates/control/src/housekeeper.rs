//! The work that belongs to no VM: the console, the shell, the debugger's port, messages that could
//! not be logged where they arose, hardware errors, the power button, and the end of the run. One CPU does it all, between its guests.

use alloc::boxed::Box;

use bulkhead_hal::{HostAccess, NEVER};
use bulkhead_types::task::Task;
use bulkhead_vmm::percpu::{Progress, Slice};

use crate::{debugger::Gdb, lost_memory, shell::Shell, system::Vmm};

const FAULT_POLLS_PER_SECOND: u64 = 20;
const BUTTON_POLLS_PER_SECOND: u64 = 10;
const SECONDS_BETWEEN_ERROR_POLLS: u64 = 60;
/// How often a duty that has more to do gets its next slice. That leaves the guests most of the CPU.
const BUSY_SLICES_PER_SECOND: u64 = 5000;

#[derive(Clone, Copy)]
enum Duty {
    Console,
    Shell,
    Log,
    Debugger,
    Faults,
    LostMemory,
    CorrectedErrors,
    PowerButton,
}

impl Duty {
    const ALL: [Self; 8] = [
        Self::Console,
        Self::Shell,
        Self::Log,
        Self::Debugger,
        Self::Faults,
        Self::LostMemory,
        Self::CorrectedErrors,
        Self::PowerButton,
    ];
}

pub struct Housekeeper {
    vmm: &'static Vmm,
    shell: Shell,
    /// The search for the owner of memory that a machine check has hit.
    search: Option<Task<()>>,
    /// When each duty is next due.
    times: [u64; Duty::ALL.len()],
    earliest: u64,
}

impl Housekeeper {
    pub fn new(vmm: &'static Vmm, host_access: Option<&'static dyn HostAccess>) -> Self {
        Self { vmm, shell: Shell::new(vmm, host_access), search: None, times: [0; _], earliest: 0 }
    }

    #[inline]
    pub fn next_time(&self) -> u64 {
        if self.vmm.status.outcome().is_some() { 0 } else { self.earliest }
    }

    /// Does the duties that have been due for longest, until the slice is over.
    pub fn work(&mut self, now: u64, slice: &Slice) {
        if let Some(success) = self.vmm.status.outcome() {
            finish(self.vmm, success);
        }
        let mut has_worked = false;
        loop {
            let duty = Duty::ALL.into_iter().min_by_key(|&duty| self.times[duty as usize]);
            let Some(duty) = duty.filter(|&duty| self.times[duty as usize] <= now) else { break };
            // Polling the console takes longest, so it only ever begins a slice.
            if has_worked && matches!(duty, Duty::Console) {
                break;
            }
            has_worked = true;
            self.times[duty as usize] = self.perform(duty, now, slice);
            if slice.is_over() {
                break;
            }
        }
        self.earliest = self.times.into_iter().min().unwrap_or(NEVER);
    }

    /// Says when the duty is next due.
    fn perform(&mut self, duty: Duty, now: u64, slice: &Slice) -> u64 {
        let (vmm, passthrough) = (self.vmm, self.vmm.pci.passthrough);
        let after = |rate: u64| vmm.host.now() + vmm.host.ticks_per_second() / rate;
        let soon_if = |is_busy: bool| if is_busy { after(BUSY_SLICES_PER_SECOND) } else { NEVER };
        match duty {
            Duty::Console => {
                // These have no timer of their own while they are idle.
                for follower in [Duty::Shell, Duty::Log, Duty::LostMemory] {
                    self.times[follower as usize] = self.times[follower as usize].min(now);
                }
                let wake = |id| vmm.vms.get(id).iter().for_each(|vm| vm.console_changed());
                vmm.console.poll(vmm.host, now, wake)
            }
            Duty::Shell => soon_if(self.shell.poll(slice)),
            Duty::Log => soon_if(vmm.diagnostics.log.forward() || passthrough.report_storm()),
            Duty::Debugger => vmm.gdb.as_ref().map_or(NEVER, Gdb::poll),
            Duty::Faults if !passthrough.has_iommu() => NEVER,
            Duty::Faults => soon_if(passthrough.report_fault()).min(after(FAULT_POLLS_PER_SECOND)),
            Duty::LostMemory => soon_if(self.deal_with_lost_memory(slice)),
            Duty::PowerButton => {
                if vmm.host.take_power_button() {
                    pass_on_power_button(vmm);
                }
                after(BUTTON_POLLS_PER_SECOND)
            }
            Duty::CorrectedErrors => {
                vmm.host.poll_machine_checks();
                now + SECONDS_BETWEEN_ERROR_POLLS * vmm.host.ticks_per_second()
            }
        }
    }

    /// Says whether there may be more to do.
    fn deal_with_lost_memory(&mut self, slice: &Slice) -> bool {
        if self.search.is_none() {
            let Some(lost) = self.vmm.failures.take_lost_memory() else { return false };
            self.search = Some(Box::pin(lost_memory::stop_owner(self.vmm, lost)));
        }
        self.search.take_if(|task| matches!(slice.run(task), Progress::Done(())));
        true
    }
}

/// The Service VM decides for the board. Without one that runs, every VM decides for itself.
#[cold]
fn pass_on_power_button(vmm: &Vmm) {
    if let Some(service) = vmm.vms.service().filter(|vm| vm.lifecycle.is_running()) {
        log::info!("the power button goes to {}", service.name());
        return service.devices.press_power_button();
    }
    log::info!("the power button goes to every VM");
    let running = vmm.vms.iter().filter(|vm| vm.lifecycle.is_running());
    running.for_each(|vm| vm.devices.press_power_button());
}

/// Sends all output that is still queued, and ends the run.
#[cold]
fn finish(vmm: &Vmm, success: bool) -> ! {
    /// A device can fault for ever.
    const LAST_MESSAGES: usize = 16;
    let passthrough = vmm.pci.passthrough;
    for _ in 0..LAST_MESSAGES {
        passthrough.report_fault();
        passthrough.report_storm();
    }
    if let Some(gdb) = &vmm.gdb {
        gdb.report_exit();
    }
    vmm.console.flush(vmm.host);
    vmm.host.finish(success)
}
