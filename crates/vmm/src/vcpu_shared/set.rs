//! All the vCPUs of one VM.

use alloc::{sync::Arc, vec::Vec};
use core::{ops::Deref, sync::atomic::Ordering::SeqCst};

use bulkhead_hal::Host;
use bulkhead_mm::VcpuTlbs;

use super::{Requests, State, VcpuShared};
use crate::lapic::{Delivery, Message};

pub struct VcpuSet {
    vcpus: Vec<Arc<VcpuShared>>,
    host: &'static dyn Host,
}

impl VcpuSet {
    pub(crate) fn new(vcpus: impl Iterator<Item = VcpuShared>, host: &'static dyn Host) -> Self {
        Self { vcpus: vcpus.map(Arc::new).collect(), host }
    }

    /// The vCPUs that take `message`.
    pub(crate) fn addressees(&self, message: Message) -> impl Iterator<Item = &VcpuShared> {
        let all = self.iter().map(Arc::as_ref).filter(move |vcpu| {
            vcpu.is_addressed_by(message.destination)
                && (vcpu.is_software_enabled() || !message.has_vector())
        });
        all.take(if message.delivery == Delivery::LowestPriority { 1 } else { usize::MAX })
    }

    /// Has each look at its VM's state. The first goes last, so that the others are ready for its IPIs.
    pub(crate) fn follow_vm(&self) {
        self.iter().rev().for_each(|vcpu| vcpu.request(Requests::FOLLOW_VM));
    }

    pub(crate) fn have_stopped(&self) -> bool {
        self.iter().all(|vcpu| vcpu.has_stopped())
    }

    pub(crate) fn bring_online(&self) {
        self.iter().for_each(|vcpu| vcpu.offline.store(false, SeqCst));
    }
}

impl Deref for VcpuSet {
    type Target = [Arc<VcpuShared>];

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.vcpus
    }
}

impl VcpuTlbs for VcpuSet {
    fn request_flush(&self) {
        self.iter().for_each(|vcpu| vcpu.request(Requests::FLUSH_TLB));
    }

    /// A vCPU on this CPU takes its requests before it runs again, and one that has yet to start
    /// flushes when it does.
    fn are_flushed(&self) -> bool {
        let here = self.host.current_cpu();
        self.iter().filter(|vcpu| vcpu.cpu != here).all(|vcpu| {
            matches!(vcpu.state(), State::Created | State::Free)
                || vcpu.has_taken(Requests::FLUSH_TLB)
        })
    }
}
