//! A virtual machine: its memory, devices and vCPUs' mailboxes, shared by all of its CPUs.
//!
//! Its shape is fixed when it is built. A VM that starts at boot lives for ever and is reloaded
//! for each restart; a post-launched one is built and destroyed by hypercall.

mod board;
mod boot;
mod build;
mod device_model;
mod lifecycle;
mod passthrough;

use alloc::{sync::Arc, vec::Vec};
use core::{
    fmt,
    sync::atomic::{AtomicI64, AtomicU64, Ordering::SeqCst},
    time::Duration,
};

pub use boot::LoadError;
pub use build::BuildError;
use bulkhead_abi::GuestFlags;
use bulkhead_devices::{Bus, InterruptControllers, Uart};
use bulkhead_scenario::{Severity, VmKind};
pub use lifecycle::{Ending, State};
use spin::Mutex;

use crate::{
    Vmm,
    console::Channel,
    cpu::Inbox,
    diagnostics::is_private,
    host::Host,
    memory::{GuestMemory, PageCache},
    passthrough::Attachment,
    vcpu::{Mailbox, Requests, Vectors},
};

pub struct Vm {
    pub vmm: &'static Vmm,
    pub host: &'static dyn Host,
    /// Its position in the scenario, and in the table of VMs.
    pub id: usize,
    pub config: &'static bulkhead_scenario::Vm,
    pub flags: GuestFlags,
    pub memory: Arc<GuestMemory>,
    pub vcpus: Vec<Arc<Mailbox>>,
    pub bus: Bus,
    pub controllers: InterruptControllers,
    /// Its PCI devices, its links, and its share of the board.
    pub io: Arc<Attachment>,
    pub console: Arc<Channel>,
    /// Held through each of its exclusive hypercalls.
    pub exclusion: &'static Mutex<()>,
    console_uart: Option<Arc<Uart>>,
    /// The CPU that ticks its devices, and when they next want that.
    tender: &'static Inbox,
    devices_due: AtomicU64,
    /// Level-triggered vectors that went to a real APIC, whose EOI nobody will report.
    unreported: Vectors,
    lifecycle: Mutex<lifecycle::Lifecycle>,
    /// When the life cycle next has work to do.
    chores_due: AtomicU64,
    started_at: AtomicU64,
    /// Its own clock's reading, in seconds since 1970, when the host's TSC was zero.
    epoch: AtomicI64,
    device_model: device_model::Link,
}

impl Vm {
    pub fn name(&self) -> &'static str {
        &self.config.name
    }

    #[inline]
    pub fn is_service(&self) -> bool {
        self.config.kind == VmKind::Service
    }

    pub fn is_post_launched(&self) -> bool {
        self.config.kind == VmKind::PostLaunched
    }

    /// Whether the Service VM may not disturb it.
    pub fn outranks_service(&self) -> bool {
        self.config.severity() > Severity::Service || self.flags.contains(GuestFlags::REAL_TIME)
    }

    /// Whether the Service VM must learn nothing of it. Its creator may have added flags that the
    /// scenario does not give it.
    pub fn is_private(&self) -> bool {
        is_private(self.config) || self.outranks_service() || self.has_secure_world()
    }

    pub fn has_secure_world(&self) -> bool {
        self.flags.contains(GuestFlags::SECURE_WORLD)
    }

    /// Its RAM, for the shell or the debugger. They must not keep this, since the VM may lose a
    /// page at any time.
    pub fn ram(&self) -> PageCache {
        /// The most that any CPU has. Neither need find fault with a page-table entry.
        const ADDRESS_BITS: u8 = 52;
        PageCache::new(self.host, self.memory.clone(), ADDRESS_BITS)
    }

    /// Logs something about this VM, unless it has made the log say too much of late.
    pub fn report(&self, level: log::Level, message: fmt::Arguments) {
        self.vmm.report(self.id, level, message);
    }

    /// The host's time when it last started.
    pub fn started_at(&self) -> u64 {
        self.started_at.load(SeqCst)
    }

    /// The time since 1970 on its own clock, at a moment of the host's.
    pub fn wall_time(&self, ticks: u64) -> Duration {
        let rate = self.host.ticks_per_second();
        let seconds = self.epoch.load(SeqCst).saturating_add_unsigned(ticks / rate);
        Duration::new(seconds.max(0) as u64, (ticks % rate * 1_000_000_000 / rate) as u32)
    }

    /// How much of its output the console has yet to make room for.
    pub fn console_backlog(&self) -> usize {
        self.console_uart.as_ref().map_or(0, |uart| uart.backlog())
    }

    /// Makes every vCPU forget its translations before it next runs.
    pub fn flush_tlbs(&self) {
        self.vcpus.iter().for_each(|vcpu| vcpu.request(Requests::FLUSH_TLB));
    }

    /// Waits until no vCPU can use a translation from before the last [`Vm::flush_tlbs`].
    pub fn await_flush(&self) {
        self.await_vcpus(|vcpu| vcpu.has_taken(Requests::FLUSH_TLB));
    }

    /// Waits for the vCPUs on other CPUs. One on this CPU will read its mailbox before it runs.
    ///
    /// The caller must hold no lock that another CPU may spin on, since that CPU would never answer.
    fn await_vcpus(&self, has_answered: impl Fn(&Mailbox) -> bool) {
        let here = self.host.current_cpu();
        for vcpu in self.vcpus.iter().filter(|vcpu| vcpu.cpu != here) {
            while !has_answered(vcpu) {
                self.host.relax();
            }
        }
    }
}
