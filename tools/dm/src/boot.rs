//! The part of firmware and boot loader: loading the VM's kernel.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use bulkhead_abi::VcpuRegs;
use bulkhead_loader::{Image, MemoryMap, Module, Platform};
use vm_memory::{Bytes, GuestAddress};

use crate::settings::Settings;
use crate::sys::Ram;

/// The VM's files. They are read once, so that nothing that happens to them can fail a reboot.
pub struct Files {
    kernel: Vec<u8>,
    initrd: Option<Vec<u8>>,
    modules: Vec<Vec<u8>>,
}

impl Files {
    pub fn read(settings: &Settings) -> Result<Self> {
        let read =
            |path: &Path| fs::read(path).with_context(|| format!("cannot read {}", path.display()));
        Ok(Self {
            kernel: read(settings.kernel.as_deref().context("it has no kernel")?)?,
            initrd: settings.initrd.as_deref().map(read).transpose()?,
            modules: settings.modules.iter().map(|(path, _)| read(path)).collect::<Result<_>>()?,
        })
    }

    /// Loads them into zeroed RAM, and returns the state in which the first vCPU starts.
    pub fn load(&self, settings: &Settings, platform: &Platform, ram: &Ram) -> Result<VcpuRegs> {
        let modules = self.modules.iter().zip(&settings.modules);
        let image = Image {
            kernel: &self.kernel,
            raw: settings.raw,
            cmdline: &settings.cmdline,
            initrd: self.initrd.as_deref(),
            modules: modules.map(|(bytes, (_, cmdline))| Module { bytes, cmdline }).collect(),
        };
        let plan = bulkhead_loader::plan(&image, &MemoryMap::standard(settings.memory), platform)?;
        for chunk in &plan.chunks {
            ram.write_slice(&chunk.bytes, GuestAddress(chunk.address))?;
        }
        Ok(plan.entry)
    }
}
