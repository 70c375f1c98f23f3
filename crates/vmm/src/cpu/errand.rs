//! Small jobs that must be done on one particular CPU, such as reading its MSRs.

use alloc::{boxed::Box, sync::Arc};

use spin::Once;

use super::Duty;
use crate::Vmm;

/// The result of a job, once its CPU has done it.
pub struct Errand<T>(Arc<Once<T>>);

impl<T: Send + Sync + 'static> Errand<T> {
    /// Has an online CPU do `job`: at once if that is this CPU, else at its next exit.
    pub fn send(vmm: &Vmm, cpu: usize, job: impl FnOnce() -> T + Send + 'static) -> Self {
        let result = Arc::new(Once::new());
        let errand = Self(result.clone());
        let job = move || _ = result.call_once(job);
        match cpu == vmm.host.current_cpu() {
            true => job(),
            false => vmm.cpus[cpu].assign(Duty::Errand(Box::new(job))),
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
