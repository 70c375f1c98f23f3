//! A vCPU's secure world, and the hypercalls that pass between it and the normal one.
//!
//! Each world is a whole vCPU of the back end with a nested table of its own, so a switch hides as
//! much as a switch between VMs does. Only the local APIC is common to both. A VM's secure world
//! runs on its first vCPU.

use alloc::{boxed::Box, sync::Arc};
use core::{mem, ops::Range};

use bulkhead_abi::Errno;
use bulkhead_abi::secure::{KeyInfo, SECURE_MEMORY_BASE, SecureBoot, SecureStartup};
use bulkhead_hal::{Permissions, VcpuHandle};
use bulkhead_mm::{SECURE_RAM, World};
use bulkhead_types::task::{Task, yield_now};
use bulkhead_types::{GuestPhys, PAGE_SIZE, ensure};
use zerocopy::{FromZeros, IntoBytes};

use super::{msr::StoredMsrs, state::VcpuState};
use crate::{guest_tlb::GuestTlb, vm::Vm};

/// What a hypercall has left to do once its instruction is complete.
pub enum Step {
    /// Starts the trusted OS at these addresses.
    Enter {
        rip: u64,
        rsp: u64,
    },
    /// The second half of that, in the secure world's own vCPU.
    Start {
        caller: Box<VcpuState>,
        rip: u64,
        rsp: u64,
    },
    Switch,
    Save,
    Restore(Box<VcpuState>),
}

/// A trusted OS that the normal world no longer reaches.
pub struct Sealed {
    image: Range<GuestPhys>,
    step: Step,
}

pub type Sealing = Task<Result<Sealed, Errno>>;

pub struct SecureWorld {
    /// The back end's vCPU and the MSRs of the world that is not running.
    parked: VcpuHandle,
    parked_msrs: StoredMsrs,
    running: World,
    /// It was initialized, or restored, since the VM last started.
    is_active: bool,
    /// Where the trusted OS was loaded.
    image: Range<GuestPhys>,
    saved: Option<Box<VcpuState>>,
    next_step: Option<Step>,
}

impl SecureWorld {
    pub fn new(parked: VcpuHandle) -> Self {
        Self {
            parked,
            parked_msrs: StoredMsrs::default(),
            running: World::Normal,
            is_active: false,
            image: Range::default(),
            saved: None,
            next_step: None,
        }
    }

    pub fn is_running(&self) -> bool {
        self.running == World::Secure
    }

    pub fn parked(&self) -> &VcpuHandle {
        &self.parked
    }

    pub fn into_parked(self) -> VcpuHandle {
        self.parked
    }

    /// Checks the trusted OS that the structure at `address` describes, and gives the work of
    /// sealing it.
    pub fn initialize(
        &self,
        vm: &Arc<Vm>,
        ram: &GuestTlb,
        address: GuestPhys,
    ) -> Result<Sealing, Errno> {
        ensure(!self.is_active, Errno::NotPermitted)?;
        let boot = read_boot(ram, address)?;
        let join = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
        let (base, size) = (join(boot.base_high, boot.base), u64::from(boot.memory_size));
        let image =
            vm.memory.secure_image(GuestPhys::new(base), size as usize).ok_or(Errno::Fault)?;
        let entry = join(boot.entry_high, boot.entry).wrapping_sub(base);
        ensure(entry < size, Errno::Fault)?;
        let vm = vm.clone();
        Ok(Box::pin(async move {
            seal_new_image(&vm, &boot, image.clone()).await?;
            let (rip, rsp) = (SECURE_MEMORY_BASE + entry, SECURE_MEMORY_BASE + size);
            Ok(Sealed { image, step: Step::Enter { rip, rsp } })
        }))
    }

    pub fn activate(&mut self, Sealed { image, step }: Sealed) {
        (self.is_active, self.image, self.saved) = (true, image, None);
        self.next_step = Some(step);
    }

    pub fn switch(&mut self) -> Result<(), Errno> {
        ensure(self.is_active, Errno::NotPermitted)?;
        self.next_step = Some(Step::Switch);
        Ok(())
    }

    /// Saves an active secure world. For one that was saved before the VM last started, gives the
    /// work of restoring it.
    pub fn save_or_restore(&mut self, vm: &Arc<Vm>) -> Result<Option<Sealing>, Errno> {
        ensure(!self.is_running(), Errno::NotPermitted)?;
        if self.is_active {
            self.next_step = Some(Step::Save);
            return Ok(None);
        }
        let state = self.saved.take().ok_or(Errno::Invalid)?;
        let (memory, image) = (vm.memory.clone(), self.image.clone());
        Ok(Some(Box::pin(async move {
            memory.seal(image.clone()).await?;
            Ok(Sealed { image, step: Step::Restore(state) })
        })))
    }

    #[inline]
    pub fn take_step(&mut self) -> Option<Step> {
        self.next_step.take()
    }

    pub fn set_step(&mut self, step: Step) {
        self.next_step = Some(step);
    }

    pub fn keep_saved(&mut self, state: VcpuState) {
        self.saved = Some(Box::new(state));
    }

    /// Parks the running world's vCPU and MSRs in exchange for the other's, and says which that is.
    pub fn exchange(&mut self, handle: &mut VcpuHandle, msrs: &mut StoredMsrs) -> World {
        mem::swap(handle, &mut self.parked);
        mem::swap(msrs, &mut self.parked_msrs);
        self.running = if self.is_running() { World::Normal } else { World::Secure };
        self.running
    }

    pub fn is_saved(&self) -> bool {
        self.saved.is_some()
    }

    /// The VM has stopped, which a secure world outlives only if it was saved. Says whether it was
    /// active, and so has to be unsealed.
    pub fn deactivate(&mut self) -> bool {
        mem::take(&mut self.is_active)
    }
}

/// Seals a trusted OS in the secure world's RAM, and gives it its keys.
async fn seal_new_image(vm: &Vm, boot: &SecureBoot, image: Range<GuestPhys>) -> Result<(), Errno> {
    for offset in (0..image.end - image.start).step_by(PAGE_SIZE) {
        vm.memory
            .page(World::Normal, image.start + offset, Permissions::WRITE)
            .ok_or(Errno::Fault)?;
        yield_now().await;
    }
    vm.memory.seal(image.clone()).await?;
    if image.start != SECURE_RAM.start {
        vm.memory.move_secure_image(image.start).await?;
    }
    let mut keys = vm.env.keys.of_vm(vm.config.id);
    keys.rpmb_keys[0] = boot.rpmb_key;
    let startup = SecureStartup {
        own_size: size_of::<SecureStartup>() as u32,
        memory_size: boot.memory_size,
        tsc_per_ms: vm.env.host.ticks_per_second() / 1000,
        memory_base: SECURE_MEMORY_BASE,
        reserved: 0,
    };
    vm.memory.write_secure_ram(0, keys.as_bytes())?;
    Ok(vm.memory.write_secure_ram(size_of::<KeyInfo>(), startup.as_bytes())?)
}

/// Reads either version of the structure, and no byte beyond it.
fn read_boot(ram: &GuestTlb, address: GuestPhys) -> Result<SecureBoot, Errno> {
    let length = match ram.copy_from_guest::<[u32; 2]>(address)? {
        [_, 1] => mem::offset_of!(SecureBoot, base_high),
        [_, 2] => size_of::<SecureBoot>(),
        _ => return Err(Errno::Fault),
    };
    let mut boot = SecureBoot::new_zeroed();
    ram.read(address, &mut boot.as_mut_bytes()[..length]).ok_or(Errno::Fault)?;
    Ok(boot)
}
