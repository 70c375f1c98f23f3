//! `/dev/acrn_hsm`, with the ioctls of Linux's `include/uapi/linux/acrn.h`.
//!
//! Linux destroys the VM when the descriptor is closed, so a killed device model leaves nothing.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{io, ptr, thread, time::Duration};

use anyhow::{Context, Result};
use bulkhead_abi::RegionAttributes;
use nix::sys::pthread::{Pthread, pthread_kill, pthread_self};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::driver::{Call, Driver, InterfaceName, Tap};
use super::{check, tap};

const PATH: &str = "/dev/acrn_hsm";
/// Interrupts the wait for a request. Nothing else here uses it.
const KICK: Signal = Signal::SIGURG;

const IOCTL_TYPE: u64 = 0xa2;
const CREATE_VM: u64 = 0x10;
const DESTROY_VM: u64 = 0x11;
const START_VM: u64 = 0x12;
const PAUSE_VM: u64 = 0x13;
const RESET_VM: u64 = 0x15;
const SET_VCPU_REGS: u64 = 0x16;
const INJECT_MSI: u64 = 0x23;
const SET_IRQLINE: u64 = 0x25;
const NOTIFY_REQUEST_FINISH: u64 = 0x31;
const CREATE_IOREQ_CLIENT: u64 = 0x32;
const ATTACH_IOREQ_CLIENT: u64 = 0x33;
const CLEAR_VM_IOREQ: u64 = 0x35;
const SET_MEMSEG: u64 = 0x41;
const SET_PTDEV_INTR: u64 = 0x53;
const ASSIGN_PCIDEV: u64 = 0x55;
const CREATE_VDEV: u64 = 0x59;
const IOEVENTFD: u64 = 0x70;
const IRQFD: u64 = 0x71;

