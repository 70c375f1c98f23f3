//! Long work that a vCPU has caused, such as a hypercall that maps much memory.
//!
//! The job runs in place of the guest, in the vCPU's own share of its CPU. To the guest it is one
//! slow instruction. A job always runs to its end: a vCPU that is to stop does so afterwards.

use alloc::boxed::Box;

use bulkhead_abi::Errno;
use bulkhead_hal::{ArchVcpu, PhysicalCpu};
use bulkhead_mm::MapError;

use super::{Reply, Vcpu, secure_world::Sealed};
use crate::percpu::{Progress, Slice};
use crate::vcpu_shared::Requests;

/// What a job leaves for its vCPU to do.
pub enum JobEnd {
    Nothing,
    /// The reply to the hypercall that the vCPU is at.
    Answer(Reply),
    Sealed(Result<Sealed, Errno>),
    /// The secure world has a step to take.
    SecureStep,
    /// The secure world's RAM is ready for a guest that starts, or cannot be mapped.
    Opened(Result<(), MapError>),
    /// All is done that the vCPU's stop had to wait for.
    Stopped,
}

impl Vcpu {
    /// Ends the run loop too. If the vCPU has a job already, this one comes after it.
    pub(super) fn start_job(&mut self, job: impl Future<Output = JobEnd> + 'static) {
        self.job = Some(match self.job.take() {
            None => Box::pin(job),
            // Of the jobs of one instruction, at most one leaves something to do.
            Some(earlier) => Box::pin(async move {
                match (earlier.await, job.await) {
                    (JobEnd::Nothing, end) | (end, _) => end,
                }
            }),
        });
        self.kick.set_here();
    }

    #[cold]
    pub(super) fn go_on_with_job<A: ArchVcpu>(&mut self, pcpu: &mut PhysicalCpu<A>, slice: &Slice) {
        // This job may be waiting for one that waits for this flush.
        let flush = self.shared.take_request(Requests::FLUSH_TLB);
        self.note(flush);
        let end = match self.job.as_mut().map(|job| slice.run(job)) {
            Some(Progress::Done(end)) => end,
            Some(Progress::Waiting) => return core::hint::spin_loop(),
            Some(Progress::Busy) | None => return,
        };
        self.job = None;
        match end {
            JobEnd::Nothing | JobEnd::Opened(Ok(())) => {}
            JobEnd::Answer(reply) => self.finish_hypercall(pcpu.bind(&self.handle), reply),
            JobEnd::Sealed(Err(errno)) => {
                self.finish_hypercall(pcpu.bind(&self.handle), Reply::Done(errno.to_register()));
            }
            JobEnd::Sealed(Ok(sealed)) => {
                self.finish_hypercall(pcpu.bind(&self.handle), Reply::Done(0));
                if let Some(world) = &mut self.secure_world {
                    world.activate(sealed);
                }
                // That takes too long to share a slice.
                self.start_job(async { JobEnd::SecureStep });
            }
            JobEnd::SecureStep => self.take_secure_step(pcpu),
            JobEnd::Opened(Err(error)) => {
                let cpu = pcpu.bind(&self.handle);
                self.crash(cpu, format_args!("cannot map its secure memory: {error}"));
            }
            JobEnd::Stopped => self.finish_stop(),
        }
    }
}
