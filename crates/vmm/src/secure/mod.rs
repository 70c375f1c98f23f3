//! What a VM's secure world has apart from its registers: its memory and its keys.

pub mod keys;

use alloc::{sync::Arc, vec::Vec};
use core::ops::Range;

use bulkhead_abi::{
    Errno,
    secure::{SECURE_MEMORY_BASE, SECURE_MEMORY_SIZE},
};
use spin::Once;

use crate::{
    address::{GuestPhys, HostPhys, PAGE_SIZE},
    arch::Mapping,
    ensure,
    host::Host,
    memory::{GuestMemory, MapError, PageCache, Purpose, whole_pages},
    vm::Vm,
};

pub const BASE: GuestPhys = GuestPhys::from_usize(SECURE_MEMORY_BASE as usize);
pub const SIZE: usize = SECURE_MEMORY_SIZE as usize;

/// The RAM that is set aside for one VM's secure world. The Service VM never has it, so it can
/// neither read it nor lend it, and no device's DMA is ever allowed there.
#[derive(Default)]
pub struct Vault(Once<HostPhys>);

impl Vault {
    /// Takes the RAM at the first call. The error is how much there is.
    pub fn claim(&self, host: &dyn Host) -> Result<HostPhys, usize> {
        self.0.try_call_once(|| host.claim_ram(SIZE, None)).copied()
    }
}

/// Scrubs the vault and shows it to the normal world, whose loader may put the trusted OS there.
pub fn open_vault(vm: &Vm, vault: HostPhys) -> Result<(), MapError> {
    vm.memory.remove(BASE, SIZE)?;
    vm.host.zero(vault, SIZE);
    vm.memory.add(BASE, SIZE, Mapping::ram(vault), Purpose::Device)
}

/// The range of normal memory that a trusted OS was loaded into.
#[derive(Clone)]
pub struct Image(Range<GuestPhys>);

impl Image {
    pub fn new(ram: &PageCache, vault: HostPhys, base: u64, size: usize) -> Result<Self, Errno> {
        let range = whole_pages(base.into(), size).map_err(|_| Errno::Fault)?;
        ensure(size <= SIZE && ram.is_writable(base, size), Errno::Fault)?;
        // While a saved world keeps the vault shut, other memory can be mapped in its place. An
        // image there would be started in the vault as it is, among that world's secrets.
        let is_usable = match range.start == BASE {
            true => ram.memory().lookup(BASE).is_some_and(|at| at.target == vault),
            false => !ram.memory().has_device_in(range.start, size),
        };
        ensure(is_usable, Errno::Fault)?;
        Ok(Self(range.start..range.end))
    }

    pub fn size(&self) -> usize {
        self.0.end - self.0.start
    }
}

/// The secure world's address space, and what the normal world has given up for it.
pub struct SecureMemory {
    pub space: Arc<GuestMemory>,
    pub image: Image,
    /// The normal world's pages that held the image. They are empty, and unmapped until the end.
    taken: Vec<(GuestPhys, usize, Mapping)>,
}

impl SecureMemory {
    /// Builds the secure world's address space: the vault, and normal memory that it cannot run.
    pub fn new(vm: &Vm, vault: HostPhys, image: Image) -> Result<Self, MapError> {
        let space = Arc::new(GuestMemory::new(vm.vmm.backend.nested_table()?));
        space.add(BASE, image.size(), Mapping::ram(vault), Purpose::Ram)?;
        Ok(Self { space, image, taken: Vec::new() })
    }

    /// Takes the vault and the image's pages from the normal world, its other vCPUs and devices.
    pub fn seal(&mut self, vm: &Vm) -> Result<(), MapError> {
        let Image(range) = self.image.clone();
        vm.memory.remove(BASE, SIZE)?;
        self.taken = vm.memory.runs(range.clone()).collect();
        vm.memory.set_pages(range.start, self.image.size(), None)?;
        vm.io.ram_changed(range.start.as_u64()..range.end.as_u64());
        vm.flush_tlbs();
        vm.await_flush();
        vm.memory.set_mirror(Some((self.space.clone(), BASE..BASE + SIZE)))
    }

    /// Moves a sealed image that was loaded outside the vault into it.
    pub fn move_image(&self, host: &dyn Host, vault: HostPhys) {
        let mut bytes = [0; PAGE_SIZE / 8];
        for &(start, size, mapping) in &self.taken {
            for offset in (0..size).step_by(bytes.len()) {
                if let Some(page) = host.guest_page(mapping.target + offset) {
                    bulkhead_emulator::read_page(page, offset % PAGE_SIZE, &mut bytes);
                    host.copy_to(vault + (start - self.image.0.start) + offset, &bytes);
                }
            }
            host.zero(mapping.target, size);
        }
    }

    /// Gives the normal world its own pages back. The vault stays shut.
    pub fn release(&mut self, vm: &Vm) -> Result<(), MapError> {
        vm.memory.set_mirror(None)?;
        for (start, size, mapping) in self.taken.drain(..) {
            vm.memory.set_pages(start, size, Some(mapping))?;
            vm.io.ram_changed(start.as_u64()..(start + size).as_u64());
        }
        Ok(())
    }
}
