//! What the device model learns from the Service VM's `/sys` and `/proc`, and asks of them.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::{fs, iter};

use anyhow::{Context, Result, ensure};
use bulkhead_devices::pci::registers::{
    CAPABILITIES, HAS_CAPABILITIES, HEADER_SIZE, INTERRUPT_PIN, STATUS, capability,
};
use bulkhead_scenario::Bdf;

const MADT_HEADER_SIZE: usize = 44;
const LOCAL_APIC: u8 = 0;
const LOCAL_X2APIC: u8 = 9;

pub struct ServiceVm {
    pub root: PathBuf,
}

impl Default for ServiceVm {
    fn default() -> Self {
        Self { root: "/".into() }
    }
}

impl ServiceVm {
    fn read(&self, path: &str) -> Result<Vec<u8>> {
        fs::read(self.root.join(path)).with_context(|| format!("cannot read /{path}"))
    }

    /// The APIC ID of each physical CPU. The hypervisor lists them all in the Service VM's MADT,
    /// with their numbers as processor UIDs.
    pub fn apic_ids(&self) -> Result<BTreeMap<usize, u32>> {
        let madt = self.read("sys/firmware/acpi/tables/APIC")?;
        let mut entries = madt.get(MADT_HEADER_SIZE..).unwrap_or_default();
        let mut ids = BTreeMap::new();
        while let &[_, length @ (2..), ..] = entries
            && let Some(entry) = entries.split_off(..usize::from(length))
        {
            ids.extend(match *entry {
                [LOCAL_APIC, _, uid, id, ..] => Some((uid.into(), id.into())),
                [LOCAL_X2APIC, _, _, _, a, b, c, d, _, _, _, _, uid, ..] => {
                    Some((uid.into(), u32::from_le_bytes([a, b, c, d])))
                }
                _ => None,
            });
        }
        Ok(ids)
    }

    /// Pinning more than there is would not fail, but have Linux kill some process.
    pub fn check_free_memory(&self, needed: u64) -> Result<()> {
        let report = String::from_utf8(self.read("proc/meminfo")?)?;
        let line = report.lines().find_map(|line| line.strip_prefix("MemAvailable:"));
        let kib = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
        let free = kib.context("/proc/meminfo has no MemAvailable")? << 10;
        ensure!(
            needed <= free,
            "it needs {} MiB, and the Service VM has {} MiB free",
            needed >> 20,
            free >> 20
        );
        Ok(())
    }

    /// Whether a physical function can interrupt by its pin alone.
    pub fn needs_intx(&self, function: Bdf) -> Result<bool> {
        let config = self.read(&format!("{}/config", folder(function)))?;
        let byte = |offset: u16| config.get(usize::from(offset)).copied().unwrap_or(0);
        // A pointer's two lowest bits are reserved.
        let follow = |at| Some(u16::from(byte(at) & !0b11)).filter(|&next| next >= HEADER_SIZE);
        let has_list = u32::from(byte(STATUS)) & HAS_CAPABILITIES != 0;
        let first = follow(CAPABILITIES).filter(|_| has_list);
        // A broken device's list may loop.
        let mut list = iter::successors(first, |at| follow(at + 1)).take(config.len());
        let has_msi = list.any(|at| [capability::MSI, capability::MSIX].contains(&byte(at)));
        Ok(!has_msi && byte(INTERRUPT_PIN) != 0)
    }

    /// Takes a physical function from its driver, if it has one.
    pub fn release(&self, function: Bdf) -> Result<Released> {
        let name = format!("0000:{function}");
        let driver = self.root.join(folder(function)).join("driver").canonicalize().ok();
        if let Some(driver) = &driver {
            fs::write(driver.join("unbind"), &name).context("cannot unbind its driver")?;
        }
        Ok(Released { name, driver })
    }
}

fn folder(function: Bdf) -> String {
    format!("sys/bus/pci/devices/0000:{function}")
}

/// Gives the function back to its driver when dropped, which must be after the VM is destroyed.
pub struct Released {
    name: String,
    driver: Option<PathBuf>,
}

impl Drop for Released {
    fn drop(&mut self) {
        if let Some(Err(error)) =
            self.driver.as_ref().map(|driver| fs::write(driver.join("bind"), &self.name))
        {
            crate::say(format_args!("cannot give {} back to its driver: {error}", self.name));
        }
    }
}
