//! What a handler is given, and what it answers.

use alloc::sync::Arc;

use bulkhead_abi::Errno;
use bulkhead_mm::MapError;
use bulkhead_types::{GuestPhys, ensure};
use bulkhead_vmm::vcpu::{Caller, Reply};
use bulkhead_vmm::vm::Vm;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// A call that has passed the permission check.
pub struct Call<'a> {
    pub caller: Caller<'a>,
    pub parameters: [u64; 2],
    pub(super) target: Option<Arc<Vm>>,
}

impl Call<'_> {
    /// The post-launched VM that the call is about, in a row that names one.
    pub fn target(&self) -> Result<&Arc<Vm>, Errno> {
        self.target.as_ref().ok_or(Errno::Invalid)
    }

    /// Has the caller wait while `work` is done in its share of its CPU. That gives the answer.
    pub fn answer_later(&mut self, work: impl Future<Output = Outcome> + 'static) -> Outcome {
        self.caller.answer_later(async move { reply_to(work.await) });
        Err(Failure::Later)
    }

    /// A parameter that is an address in the caller's RAM.
    #[inline(always)]
    pub fn address(&self, parameter: usize) -> GuestPhys {
        GuestPhys::new(self.parameters[parameter])
    }

    pub fn copy_from_guest<T: FromBytes + IntoBytes>(
        &self,
        address: GuestPhys,
    ) -> Result<T, Errno> {
        self.caller.ram().copy_from_guest(address)
    }

    /// Also checks that the answer can go to the same place, so that the call cannot fail after
    /// it has changed something.
    pub fn copy_from_guest_for_update<T: FromBytes + IntoBytes>(
        &self,
        address: GuestPhys,
    ) -> Result<T, Errno> {
        ensure(self.caller.ram().is_writable(address, size_of::<T>()), Errno::Fault)?;
        self.copy_from_guest(address)
    }

    #[inline(always)]
    pub fn copy_to_guest<T: IntoBytes + Immutable + ?Sized>(
        &self,
        address: GuestPhys,
        value: &T,
    ) -> Outcome {
        Ok(self.caller.ram().copy_to_guest(address, value)?)
    }
}

pub type Outcome = Result<(), Failure>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Failure {
    Refused(Errno),
    /// Another CPU or a device has yet to finish. The caller makes the same call again, and its CPU
    /// takes interrupts and runs other vCPUs in between.
    Again,
    /// The answer comes from the work that the caller has been given.
    Later,
}

#[inline(always)]
pub fn reply_to(outcome: Outcome) -> Reply {
    match outcome {
        Ok(()) => Reply::Done(0),
        Err(Failure::Refused(errno)) => Reply::Done(errno.to_register()),
        Err(Failure::Again) => Reply::Again,
        Err(Failure::Later) => Reply::Later,
    }
}

impl From<Errno> for Failure {
    #[inline(always)]
    fn from(errno: Errno) -> Self {
        Self::Refused(errno)
    }
}

impl From<MapError> for Failure {
    fn from(error: MapError) -> Self {
        Self::Refused(error.into())
    }
}
