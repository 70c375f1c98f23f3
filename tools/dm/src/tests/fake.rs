//! Linux's driver and the hypervisor behind it, as far as the device model can tell.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};

use bulkhead_abi::io::{IoRequest, IoState};
use bulkhead_abi::{
    LineOperation, Msi, PassthroughInterrupt, PciDevice, VcpuRegs, VirtualDevice, VmCreation,
};
use nix::sys::eventfd::EventFd;
use vm_memory::Bytes;

use crate::requests::RequestPage;
use crate::sys::Ram;
use crate::sys::driver::{Call, Driver, InterfaceName, Tap};

/// The physical CPUs that the scenario gives the VM.
const SCENARIO_CPUS: u64 = 0b110;

#[derive(Default)]
pub struct State {
    /// The purpose of each call that changes the VM's state.
    pub history: Vec<&'static str>,
    /// The purpose of the call to refuse.
    pub refuse: &'static str,
    pub creation: VmCreation,
    pub page: Option<Arc<RequestPage>>,
    pub ram: Option<Arc<Ram>>,
    pub lent_bytes: u64,
    pub registers: VcpuRegs,
    pub starts: usize,
    pub requests: usize,
    pub cancelled: bool,
    pub lines: HashMap<u32, bool>,
    pub injected: Vec<Msi>,
    pub irqfds: Vec<(File, Msi)>,
    pub ioeventfds: HashMap<u64, File>,
    pub assigned: Vec<PciDevice>,
    pub routed: Vec<PassthroughInterrupt>,
    pub links: Vec<VirtualDevice>,
    /// The far end of the last tap.
    pub wire: Option<UnixDatagram>,
}

#[derive(Default)]
pub struct Fake {
    state: Mutex<State>,
    pub changed: Condvar,
    pub offloads: Arc<AtomicU32>,
}

struct SocketTap {
    socket: UnixDatagram,
    offloads: Arc<AtomicU32>,
}

impl AsFd for SocketTap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Tap for SocketTap {
    fn set_offloads(&self, offloads: u32) -> io::Result<()> {
        self.offloads.store(offloads, SeqCst);
        Ok(())
    }
}

impl Fake {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// The data of each message that has come since the last call, by ioctl or by irqfd.
    pub fn take_messages(&self) -> Vec<u64> {
        let state = &mut *self.state();
        let signalled =
            state.irqfds.iter().filter(|(irqfd, _)| (&*irqfd).read(&mut [0; 8]).is_ok());
        state
            .injected
            .drain(..)
            .chain(signalled.map(|(_, message)| *message))
            .map(|message| message.data)
            .collect()
    }
}

fn own(event: &EventFd) -> File {
    event.as_fd().try_clone_to_owned().unwrap().into()
}

impl Driver for Fake {
    fn ioctl(&self, call: Call) -> io::Result<()> {
        let mut state = self.state();
        if call.purpose() == state.refuse {
            return Err(io::Error::from_raw_os_error(libc::EINVAL));
        }
        if let Call::Start | Call::Pause | Call::Reset | Call::Destroy | Call::ClearRequests = call
        {
            state.history.push(call.purpose());
        }
        match call {
            Call::Create(creation, page) => {
                if creation.cpu_affinity == 0 {
                    creation.cpu_affinity = SCENARIO_CPUS;
                }
                creation.vcpu_count = creation.cpu_affinity.count_ones() as u16;
                (state.creation, state.page) = (*creation, Some(page.clone()));
            }
            Call::MapRam(ram, range) => {
                assert_eq!(ram.own_address(&range).unwrap() % Ram::LARGE_PAGE, 0);
                state.ram = Some(ram.clone());
                state.lent_bytes += range.end - range.start;
            }
            Call::SetRegisters(registers) => state.registers = registers,
            Call::Start => state.starts += 1,
            Call::Wait => {
                let mut state = self
                    .changed
                    .wait_while(state, |state| state.requests == 0 && !state.cancelled)
                    .unwrap();
                state.cancelled = false;
            }
            Call::Finish { vcpu } => {
                state.requests -= 1;
                let slot = state.page.as_ref().unwrap().slot(vcpu).unwrap();
                slot.store(IoState::Complete as u32, IoRequest::STATE_OFFSET, SeqCst).unwrap();
            }
            Call::ClearRequests => {
                state.requests = 0;
                let slot = state.page.as_ref().unwrap().slot(0).unwrap();
                slot.store(IoState::Free as u32, IoRequest::STATE_OFFSET, SeqCst).unwrap();
            }
            Call::SetLine(line) => {
                _ = state.lines.insert(line.gsi, line.operation == LineOperation::High)
            }
            Call::InjectMsi(message) => state.injected.push(message),
            Call::BindIrqfd(event, message) => state.irqfds.push((own(event), message)),
            Call::Ioeventfd { event, address, bound: true } => {
                _ = state.ioeventfds.insert(address, own(event))
            }
            Call::Ioeventfd { address, .. } => assert!(state.ioeventfds.remove(&address).is_some()),
            Call::AssignPci(device) => state.assigned.push(device),
            Call::RouteInterrupt(interrupt) => state.routed.push(interrupt),
            Call::AddVirtualDevice(device) => state.links.push(device),
            Call::Pause | Call::Reset | Call::Destroy | Call::CreateClient => {}
        }
        Ok(())
    }

    fn open_tap(&self, _: InterfaceName, _: usize) -> anyhow::Result<Box<dyn Tap>> {
        let (socket, wire) = UnixDatagram::pair()?;
        socket.set_nonblocking(true)?;
        self.state().wire = Some(wire);
        Ok(Box::new(SocketTap { socket, offloads: self.offloads.clone() }))
    }

    fn cancel_wait(&self) {
        self.state().cancelled = true;
        self.changed.notify_all();
    }
}
