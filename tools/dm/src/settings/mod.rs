//! What a VM is to be, whether the scenario says so or the command line.

mod flags;
mod scenario;
mod slots;

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use bulkhead_abi::{GuestFlags, pad_text};
use bulkhead_loader::{MemoryMap, Raw, SerialPort, layout::PAGE_SIZE};
use bulkhead_scenario::{Bdf, Size};

pub use flags::{Command, parse};

const MAX_QUEUES: u16 = 16;

#[derive(Debug, Default)]
pub struct Settings {
    pub name: String,
    /// Identifies the VM to the hypervisor, instead of its name.
    pub uuid: Option<[u8; 16]>,
    pub memory: u64,
    pub cpus: Cpus,
    pub flags: GuestFlags,
    pub kernel: Option<PathBuf>,
    pub raw: Option<Raw>,
    pub initrd: Option<PathBuf>,
    pub modules: Vec<(PathBuf, String)>,
    pub cmdline: String,
    pub uarts: Vec<(SerialPort, Endpoint)>,
    /// They only need describing to the guest.
    pub hypervisor_uarts: Vec<SerialPort>,
    /// Likewise SGX's enclave page cache, which the hypervisor has mapped.
    pub epc: Option<Range<u64>>,
    /// Interrupt lines that the hypervisor drives.
    pub taken_lines: Vec<u32>,
    pub functions: BTreeMap<Bdf, Function>,
    pub mac_seed: String,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub enum Cpus {
    /// The hypervisor knows them.
    #[default]
    OfTheScenario,
    ApicIds(Vec<u32>),
}

/// What a console is connected to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Stdio,
    /// A new pseudo-terminal.
    Pty,
    Terminal(PathBuf),
    /// A Unix socket to listen on.
    Socket(PathBuf),
    /// Output only.
    File(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Disk {
    pub path: PathBuf,
    pub size_if_missing: Option<u64>,
    pub read_only: bool,
    pub write_through: bool,
    pub queues: u16,
}

/// What sits in a slot of the VM's PCI bus.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Function {
    IsaBridge,
    Block(Disk),
    Net {
        tap: String,
        mac: Option<[u8; 6]>,
    },
    Console(Endpoint),
    Entropy,
    Passthrough {
        address: Bdf,
        force_intx: bool,
    },
    SharedMemory {
        name: String,
        size: u32,
    },
    SerialLink {
        index: u16,
    },
    /// A link that the hypervisor has put there by itself.
    OfTheHypervisor,
}

impl Settings {
    pub fn identity(&self) -> Result<[u8; 16]> {
        self.uuid.or(pad_text(&self.name)).context("a VM's name has at most 15 bytes")
    }

    fn add_function(&mut self, slot: Bdf, function: Function) -> Result<()> {
        ensure!(slot.bus() == 0, "slot {slot} is not on bus 0, the only one");
        ensure!(slot.0 != 0, "slot {slot} is the host bridge's");
        match self.functions.insert(slot, function) {
            Some(other) => anyhow::bail!("slot {slot} already holds {other}"),
            None => Ok(()),
        }
    }

    /// Checks what only the whole can show, and adds what follows from it.
    fn complete(&mut self) -> Result<()> {
        self.identity()?;
        ensure!(self.kernel.is_some(), "the VM has no kernel: give -k FILE");
        ensure!(self.memory != 0, "the VM has no memory: give -m SIZE");
        let is_possible = (Size::mib(1).0..1 << 46).contains(&self.memory)
            && self.memory.is_multiple_of(PAGE_SIZE);
        ensure!(
            is_possible,
            "the VM's memory is {}, and must be whole pages from 1M up to 64T",
            Size(self.memory)
        );
        if let Some(epc) = &self.epc {
            ensure!(
                MemoryMap::standard(self.memory)
                    .ram()
                    .all(|ram| ram.end <= epc.start || epc.end <= ram.start),
                "{} of memory would cover the VM's EPC at {:#x}",
                Size(self.memory),
                epc.start
            );
        }

        let mut consoles: Vec<_> = self.uarts.iter().map(|(_, endpoint)| endpoint).collect();
        for (slot, function) in &self.functions {
            let first = Bdf::new(0, slot.device(), 0);
            ensure!(
                first.0 == 0 || self.functions.contains_key(&first),
                "a guest finds {slot} only if {first} holds a device too"
            );
            match function {
                Function::Console(endpoint) => consoles.push(endpoint),
                Function::Block(disk) => ensure!(
                    (1..=MAX_QUEUES).contains(&disk.queues),
                    "a disk has 1 to {MAX_QUEUES} queues, not {}",
                    disk.queues
                ),
                _ => {}
            }
        }
        consoles.retain(|&endpoint| *endpoint == Endpoint::Stdio);
        ensure!(consoles.len() <= 1, "only one console can be on stdio");

        if self.flags.contains(GuestFlags::LAPIC_PASSTHROUGH) {
            self.flags |= GuestFlags::REAL_TIME;
        }
        // The Service VM may not notify a VM that outranks it.
        if self.flags.contains(GuestFlags::REAL_TIME) {
            self.flags |= GuestFlags::IO_COMPLETION_POLLING;
        }
        Ok(())
    }
}

impl Cpus {
    /// A bit for each physical CPU, given the APIC ID of each.
    pub fn bitmap(&self, apic_ids: &BTreeMap<usize, u32>) -> Result<u64> {
        let Self::ApicIds(wanted) = self else {
            return Ok(0);
        };
        wanted.iter().try_fold(0, |bitmap, wanted| {
            let cpu = apic_ids.iter().find(|(_, id)| *id == wanted);
            let bit = cpu.and_then(|(&cpu, _)| 1_u64.checked_shl(cpu as u32));
            Ok(bitmap
                | bit.with_context(|| {
                    format!("no CPU has APIC ID {wanted}; there are {:?}", apic_ids.values())
                })?)
        })
    }
}

fn parse_mac(text: &str) -> Result<[u8; 6]> {
    let bytes: Option<Vec<u8>> =
        text.split(':').map(|byte| u8::from_str_radix(byte, 16).ok()).collect();
    let mac = bytes.and_then(|bytes| <[u8; 6]>::try_from(bytes).ok());
    mac.filter(|mac| mac[0] & 1 == 0)
        .with_context(|| format!("{text} is not a unicast MAC address"))
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Stdio => f.write_str("stdio"),
            Self::Pty => f.write_str("a pseudo-terminal"),
            Self::Terminal(path) | Self::Socket(path) | Self::File(path) => path.display().fmt(f),
        }
    }
}

impl fmt::Display for Function {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::IsaBridge => write!(f, "the ISA bridge"),
            Self::Block(disk) => write!(f, "the disk {}", disk.path.display()),
            Self::Net { tap, .. } => write!(f, "the network card on {tap}"),
            Self::Console(_) => write!(f, "the console"),
            Self::Entropy => write!(f, "the entropy source"),
            Self::Passthrough { address, .. } => write!(f, "the board's device {address}"),
            Self::SharedMemory { name, .. } => write!(f, "the shared memory \"{name}\""),
            Self::SerialLink { index } => write!(f, "serial link {index}"),
            Self::OfTheHypervisor => write!(f, "a link of the scenario"),
        }
    }
}
