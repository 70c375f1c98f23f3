//! The part of firmware and boot loader: describing the VM's CPUs, and loading its kernel.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use bulkhead_abi::VcpuRegs;
use bulkhead_abi::power::{Query, QueryKind};
use bulkhead_loader::{Cpu, Image, MemoryMap, Module, Platform};
use vm_memory::{Bytes, GuestAddress};
use zerocopy::{FromBytes, IntoBytes};

use crate::settings::Settings;
use crate::sys::Ram;
use crate::sys::driver::{Call, Driver, PowerAnswer};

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

/// A vCPU, with the power states that the hypervisor reports for it.
pub fn describe_cpu(driver: &dyn Driver, vm_id: u16, vcpu: u8, apic_id: u32) -> Cpu {
    let query = |kind| Query { kind, state: 0, vcpu, vm_id: vm_id as u8 };
    Cpu {
        p_states: states(driver, query(QueryKind::PStateCount), QueryKind::PState, 0)
            .unwrap_or_default(),
        c_states: states(driver, query(QueryKind::CStateCount), QueryKind::CState, 1)
            .unwrap_or_default(),
        ..Cpu::new(vcpu, apic_id)
    }
}

/// `None` where the hypervisor has no data.
fn states<T: FromBytes>(
    driver: &dyn Driver,
    count: Query,
    kind: QueryKind,
    first: u8,
) -> Option<Vec<T>> {
    let ask = |query| {
        let mut answer = PowerAnswer::default();
        driver.ioctl(Call::PowerState(query, &mut answer)).ok().map(|()| answer)
    };
    let state =
        |state| Some(T::read_from_prefix(ask(Query { kind, state, ..count })?.as_bytes()).ok()?.0);
    (first..=u8::MAX).take(usize::from(ask(count)?[0] as u8)).map(state).collect()
}
