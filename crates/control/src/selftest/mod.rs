//! The self-test: runs small guests one check after another, and reports on them.
//!
//! All its VMs are built at boot and left off. The housekeeper turns them on, reads their consoles
//! and stops any that outlasts its time. An ordinary boot makes none of this.

mod cores;
mod plan;
mod report;
mod transcript;

use alloc::{format, string::String, sync::Arc, vec::Vec};

use bulkhead_vmm::console::Speaker;
use bulkhead_vmm::vm::{ShutdownReason, State, Vm};
pub use cores::CoreKind;
pub use plan::Plan;
use plan::Trial;
pub use report::{COLUMNS, ROWS, Report, Survey};
use report::{Finding, Outcome};
use transcript::{Lines, Transcript};

use crate::system::Vmm;

/// Longer than a guest waits for any one event, so that it can say itself what did not come.
pub const SECONDS_FOR_CHECK: u64 = 60;
/// A VM that takes longer to stop has a CPU that no longer answers.
const SECONDS_TO_STOP: u64 = 10;

/// Where the self-test shows what it does.
pub trait Presenter: Sync {
    /// Says which check begins, so that it is on the screen if the machine then freezes.
    fn announce(&self, line: &str);
    /// Shows the report, and ends the run.
    fn conclude(&self, report: &Report) -> !;
}

struct Guest {
    vm: Arc<Vm>,
    lines: Lines,
    transcript: Transcript,
}

/// The trial that is under way.
struct Attempt {
    guests: Vec<Guest>,
    deadline: u64,
    /// Where it stood when its time ran out. Its VMs are then being stopped.
    hang: Option<String>,
}

pub(crate) struct SelfTest {
    kinds: Vec<String>,
    /// The report has a finding for each that is over.
    trials: Vec<Trial>,
    report: Report,
    attempt: Option<Attempt>,
    log: Lines,
    stuck_cpus: Vec<usize>,
    presenter: &'static dyn Presenter,
}

impl SelfTest {
    /// `vmm` has been built from the plan's scenario.
    pub fn new(vmm: &Vmm, plan: Plan, survey: Survey, presenter: &'static dyn Presenter) -> Self {
        // The run would else end whenever no VM is on.
        vmm.status.vm_powered_on();
        vmm.console.start_recording();
        Self {
            kinds: plan.kinds,
            trials: plan.trials,
            report: Report::new(survey),
            attempt: None,
            log: Lines::default(),
            stuck_cpus: Vec::new(),
            presenter,
        }
    }

    /// Takes the next step, if one is due.
    #[cold]
    pub fn poll(&mut self, vmm: &Vmm) {
        let Some(mut attempt) = self.attempt.take() else { return self.begin(vmm) };
        for (speaker, bytes) in vmm.console.take_recording() {
            attempt.hear(speaker, &bytes, &mut self.log);
        }
        match attempt.outcome(vmm, &mut self.stuck_cpus) {
            Some(outcome) => {
                let figures = attempt.guests.into_iter().flat_map(|it| it.transcript.figures);
                self.record(outcome, figures.collect());
            }
            None => self.attempt = Some(attempt),
        }
    }

    fn begin(&mut self, vmm: &Vmm) {
        let Some(trial) = self.trials.get(self.report.findings.len()) else {
            self.presenter.conclude(&self.report)
        };
        let vms = match trial.vms.clone() {
            Ok(places) => Vec::from_iter(places.filter_map(|id| vmm.vms.get(id))),
            Err(why) => return self.record(Outcome::Skipped(why.into()), Vec::new()),
        };
        let cpus = &vms[0].config.settings.cpus;
        if let Some(cpu) = cpus.iter().find(|cpu| self.stuck_cpus.contains(cpu)) {
            return self.record(Outcome::Skipped(format!("CPU {cpu} is stuck")), Vec::new());
        }
        let (check, kind) = (&trial.check, &self.kinds[trial.kind]);
        self.presenter.announce(&format!("self-test: {check} on {kind}, CPU {}", cpus[0]));
        let start = |vm: Arc<Vm>| {
            vm.power_on();
            Guest { vm, lines: Lines::default(), transcript: Transcript::default() }
        };
        let guests = vms.into_iter().map(start).collect();
        self.attempt =
            Some(Attempt { guests, deadline: after(vmm, SECONDS_FOR_CHECK), hang: None });
    }

    fn record(&mut self, outcome: Outcome, figures: Vec<(String, u64)>) {
        let trial = &self.trials[self.report.findings.len()];
        let (check, kind) = (trial.check.clone(), self.kinds[trial.kind].clone());
        self.report.findings.push(Finding { check, kind, outcome, figures });
    }
}

fn after(vmm: &Vmm, seconds: u64) -> u64 {
    vmm.host.now() + seconds * vmm.host.ticks_per_second()
}

impl Attempt {
    fn hear(&mut self, speaker: Speaker, bytes: &[u8], log: &mut Lines) {
        match speaker {
            Speaker::Vm(id) => {
                if let Some(guest) = self.guests.iter_mut().find(|it| it.vm.config.id == id) {
                    guest.lines.feed(bytes, |line| guest.transcript.read(line));
                }
            }
            Speaker::Log => log.feed(bytes, |line| {
                let Some((name, cause)) = line.split_once(": crashed: ") else { return };
                if let Some(guest) = self.guests.iter_mut().find(|it| it.vm.name() == name) {
                    guest.transcript.crash.get_or_insert_with(|| cause.into());
                }
            }),
            Speaker::Shell => {}
        }
    }

    /// How the trial has ended, once it has.
    fn outcome(&mut self, vmm: &Vmm, stuck_cpus: &mut Vec<usize>) -> Option<Outcome> {
        let cpus = &self.guests[0].vm.config.settings.cpus;
        let place = |what: &str| format!("CPU {}: {what}", cpus[0]);
        let is_late = vmm.host.now() >= self.deadline;
        let still_on = self.guests.iter().find(|guest| guest.vm.state() != State::Off);
        match (still_on, &self.hang) {
            // The reason for a crash may still be in the log's queue.
            (None, None) if is_late || vmm.console.is_drained() => {
                let fault = self.guests.iter().find_map(|Guest { vm, transcript, .. }| {
                    transcript.fault(!vmm.status.has_failed(vm.config.id))
                });
                let is_whole = !self.guests.iter().any(|guest| guest.transcript.has_skipped);
                Some(
                    fault.map_or(Outcome::Passed { is_whole }, |fault| {
                        Outcome::Failed(place(&fault))
                    }),
                )
            }
            (Some(Guest { transcript, .. }), None) if is_late => {
                let mut hang =
                    format!("no end in {SECONDS_FOR_CHECK} s, {}", transcript.progress());
                hang.extend(transcript.complaint().map(|first| format!("; before that: {first}")));
                (self.hang, self.deadline) = (Some(place(&hang)), after(vmm, SECONDS_TO_STOP));
                None
            }
            (_, None) => None,
            (None, Some(hang)) => Some(Outcome::Hung(hang.clone())),
            (Some(_), Some(hang)) if is_late => {
                stuck_cpus.extend(cpus);
                Some(Outcome::Hung(format!("{hang}; it cannot be stopped")))
            }
            // Asked each time, since a VM that is restarting refuses.
            (Some(_), Some(_)) => {
                self.guests.iter().for_each(|guest| _ = guest.vm.stop(ShutdownReason::Stopped));
                None
            }
        }
    }
}
