//! Gives a VM that starts at boot its RAM, and loads its kernel there.

use alloc::{string::String, vec::Vec};

use bulkhead_loader::{
    self as loader, Cpu, Image, MemoryMap, Module, Platform, Raw, Region, SerialPort, VideoMode,
    layout::{LEGACY_HOLE, LOW_RAM_END},
};
use bulkhead_mm::{MapError, Memory, Owner, World};
use bulkhead_scenario::Size;
use bulkhead_types::{GuestPhys, HostPhys, PAGE_SIZE, ensure};

use super::Vm;

/// What stays with the hypervisor when the Service VM takes the rest: for the vCPUs, nested
/// tables and IOMMU tables of VMs to come. Tables of small pages take 1/512 of what they map.
const RESERVE: usize = 16 << 20;
const RESERVE_PER_BYTE: usize = 128;

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("needs {wanted} of RAM in one piece, and the board has {available} left")]
    NoRam { wanted: Size, available: Size },
    #[error("needs {wanted} of RAM at {address:#x}, which is not free RAM on this board")]
    RamTaken { wanted: Size, address: u64 },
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
    pub fn claim_ram(&self, pool: &'static Memory) -> Result<(), LoadError> {
        if self.config.is_service() {
            self.claim_low_ram(pool)?;
        } else {
            let mut fixed = self.config.settings.host_address.map(HostPhys::new);
            for range in MemoryMap::standard(self.config.settings.memory_bytes()).ram() {
                let size = (range.end - range.start) as usize;
                self.add_ram(pool, GuestPhys::new(range.start), size, fixed)?;
                fixed = fixed.map(|address| address + LOW_RAM_END as usize);
            }
        }
        // The page where errors are recorded may lie outside that RAM.
        match self.config.error_handler().map(|handler| GuestPhys::new(handler.page)) {
            Some(page) if self.memory.lookup(World::Normal, page).is_none() => {
                self.add_ram(pool, page, PAGE_SIZE, None)
            }
            _ => Ok(()),
        }
    }

    fn add_ram(
        &self,
        pool: &'static Memory,
        start: GuestPhys,
        size: usize,
        fixed: Option<HostPhys>,
    ) -> Result<(), LoadError> {
        let Some(ram) = pool.claim(Owner::Vm(self.config.id), size, fixed) else {
            let wanted = Size(size as u64);
            return Err(match fixed {
                Some(address) => LoadError::RamTaken { wanted, address: address.as_u64() },
                None => LoadError::NoRam { wanted, available: Size(pool.largest_free() as u64) },
            });
        };
        Ok(self.memory.add_ram(start, ram, ram.frames().range())?)
    }

    /// The Service VM's addresses are the host's own, so that its devices need no IOMMU. Only the
    /// firmware's area is a copy, since that is where its ACPI tables go.
    fn claim_low_ram(&self, pool: &'static Memory) -> Result<(), LoadError> {
        let hole = HostPhys::new(LEGACY_HOLE.start)..HostPhys::new(LEGACY_HOLE.end);
        let copy_start = match self.pci.assignment.video_mode() {
            Some(VideoMode::VgaText { .. }) => VideoMode::VGA_MEMORY.range().end,
            _ => LEGACY_HOLE.start,
        };
        let copy_size = (LEGACY_HOLE.end - copy_start) as usize;
        self.add_ram(pool, GuestPhys::new(copy_start), copy_size, None)?;
        let limit = self.config.settings.memory.map(|size| size.0 as usize);
        let own = limit.unwrap_or_else(|| pool.largest_free());
        let mapped = own / 2 + self.config.scenario.memory_lent() as usize;
        let mut total = 0;
        for ram in
            pool.claim_low(Owner::Vm(self.config.id), limit, RESERVE + mapped / RESERVE_PER_BYTE)
        {
            let all = ram.frames().range();
            total += ram.frames().size();
            let parts = [all.start..all.end.min(hole.start), all.start.max(hole.end)..all.end];
            for part in parts.into_iter().filter(|part| !part.is_empty()) {
                self.memory.add_ram(GuestPhys::new(part.start.as_u64()), ram, part)?;
            }
        }
        let (wanted, available) = (Size(self.config.settings.memory_bytes()), Size(total as u64));
        ensure(wanted.0 <= available.0, LoadError::TooLittleLeft { wanted, available })
    }

    /// Works out how the VM is loaded, once it has its RAM and devices. This touches no memory.
    pub fn plan_load(&self) -> Result<(), LoadError> {
        let config = self.config.settings;
        let module =
            |tag: &str| self.env.host.module(tag).ok_or_else(|| LoadError::NoModule(tag.into()));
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
        let ram = self.memory.ram().into_iter();
        let ram = ram.map(|range| Region::ram(range.start.as_u64()..range.end.as_u64()));
        let error_page = self.config.error_handler().map(|it| it.page..it.page + PAGE_SIZE as u64);
        let reserved = error_page.into_iter().chain(self.pci.assignment.ram_out_of_reach());
        let map = MemoryMap::new(ram.chain(reserved.map(Region::reserved)));
        self.plan.try_call_once(|| loader::plan(&image, &map, &self.platform()))?;
        Ok(())
    }

    fn platform(&self) -> Platform {
        let uid =
            |index: usize, cpu: usize| if self.config.is_service() { cpu } else { index } as u8;
        let own = self.vcpus.iter().map(|vcpu| Cpu::new(uid(vcpu.index, vcpu.cpu), vcpu.apic_id));
        let mut cpus: Vec<_> = own.collect();
        // The device model finds the APIC IDs of the other CPUs here.
        for (cpu, &apic_id) in self.env.host.apic_ids().iter().enumerate() {
            if self.config.is_service() && !self.config.settings.cpus.contains(&cpu) {
                cpus.push(Cpu { absent: true, ..Cpu::new(cpu as u8, apic_id) });
            }
        }
        let uarts = self.config.settings.uarts().into_iter();
        let uarts = uarts.map(|uart| SerialPort { port: uart.port, irq: uart.irq });
        let serial_ports = uarts.chain(self.pci.serial_ports()).collect();
        let epc = self.config.settings.epc.map(|epc| epc.window().range());
        let video_mode = self.pci.assignment.video_mode();
        Platform { cpus, serial_ports, pci: Some(self.pci.root().clone()), epc, video_mode }
    }

    /// Copies the kernel into scrubbed RAM, and leaves the first vCPU its entry state.
    pub(super) async fn load(&self) {
        let plan = self.plan.get().expect("no VM is powered on without a plan");
        for chunk in &plan.chunks {
            self.memory.load(GuestPhys::new(chunk.address), &chunk.bytes).await;
        }
        self.vcpus[0].set_entry(Some(plan.entry));
    }
}
