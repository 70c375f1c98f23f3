//! The machine under inspection, and the list of what it would not tell.

use std::fmt::Display;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use bulkhead_scenario::Bdf;
use rustix::thread::{CpuSet, sched_setaffinity};

pub const NEEDS_ROOT: &str = "only root may read this";

/// Given a CPU, a leaf and a subleaf: EAX, EBX, ECX and EDX, unless that CPU is out of reach.
type Cpuid<'a> = &'a dyn Fn(usize, u32, u32) -> Option<[u32; 4]>;

/// Moves this thread to `cpu` for good, and runs CPUID there.
pub fn cpuid(cpu: usize, leaf: u32, subleaf: u32) -> Option<[u32; 4]> {
    let mut only = CpuSet::new();
    only.set((cpu < CpuSet::MAX_CPU).then_some(cpu)?);
    sched_setaffinity(None, &only).ok()?;
    let result = std::arch::x86_64::__cpuid_count(leaf, subleaf);
    Some([result.eax, result.ebx, result.ecx, result.edx])
}

pub struct Probe<'a> {
    /// What stands for `/`.
    root: &'a Path,
    cpuid: Cpuid<'a>,
    unread: Vec<String>,
}

impl<'a> Probe<'a> {
    pub fn new(root: &'a Path, cpuid: Cpuid<'a>) -> Self {
        let unread = Vec::new();
        Self { root, cpuid, unread }
    }

    pub fn cannot_read(&mut self, what: impl Display, why: impl Display) {
        let note = format!("{what}: {why}");
        if !self.unread.contains(&note) {
            self.unread.push(note);
        }
    }

    pub fn into_unread(self) -> Vec<String> {
        self.unread
    }

    /// Zeros for a leaf that the CPU lacks, where the instruction would give another leaf's data.
    pub fn cpuid(&self, cpu: usize, leaf: u32, subleaf: u32) -> [u32; 4] {
        const EXTENDED: u32 = 1 << 31;
        let [last, ..] = (self.cpuid)(cpu, leaf & EXTENDED, 0).unwrap_or_default();
        let result = (self.cpuid)(cpu, leaf, subleaf).filter(|_| leaf <= last);
        result.unwrap_or_default()
    }

    pub fn exists(&self, path: impl AsRef<Path>) -> bool {
        self.root.join(path).exists()
    }

    /// Reads a file that must be there.
    pub fn require(&mut self, what: &str, path: impl AsRef<Path>) -> Option<Vec<u8>> {
        let result = fs::read(self.root.join(&path));
        match &result {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                self.cannot_read(what, NEEDS_ROOT);
            }
            Err(error) => self.cannot_read(what, format!("/{}: {error}", path.as_ref().display())),
            Ok(_) => {}
        }
        result.ok()
    }

    pub fn text(&self, path: impl AsRef<Path>) -> Option<String> {
        let bytes = fs::read(self.root.join(path)).ok()?;
        Some(String::from_utf8_lossy(&bytes).trim().to_owned())
    }

    pub fn number<T: TryFrom<u64>>(&self, path: impl AsRef<Path>) -> Option<T> {
        number(&self.text(path)?)
    }

    /// Reads a list such as `0-3,8`.
    pub fn cpu_list(&self, path: impl AsRef<Path>) -> Option<Vec<usize>> {
        let mut cpus = Vec::new();
        for part in self.text(path)?.split(',') {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            cpus.extend(usize::from(number::<u16>(first)?)..=number::<u16>(last)?.into());
        }
        Some(cpus)
    }

    /// The entries of `directory` whose names begin with `prefix`, with `ttyS2` before `ttyS10`.
    pub fn list(&self, directory: impl AsRef<Path>, prefix: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.root.join(&directory)).into_iter().flatten();
        let mut names: Vec<_> = entries
            .filter_map(|entry| entry.ok()?.file_name().into_string().ok())
            .filter(|name| name.starts_with(prefix))
            .collect();
        let stem = |name: &str| name.trim_end_matches(char::is_numeric).to_owned();
        names.sort_by_key(|name| (stem(name), name.len(), name.clone()));
        let in_directory = |name| directory.as_ref().join(name);
        names.into_iter().map(in_directory).collect()
    }

    /// Where the link `path` leads in the end.
    pub fn resolve(&self, path: impl AsRef<Path>) -> Option<PathBuf> {
        self.root.join(path).canonicalize().ok()
    }

    /// The PCI function nearest above a device in the kernel's tree.
    pub fn pci_parent(&self, path: impl AsRef<Path>) -> Option<Bdf> {
        self.resolve(path)?.ancestors().find_map(pci_address)
    }
}

pub fn name(path: &Path) -> &str {
    let name = path.file_name();
    name.and_then(|name| name.to_str()).unwrap_or_default()
}

/// The function that a directory is named for, if it is in PCI segment 0.
pub fn pci_address(path: &Path) -> Option<Bdf> {
    name(path).strip_prefix("0000:")?.parse().ok()
}

/// Decimal, or hexadecimal after `0x`.
pub fn number<T: TryFrom<u64>>(text: &str) -> Option<T> {
    let (digits, radix) = text.strip_prefix("0x").map_or((text, 10), |hex| (hex, 16));
    u64::from_str_radix(digits, radix).ok()?.try_into().ok()
}