const MEMORY_IS_RAM: u32 = 0;
const IOEVENTFD_REMOVE: u32 = 1 << 2;

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct MemoryMapping {
    kind: u32,
    rights: u32,
    guest_address: u64,
    own_address: u64,
    length: u64,
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Ioeventfd {
    fd: i32,
    flags: u32,
    address: u64,
    length: u32,
    reserved: u32,
    data: u64,
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Irqfd {
    fd: i32,
    flags: u32,
    message: bulkhead_abi::Msi,
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Finished {
    reserved: u32,
    vcpu: u32,
}

pub struct Hsm {
    file: File,
    waiter: Pthread,
    waiting: AtomicBool,
    cancelled: AtomicBool,
}

impl Hsm {
    /// Only the thread that opens the driver may wait for requests.
    pub fn open() -> Result<Self> {
        let file = File::options().read(true).write(true).open(PATH).with_context(|| {
            format!("cannot open {PATH}, which root has in a Service VM whose kernel has CONFIG_ACRN_HSM")
        })?;
        extern "C" fn ignore(_signal: i32) {}
        let action =
            SigAction::new(SigHandler::Handler(ignore), SaFlags::SA_RESTART, SigSet::empty());
        // SAFETY: the handler does nothing.
        unsafe { sigaction(KICK, &action) }?;
        Ok(Self { file, waiter: pthread_self(), waiting: false.into(), cancelled: false.into() })
    }

    fn plain(&self, number: u64) -> io::Result<()> {
        self.by_value(nix::request_code_none!(IOCTL_TYPE, number), 0)
    }

    fn by_value(&self, request: libc::Ioctl, value: u64) -> io::Result<()> {
        // SAFETY: no caller passes a request that takes its argument for an address.
        check(unsafe { libc::ioctl(self.file.as_raw_fd(), request, value) }).map(drop)
    }

    fn send<T: IntoBytes + Immutable>(&self, number: u64, argument: T) -> io::Result<()> {
        let request = nix::request_code_write!(IOCTL_TYPE, number, size_of::<T>());
        // SAFETY: the request holds the argument's size, and says that Linux only reads it. The
        // memory that an argument names is volatile, and stays pinned until the VM is gone.
        check(unsafe { libc::ioctl(self.file.as_raw_fd(), request, &raw const argument) }).map(drop)
    }

    fn exchange<T: FromBytes>(
        &self,
        number: u64,
        declared_size: usize,
        argument: &mut T,
    ) -> io::Result<()> {
        let request = nix::request_code_readwrite!(IOCTL_TYPE, number, declared_size);
        // SAFETY: each caller's argument has room for the largest answer, and any bytes are valid.
        check(unsafe { libc::ioctl(self.file.as_raw_fd(), request, ptr::from_mut(argument)) })
            .map(drop)
    }

    fn wait(&self) -> io::Result<()> {
        self.waiting.store(true, SeqCst);
        let result =
            if self.cancelled.load(SeqCst) { Ok(()) } else { self.plain(ATTACH_IOREQ_CLIENT) };
        self.waiting.store(false, SeqCst);
        self.cancelled.store(false, SeqCst);
        result
    }
}

impl Driver for Hsm {
    fn ioctl(&self, call: Call) -> io::Result<()> {
        match call {
            Call::Create(creation, page) => {
                creation.io_request_page = page.address();
                self.exchange(CREATE_VM, size_of_val(creation), creation)
            }
            Call::Destroy => self.plain(DESTROY_VM),
            Call::Start => self.plain(START_VM),
            Call::Pause => self.plain(PAUSE_VM),
            Call::Reset => self.plain(RESET_VM),
            Call::SetRegisters(registers) => self.send(SET_VCPU_REGS, registers),
            Call::InjectMsi(message) => self.send(INJECT_MSI, message),
            Call::SetLine(line) => self.by_value(
                nix::request_code_write!(IOCTL_TYPE, SET_IRQLINE, size_of::<u64>()),
                line.into(),
            ),
            Call::Finish { vcpu } => {
                self.send(NOTIFY_REQUEST_FINISH, Finished { reserved: 0, vcpu: vcpu as u32 })
            }
            Call::CreateClient => self.plain(CREATE_IOREQ_CLIENT),
            Call::Wait => self.wait(),
            Call::ClearRequests => self.plain(CLEAR_VM_IOREQ),
            Call::MapRam(ram, range) => {
                let mapping = MemoryMapping {
                    kind: MEMORY_IS_RAM,
                    rights: RegionAttributes::ALL_RIGHTS.bits(),
                    guest_address: range.start,
                    own_address: ram.own_address(&range).ok_or(io::ErrorKind::InvalidInput)?,
                    length: range.end - range.start,
                };
                self.send(SET_MEMSEG, mapping)
            }
            Call::RouteInterrupt(interrupt) => self.send(SET_PTDEV_INTR, interrupt),
            Call::AssignPci(device) => self.send(ASSIGN_PCIDEV, device),
            Call::AddVirtualDevice(device) => self.send(CREATE_VDEV, device),
            Call::Ioeventfd { event, address, bound } => {
                let flags = if bound { 0 } else { IOEVENTFD_REMOVE };
                let (fd, length) = (event.as_raw_fd(), size_of::<u16>() as u32);
                self.send(IOEVENTFD, Ioeventfd { fd, flags, address, length, reserved: 0, data: 0 })
            }
            Call::BindIrqfd(event, message) => {
                self.send(IRQFD, Irqfd { fd: event.as_raw_fd(), flags: 0, message })
            }
        }
    }

    fn open_tap(&self, name: InterfaceName, header_size: usize) -> Result<Box<dyn Tap>> {
        Ok(Box::new(tap::open(name, header_size)?))
    }

    /// A signal that comes just before the ioctl does not interrupt it, so this repeats the signal.
    fn cancel_wait(&self) {
        self.cancelled.store(true, SeqCst);
        while self.cancelled.load(SeqCst) && self.waiting.load(SeqCst) {
            let _ = pthread_kill(self.waiter, KICK);
            thread::sleep(Duration::from_millis(1));
        }
    }
}
