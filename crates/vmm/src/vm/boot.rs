//! Gives a VM that starts at boot its RAM, and loads its kernel there.

use alloc::{boxed::Box, string::String, vec::Vec};

use bulkhead_loader::{
    self as loader, Cpu, Image, MemoryMap, Module, Plan, Platform, Raw, Region, SerialPort,
    layout::{LEGACY_HOLE, LOW_RAM_END},
};
use bulkhead_scenario::Size;

use super::Vm;
use crate::{
    address::{GuestPhys, HostPhys},
    arch::Mapping,
    ensure, failures,
    memory::{ADDRESS_LIMIT, MapError, Purpose},
};

/// What stays with the hypervisor when the Service VM takes the rest: for the vCPUs, nested
/// tables and IOMMU tables of VMs to come. Tables of small pages take 1/512 of what they map.
const RESERVE: usize = 16 << 20;
const RESERVE_PER_BYTE: usize = 128;

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("needs {wanted} of RAM in one piece, and the board has {available} left")]
    NoRam { wanted: Size, available: Size },
    #[error("needs {wanted} of RAM at {address:#x}, which is not free RAM on this board")]
    RamTaken { wanted: Size, address: usize },
    #[error("needs {wanted} of RAM, and the board has {available} left")]
    TooLittleLeft { wanted: Size, available: Size },
    #[error(transparent)]
    Map(#[from] MapError),
    #[error("the boot loader gave no module tagged \"{0}\"")]
    NoModule(String),
    #[error("cannot load its kernel: {0}")]
    Kernel(#[from] loader::Error),
}

impl Vm {
    pub fn claim_ram(&self) -> Result<(), LoadError> {
        if self.is_service() {
            return self.claim_low_ram();
        }
        let mut fixed = self.config.host_address.map(|address| address as usize);
        for range in MemoryMap::standard(self.config.memory_bytes()).ram() {
            let size = (range.end - range.start) as usize;
            self.add_ram(range.start.into(), size, fixed)?;
            fixed = fixed.map(|address| address + LOW_RAM_END as usize);
        }
        Ok(())
    }

    pub(crate) fn add_ram(
        &self,
        start: GuestPhys,
        size: usize,
        fixed: Option<usize>,
    ) -> Result<(), LoadError> {
        let wanted = Size(size as u64);
        let explain = |available: usize| match fixed {
            Some(address) => LoadError::RamTaken { wanted, address },
            None => LoadError::NoRam { wanted, available: Size(available as u64) },
        };
        let target = self.host.claim_ram(size, fixed.map(HostPhys::from)).map_err(explain)?;
        Ok(self.memory.add(start, size, Mapping::ram(target), Purpose::Ram)?)
    }

    /// The Service VM's addresses are the host's own, so that its devices need no IOMMU. Only the
    /// firmware's area is a copy, since that is where its ACPI tables go.
    fn claim_low_ram(&self) -> Result<(), LoadError> {
        let hole = LEGACY_HOLE.start as usize..LEGACY_HOLE.end as usize;
        self.add_ram(hole.start.into(), hole.len(), None)?;
        let limit = self.config.memory.map(|size| size.0 as usize);
        let largest = || self.host.claim_ram(ADDRESS_LIMIT, None).err().unwrap_or(0);
        let mapped = limit.unwrap_or_else(largest) / 2 + self.vmm.scenario.memory_lent() as usize;
        let mut total = 0;
        for range in self.host.claim_low_ram(limit, RESERVE + mapped / RESERVE_PER_BYTE) {
            let (start, end) = (range.start.as_usize(), range.end.as_usize());
            total += end - start;
            let parts = [start..end.min(hole.start), start.max(hole.end)..end];
            for part in parts.into_iter().filter(|part| !part.is_empty()) {
                let mapping = Mapping::ram(part.start.into());
                self.memory.add(part.start.into(), part.len(), mapping, Purpose::Ram)?;
            }
        }
        let (wanted, available) = (Size(self.config.memory_bytes()), Size(total as u64));
        ensure(wanted.0 <= available.0, LoadError::TooLittleLeft { wanted, available })
    }

    /// How the VM would be loaded. This touches no memory.
    pub fn plan(&self) -> Result<Plan<'static>, LoadError> {
        let config = self.config;
        let module =
            |tag: &str| self.host.module(tag).ok_or_else(|| LoadError::NoModule(tag.into()));
        let modules = config.modules.iter();
        let modules = modules
            .map(|entry| Ok(Module { bytes: module(&entry.file)?, cmdline: &entry.cmdline }));
        let image = Image {
            kernel: module(config.kernel.as_deref().unwrap_or_default())?,
            raw: Raw::new(config.load_address, config.entry_address),
            cmdline: &config.cmdline,
            initrd: config.initrd.as_deref().map(module).transpose()?,
            modules: modules.collect::<Result<_, LoadError>>()?,
        };
        let areas = self.memory.ram().into_iter();
        let ram =
            areas.map(|(start, _, size)| Region::ram(start.as_u64()..(start + size).as_u64()));
        let reserved = failures::page_in(self).map(Region::reserved);
        Ok(loader::plan(&image, &MemoryMap::new(ram.chain(reserved)), &self.platform())?)
    }

    fn platform(&self) -> Platform {
        let uid = |index: usize, cpu: usize| if self.is_service() { cpu } else { index } as u8;
        let own = self.vcpus.iter().map(|vcpu| Cpu::new(uid(vcpu.index, vcpu.cpu), vcpu.apic_id));
        let mut cpus: Vec<_> = own.collect();
        // The device model finds the APIC IDs of the other CPUs here.
        for (cpu, &apic_id) in self.host.apic_ids().iter().enumerate() {
            if self.is_service() && !self.config.cpus.contains(&cpu) {
                cpus.push(Cpu { absent: true, ..Cpu::new(cpu as u8, apic_id) });
            }
        }
        let uarts = self.config.uarts().into_iter();
        let uarts = uarts.map(|uart| SerialPort { port: uart.port, irq: uart.irq });
        let serial_ports = uarts.chain(self.io.serial_ports()).collect();
        Platform { cpus, serial_ports, pci: Some(self.io.pci_root()) }
    }

    /// Zeroes at most `limit` bytes of RAM, after the first `done`. Returns how many that were.
    pub(super) fn scrub(&self, mut done: usize, limit: usize) -> usize {
        for (_, start, size) in self.memory.ram() {
            if done < size {
                let count = limit.min(size - done);
                self.host.zero(start + done, count);
                return count;
            }
            done -= size;
        }
        0
    }

    /// Copies the kernel into scrubbed RAM, and leaves the first vCPU its entry state.
    pub(super) fn load(&self) -> Result<(), LoadError> {
        let plan = self.plan()?;
        for chunk in &plan.chunks {
            let start = GuestPhys::from(chunk.address);
            for (address, size, mapping) in self.memory.runs(start..start + chunk.bytes.len()) {
                self.host.copy_to(mapping.target, &chunk.bytes[address - start..][..size]);
            }
        }
        *self.vcpus[0].entry.lock() = Some(Box::new(plan.entry));
        Ok(())
    }
}
