//! One physical CPU's vCPUs, of which at most one is bound.
//!
//! Binding is lazy: a vCPU's state stays in the CPU until another vCPU needs it.

use alloc::{boxed::Box, vec::Vec};
use core::marker::PhantomData;

use crate::{ArchVcpu, OutOfFrames, VcpuSetup};

/// Makes its holder neither `Send` nor `Sync`.
type StaysOnThisCpu = PhantomData<*const ()>;

/// Names a vCPU of the [`PhysicalCpu`] that created it.
pub struct VcpuHandle(usize, StaysOnThisCpu);

pub struct PhysicalCpu<A: ArchVcpu> {
    backend: &'static A::Backend,
    /// A place is empty only while no handle names it.
    vcpus: Vec<Option<Box<A>>>,
    bound: Option<usize>,
    _stays: StaysOnThisCpu,
}

impl<A: ArchVcpu> PhysicalCpu<A> {
    /// # Safety
    /// The calling CPU is ready to run guests with `backend`, and has no other such value.
    pub unsafe fn new(backend: &'static A::Backend) -> Self {
        Self { backend, vcpus: Vec::new(), bound: None, _stays: PhantomData }
    }

    pub fn create(&mut self, setup: VcpuSetup) -> Result<VcpuHandle, OutOfFrames> {
        self.unbind();
        // SAFETY: none is bound, and only `bind` gives the new one out.
        let vcpu = Some(Box::new(unsafe { A::create(self.backend, setup) }?));
        let index = self.vcpus.iter().position(Option::is_none).unwrap_or(self.vcpus.len());
        match self.vcpus.get_mut(index) {
            Some(place) => *place = vcpu,
            None => self.vcpus.push(vcpu),
        }
        Ok(VcpuHandle(index, PhantomData))
    }

    pub fn destroy(&mut self, handle: VcpuHandle) {
        self.unbind();
        self.vcpus[handle.0] = None;
    }

    /// The vCPU, bound for as long as it is borrowed.
    #[inline]
    pub fn bind(&mut self, handle: &VcpuHandle) -> &mut A {
        if self.bound != Some(handle.0) {
            self.switch_to(handle.0);
        }
        self.vcpu(handle.0)
    }

    #[inline(never)]
    fn switch_to(&mut self, index: usize) {
        self.unbind();
        // SAFETY: none is bound.
        unsafe { self.vcpu(index).bind() };
        self.bound = Some(index);
    }

    fn unbind(&mut self) {
        if let Some(index) = self.bound.take() {
            // SAFETY: that one was bound.
            unsafe { self.vcpu(index).unbind() };
        }
    }

    #[inline]
    fn vcpu(&mut self, index: usize) -> &mut A {
        self.vcpus[index].as_mut().expect("a handle is given up with its vCPU")
    }
}
