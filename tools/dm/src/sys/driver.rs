//! What the device model needs privileges for: Linux's `acrn` driver, which leads to the
//! hypervisor, and its taps.

use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::{Context, Result};
use bulkhead_abi::{
    IrqLine, Msi, PassthroughInterrupt, PciDevice, VcpuRegs, VirtualDevice, VmCreation,
};
use nix::sys::eventfd::EventFd;

use super::Ram;
use crate::requests::RequestPage;

/// One ioctl.
pub enum Call<'a> {
    Create(&'a mut VmCreation, &'a Arc<RequestPage>),
    /// Lends the VM this range of its RAM.
    MapRam(&'a Arc<Ram>, Range<u64>),
    SetRegisters(VcpuRegs),
    Start,
    Pause,
    Reset,
    Destroy,
    CreateClient,
    /// Returns when a request is waiting, or after [`Driver::cancel_wait`].
    Wait,
    Finish {
        vcpu: usize,
    },
    ClearRequests,
    SetLine(IrqLine),
    InjectMsi(Msi),
    /// From now on a write to the eventfd sends the message.
    BindIrqfd(&'a EventFd, Msi),
    /// Whether a 16-bit write to the address signals the eventfd, without a request to us.
    Ioeventfd {
        event: &'a EventFd,
        address: u64,
        bound: bool,
    },
    AssignPci(PciDevice),
    RouteInterrupt(PassthroughInterrupt),
    AddVirtualDevice(VirtualDevice),
}

impl Call<'_> {
    pub fn purpose(&self) -> &'static str {
        match self {
            Self::Create(..) => "create the VM",
            Self::MapRam(..) => "lend the VM its memory",
            Self::SetRegisters(_) => "set the VM's registers",
            Self::Start => "start the VM",
            Self::Pause => "pause the VM",
            Self::Reset => "reset the VM",
            Self::Destroy => "destroy the VM",
            Self::CreateClient => "register for the VM's requests",
            Self::Wait => "wait for a request",
            Self::Finish { .. } => "complete a request",
            Self::ClearRequests => "drop the VM's requests",
            Self::SetLine(_) => "drive an interrupt line",
            Self::InjectMsi(_) => "send an interrupt",
            Self::BindIrqfd(..) => "bind an irqfd",
            Self::Ioeventfd { .. } => "bind an ioeventfd",
            Self::AssignPci(_) => "assign the device",
            Self::RouteInterrupt(_) => "route the device's interrupt line",
            Self::AddVirtualDevice(_) => "add the link",
        }
    }
}

pub type InterfaceName = [u8; libc::IFNAMSIZ];

/// A network interface. Each read or write is one frame behind virtio's header, and never blocks.
pub trait Tap: AsFd + Send + Sync {
    /// Says which of the `TUN_F_*` jobs the frames that we read may leave undone.
    fn set_offloads(&self, offloads: u32) -> io::Result<()>;
}

/// The driver's handle for one VM. Any thread may call it.
pub trait Driver: Send + Sync {
    fn ioctl(&self, call: Call) -> io::Result<()>;

    /// Ends the present [`Call::Wait`], or else the next.
    fn cancel_wait(&self);

    /// Attaches to the interface, or makes one that lasts while it is open, and brings it up.
    fn open_tap(&self, name: InterfaceName, header_size: usize) -> Result<Box<dyn Tap>>;

    fn call(&self, call: Call) -> Result<()> {
        let purpose = call.purpose();
        self.ioctl(call).with_context(|| format!("cannot {purpose}"))
    }
}
