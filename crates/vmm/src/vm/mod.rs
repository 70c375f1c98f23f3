//! A virtual machine: its memory, its devices and the shared parts of its vCPUs.
//!
//! Its shape is fixed when it is built. A VM that starts at boot lives for ever and is reloaded
//! for each restart; a post-launched one is built and destroyed by hypercall. Each part owns its
//! state and its locks, and any CPU may use it.

mod board;
mod boot;
mod build;
mod clock;
mod devices;
mod ioreq;
mod lifecycle;
mod power;

use alloc::sync::Arc;

pub use boot::LoadError;
pub use build::{BuildError, VmBuilder};
use bulkhead_hal::{Capabilities, Host};
use bulkhead_loader::Plan;
use bulkhead_mm::AddressSpace;
use bulkhead_types::task::Task;
pub use clock::VmClock;
pub use devices::Devices;
pub use ioreq::{Access, IoreqPage, IoreqSlot};
pub use lifecycle::{Event, Halt, Lifecycle, ShutdownReason, State, transition};
pub(crate) use power::CHECKS_PER_SECOND;
use spin::Once;

use crate::config::VmConfig;
use crate::guest_tlb::GuestTlb;
use crate::keys::Keys;
use crate::log::VmLog;
use crate::vcpu_shared::VcpuSet;
use crate::vpci::VirtualPci;

/// What a VM tells the layer above.
pub trait VmEvents: Sync {
    /// A VM that starts at boot is no longer off.
    fn powered_on(&self);
    /// Such a VM is off, and stays so.
    fn powered_off(&self);
    /// Its vCPUs are about to start.
    fn starting(&self, vm: &Vm);
    /// All of its vCPUs have stopped.
    fn stopped(&self, vm: &Vm, reason: ShutdownReason);
    /// The Service VM has stopped, so the VMs that use its RAM must end.
    fn end_borrowers(&'static self) -> Task<()>;
    /// It has a new ioreq for the Service VM.
    fn upcall(&self);
    /// A VM that starts at boot can never run.
    fn fatal(&self);
}

/// All that a VM knows of the world outside it.
#[derive(Clone, Copy)]
pub struct Env {
    pub host: &'static dyn Host,
    pub capabilities: Capabilities,
    pub keys: &'static Keys,
    pub events: &'static dyn VmEvents,
}

pub struct Vm {
    pub config: VmConfig,
    pub log: VmLog,
    pub memory: Arc<AddressSpace>,
    pub vcpus: Arc<VcpuSet>,
    pub devices: Devices,
    pub pci: &'static VirtualPci,
    pub clock: VmClock,
    pub lifecycle: Lifecycle,
    /// Only a post-launched VM is given a page for these.
    pub ioreqs: IoreqPage,
    /// How a VM that starts at boot is loaded. Working that out takes too long for a restart.
    plan: Once<Plan<'static>>,
    /// The CPU that ticks the devices of VMs with `lapic-passthrough`.
    pub(crate) housekeeper: usize,
    pub(crate) env: Env,
}

impl Vm {
    pub fn name(&self) -> &'static str {
        self.config.name()
    }

    pub fn state(&self) -> State {
        self.lifecycle.state()
    }

    /// Its RAM, for the shell or the debugger. They must not keep this, since the VM may lose a
    /// page at any time.
    pub fn ram(&self) -> GuestTlb {
        /// The most that any CPU has, so that no page-table entry is refused for its address.
        const ADDRESS_BITS: u8 = 52;
        GuestTlb::new(self.memory.clone(), ADDRESS_BITS, self.env.capabilities)
    }
}
