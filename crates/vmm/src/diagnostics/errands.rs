//! Small jobs that must be done on one particular CPU, such as reading its MSRs.

use alloc::{boxed::Box, sync::Arc, vec::Vec};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use spin::{Mutex, Once};

use crate::Vmm;

type Job = Box<dyn FnOnce() + Send>;

/// The jobs that wait for one CPU.
#[derive(Default)]
pub struct Errands {
    jobs: Mutex<Vec<Job>>,
    waiting: AtomicBool,
}

impl Errands {
    /// From the CPU itself, between guests.
    #[inline]
    pub fn run(&self) {
        if self.waiting.load(SeqCst) {
            self.run_all();
        }
    }

    #[cold]
    fn run_all(&self) {
        self.waiting.store(false, SeqCst);
        let jobs = core::mem::take(&mut *self.jobs.lock());
        jobs.into_iter().for_each(|job| job());
    }
}

/// The result of a job, once its CPU has done it.
pub struct Errand<T>(Arc<Once<T>>);

impl<T: Send + Sync + 'static> Errand<T> {
    /// Has an online CPU do `job`: at once if that is this CPU, else at its next exit.
    pub fn send(vmm: &Vmm, cpu: usize, job: impl FnOnce() -> T + Send + 'static) -> Self {
        let (errands, result) = (&vmm.diagnostics.cpus[cpu].errands, Arc::new(Once::new()));
        let errand = Self(result.clone());
        errands.jobs.lock().push(Box::new(move || _ = result.call_once(job)));
        errands.waiting.store(true, SeqCst);
        match cpu == vmm.host.current_cpu() {
            true => errands.run(),
            false => vmm.cpus[cpu].doorbell.ring(),
        }
        errand
    }

    pub fn result(&self) -> Option<&T> {
        self.0.get()
    }

    /// The caller must be sure that the other CPU is not waiting for this one.
    pub fn wait(&self, vmm: &Vmm) -> &T {
        while self.result().is_none() {
            vmm.host.relax();
        }
        self.0.wait()
    }
}
