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

use super::check;
use crate::driver::{Call, Driver};

const PATH: &str = "/dev/acrn_hsm";
/// Interrupts the wait for a request. Nothing else here uses it.
const KICK: Signal = Signal::SIGURG;

const IOCTL_TYPE: u64 = 0xa2;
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
        let result = if self.cancelled.load(SeqCst) { Ok(()) } else { self.plain(0x33) };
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
                self.exchange(0x10, size_of_val(creation), creation)
            }
            Call::Destroy => self.plain(0x11),
            Call::Start => self.plain(0x12),
            Call::Pause => self.plain(0x13),
            Call::Reset => self.plain(0x15),
            Call::SetRegisters(registers) => self.send(0x16, registers),
            Call::InjectMsi(message) => self.send(0x23, message),
            Call::SetLine(line) => self.by_value(
                nix::request_code_write!(IOCTL_TYPE, 0x25, size_of::<u64>()),
                line.into(),
            ),
            Call::Finish { vcpu } => self.send(0x31, [0, vcpu as u32]),
            Call::CreateClient => self.plain(0x32),
            Call::Wait => self.wait(),
            Call::ClearRequests => self.plain(0x35),
            Call::MapRam(ram, range) => {
                let mapping = MemoryMapping {
                    kind: MEMORY_IS_RAM,
                    rights: RegionAttributes::ALL_RIGHTS.bits(),
                    guest_address: range.start,
                    own_address: ram.own_address(&range).ok_or(io::ErrorKind::InvalidInput)?,
                    length: range.end - range.start,
                };
                self.send(0x41, mapping)
            }
            Call::RouteInterrupt(interrupt) => self.send(0x53, interrupt),
            Call::AssignPci(device) => self.send(0x55, device),
            Call::AddVirtualDevice(device) => self.send(0x59, device),
            Call::PowerState(query, answer) => {
                answer[0] = query.into();
                self.exchange(0x60, size_of::<u64>(), answer)
            }
            Call::Ioeventfd { event, address, bound } => {
                let flags = if bound { 0 } else { IOEVENTFD_REMOVE };
                self.send(
                    0x70,
                    Ioeventfd {
                        fd: event.as_raw_fd(),
                        flags,
                        address,
                        length: 2,
                        reserved: 0,
                        data: 0,
                    },
                )
            }
            Call::BindIrqfd(event, message) => {
                self.send(0x71, Irqfd { fd: event.as_raw_fd(), flags: 0, message })
            }
        }
    }

    /// A signal that comes just before the ioctl is lost on it, so this insists.
    fn cancel_wait(&self) {
        self.cancelled.store(true, SeqCst);
        while self.cancelled.load(SeqCst) && self.waiting.load(SeqCst) {
            let _ = pthread_kill(self.waiter, KICK);
            thread::sleep(Duration::from_millis(1));
        }
    }
}
