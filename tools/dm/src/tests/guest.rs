//! A Service VM in a temporary folder, and a launched VM whose vCPU is the test.

use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
use bulkhead_abi::io::{Direction, IoKind, IoRequest, IoState};
use tempfile::TempDir;
use vm_memory::{Bytes, GuestAddress};
use zerocopy::IntoBytes;

use super::fake::Fake;
use crate::board::ShutdownReason;
use crate::machine::Machine;
use crate::service_vm::ServiceVm;
use crate::settings::{Command, Settings, parse};
use crate::sys::Ram;

pub const KERNEL_ADDRESS: u64 = 0x10_0000;

/// Waits until `attempt` gives something.
#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(result) = attempt() {
            return result;
        }
        assert!(start.elapsed() < Duration::from_secs(60), "it never happened");
        thread::sleep(Duration::from_micros(50));
    }
}

pub struct Host {
    pub folder: TempDir,
    pub fake: Arc<Fake>,
}

impl Host {
    /// CPUs 0, 1 and 2 have the APIC IDs 0, 4 and 300. The kernel is a flat Multiboot file.
    pub fn new() -> Self {
        let host = Self { folder: TempDir::new().unwrap(), fake: Arc::default() };
        let cpus: [&[u8]; 4] = [
            &[0; 44],
            &[0, 8, 0, 0, 1, 0, 0, 0],
            &[0, 8, 1, 4, 0, 0, 0, 0],
            [0x1009_u32, 300, 0, 2].as_bytes(),
        ];
        host.write("sys/firmware/acpi/tables/APIC", cpus.concat());
        host.write("proc/meminfo", "MemTotal: 9 kB\nMemAvailable:   524288 kB\n");
        let (magic, flags, at) = (0x1bad_b002_u32, 1 << 16, KERNEL_ADDRESS as u32);
        host.write(
            "kernel",
            [magic, flags, (magic + flags).wrapping_neg(), at, at, 0, 0, at + 32, 0].as_bytes(),
        );
        host
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), contents).unwrap();
    }

    /// `~` in the line stands for the folder.
    pub fn settings(&self, line: &str) -> Result<Settings> {
        let line = line.replace('~', self.folder.path().to_str().unwrap());
        match parse(line.split_whitespace())? {
            Command::Launch(settings) => Ok(*settings),
            Command::Print(text) => anyhow::bail!(text),
        }
    }

    pub fn create(&self, flags: &str) -> Result<Machine> {
        let settings = self.settings(&format!("-m 16M -k ~/kernel {flags} vm"))?;
        Machine::create(settings, self.fake.clone(), &ServiceVm { root: self.path("") })
    }

    pub fn launch(self, flags: &str) -> Guest {
        let machine = Arc::new(self.create(flags).unwrap());
        let runner = machine.clone();
        let thread = Some(thread::spawn(move || runner.run()));
        let ram = self.fake.state().ram.clone().unwrap();
        Guest { host: self, machine, ram, thread }
    }
}

pub struct Guest {
    pub host: Host,
    pub machine: Arc<Machine>,
    pub ram: Arc<Ram>,
    thread: Option<JoinHandle<Result<ShutdownReason>>>,
}

impl Guest {
    /// Posts a request for vCPU 0, as Linux hands it over, and does not wait.
    pub fn post(&self, mut request: IoRequest, size: u64, written: Option<u64>) {
        request.size = size;
        request.direction = written.map_or(Direction::Read, |_| Direction::Write) as u32;
        request.value = written.unwrap_or(0);
        request.state = IoState::Pending as u32;
        let mut state = self.host.fake.state();
        let slot = state.page.as_ref().unwrap().slot(0).unwrap();
        slot.write_slice(request.as_bytes(), 0).unwrap();
        slot.store(IoState::Processing as u32, IoRequest::STATE_OFFSET, SeqCst).unwrap();
        state.requests += 1;
        self.host.fake.changed.notify_all();
    }

    pub fn access(&self, request: IoRequest, size: u64, written: Option<u64>) -> u64 {
        self.post(request, size, written);
        let page = self.host.fake.state().page.clone().unwrap();
        let slot = page.slot(0).unwrap();
        eventually(|| {
            (slot.load::<u32>(IoRequest::STATE_OFFSET, SeqCst).unwrap() == IoState::Complete as u32)
                .then_some(())
        });
        slot.read_obj::<u64>(IoRequest::VALUE_OFFSET).unwrap()
            & u64::MAX >> (64 - 8 * size.clamp(1, 8))
    }

    pub fn read(&self, request: IoRequest, size: u64) -> u64 {
        self.access(request, size, None)
    }

    pub fn write(&self, request: IoRequest, size: u64, value: u64) {
        let state = self.host.fake.state();
        match state.ioeventfds.get(&request.address) {
            Some(mut event) => event.write_all(1_u64.as_bytes()).unwrap(),
            None => {
                drop(state);
                self.access(request, size, Some(value));
            }
        }
    }

    pub fn peek(&self, address: u64, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.ram.read_slice(&mut bytes, GuestAddress(address)).unwrap();
        bytes
    }

    pub fn poke(&self, address: u64, bytes: &[u8]) {
        self.ram.write_slice(bytes, GuestAddress(address)).unwrap();
    }

    pub fn tables_hold(&self, bytes: &[u8]) -> bool {
        self.peek(0xe_0000, 0x2_0000).windows(bytes.len()).any(|window| window == bytes)
    }

    pub fn reboot(&self) {
        let starts =
            eventually(|| Some(self.host.fake.state().starts).filter(|&starts| starts > 0));
        self.post(port(0xcf9), 1, Some(6));
        eventually(|| (self.host.fake.state().starts > starts).then_some(()));
    }

    pub fn power_off(&mut self) {
        self.post(port(0x404), 2, Some(0x3400));
        assert_eq!(self.ending().unwrap(), ShutdownReason::PowerOff);
    }

    pub fn ending(&mut self) -> Result<ShutdownReason> {
        self.thread.take().unwrap().join().unwrap()
    }
}

pub fn port(address: u64) -> IoRequest {
    IoRequest { kind: IoKind::Port as u32, address, ..IoRequest::default() }
}

pub fn mmio(address: u64) -> IoRequest {
    IoRequest { kind: IoKind::Mmio as u32, address, ..IoRequest::default() }
}

pub fn config(pci_device: u32, register: u64) -> IoRequest {
    IoRequest {
        kind: IoKind::PciConfig as u32,
        pci_device,
        pci_register: register as u32,
        ..IoRequest::default()
    }
}
