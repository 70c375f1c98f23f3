//! A vCPU's normal and secure world, and the hypercalls that pass between them.
//!
//! Each world is a whole vCPU of the back end with a nested table of its own, so a switch hides as
//! much as a switch between VMs does. Only the local APIC is common to both. A VM's secure world
//! runs on its first vCPU.

use alloc::boxed::Box;
use core::{any::Any, mem};

use bulkhead_abi::{
    Errno,
    secure::{KeyInfo, SECURE_MEMORY_BASE, SecureBoot, SecureStartup},
};
use bulkhead_emulator::state::{Register, gpr::*};
use zerocopy::{FromZeros, IntoBytes};

use super::{Vcpu, context::Context, msr};
use crate::{
    address::HostPhys,
    arch::{ArchVcpu, OutOfFrames, VcpuSetup},
    ensure,
    hypercall::Call,
    secure::{self, Image, SecureMemory},
    vm::Vm,
};

/// The registers that carry a request or an answer from one world to the other.
const CARRIED: [usize; 4] = [RDI, RSI, RDX, RBX];

/// The world that is not running.
struct Parked {
    cpu: Box<dyn ArchVcpu>,
    msrs: msr::Stored,
}

struct SecureWorld {
    // It comes first, so that its nested table outlives it.
    parked: Parked,
    memory: SecureMemory,
    /// It was initialized, or restored, since the VM last started.
    active: bool,
    saved: Option<Box<Context>>,
}

/// What a hypercall has left to do once its instruction is complete.
enum Step {
    /// Starts the trusted OS, with these offsets into its image for its entry and its stack.
    Enter(u64, u64),
    Switch,
}

pub(super) struct Worlds {
    vault: HostPhys,
    secure: Option<SecureWorld>,
    in_secure: bool,
    next_step: Option<Step>,
    // The two things that need the back end's type, which the code below does not know.
    create: fn(VcpuSetup) -> Result<Box<dyn ArchVcpu>, OutOfFrames>,
    swap: fn(&mut dyn Any, &mut dyn Any),
}

impl Worlds {
    pub(super) fn new<A: ArchVcpu>(vm: &Vm, vcpu: usize) -> Option<Box<Self>> {
        let has_two = vcpu == 0 && vm.has_secure_world();
        Some(Box::new(Self {
            vault: has_two.then(|| vm.vmm.vault(vm.id).claim(vm.host))?.ok()?,
            secure: None,
            in_secure: false,
            next_step: None,
            create: |setup| Ok(Box::new(A::create(setup)?)),
            swap: |one, other| {
                if let (Some(one), Some(other)) = (one.downcast_mut::<A>(), other.downcast_mut()) {
                    mem::swap(one, other);
                }
            },
        }))
    }

    fn is_active(&self) -> bool {
        self.secure.as_ref().is_some_and(|world| world.active)
    }
}

/// Reads either version of the structure, and no byte beyond it.
fn read_boot(vcpu: &Vcpu, address: u64) -> Result<SecureBoot, Errno> {
    let length = match vcpu.fetch::<[u32; 2]>(address)? {
        [_, 1] => mem::offset_of!(SecureBoot, base_high),
        [_, 2] => size_of::<SecureBoot>(),
        _ => return Err(Errno::Fault),
    };
    let mut boot = SecureBoot::new_zeroed();
    vcpu.ram.read(address, &mut boot.as_mut_bytes()[..length]).ok_or(Errno::Fault)?;
    Ok(boot)
}

pub fn initialize(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    let worlds =
        vcpu.worlds.as_ref().filter(|worlds| !worlds.is_active()).ok_or(Errno::NotPermitted)?;
    let (vm, vault, create) = (vcpu.vm.clone(), worlds.vault, worlds.create);
    let boot = read_boot(vcpu, call.parameters[0])?;
    let join = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
    let (base, size) = (join(boot.base_high, boot.base), boot.memory_size);
    let image = Image::new(&vcpu.ram, vault, base, size as usize)?;
    let entry = join(boot.entry_high, boot.entry).wrapping_sub(base);
    ensure(entry < size.into(), Errno::Fault)?;

    let mut memory = SecureMemory::new(&vm, vault, image)?;
    let setup = super::setup(&vm, &vcpu.mailbox, &vcpu.cpuid, &memory.space);
    vcpu.arch.unbind();
    let cpu = create(setup);
    vcpu.arch.bind();
    let cpu = cpu.map_err(|_| Errno::NoMemory)?;
    vcpu.seal(&mut memory)?;
    if base != SECURE_MEMORY_BASE {
        vm.host.zero(vault, secure::SIZE);
        memory.move_image(vm.host, vault);
    }

    let mut keys = vm.vmm.seed.keys_for(vm.name());
    keys.rpmb_keys[0] = boot.rpmb_key;
    let startup = SecureStartup {
        own_size: size_of::<SecureStartup>() as u32,
        memory_size: size,
        tsc_per_ms: vm.host.ticks_per_second() / 1000,
        memory_base: SECURE_MEMORY_BASE,
        reserved: 0,
    };
    vm.host.copy_to(vault, keys.as_bytes());
    vm.host.copy_to(vault + size_of::<KeyInfo>(), startup.as_bytes());

    let parked = Parked { cpu, msrs: msr::Stored::default() };
    vcpu.worlds_mut()?.secure = Some(SecureWorld { parked, memory, active: true, saved: None });
    vcpu.after_this_instruction(Step::Enter(entry, size.into()))
}

pub fn switch(vcpu: &mut Vcpu, _: &Call) -> Result<(), Errno> {
    ensure(vcpu.worlds_mut()?.is_active(), Errno::NotPermitted)?;
    vcpu.after_this_instruction(Step::Switch)
}

pub fn save_or_restore(vcpu: &mut Vcpu, _: &Call) -> Result<(), Errno> {
    let worlds = vcpu.worlds_mut()?;
    ensure(!worlds.in_secure, Errno::NotPermitted)?;
    if worlds.is_active() {
        vcpu.swap_worlds();
        let context = Box::new(Context::of(&vcpu.arch));
        vcpu.swap_worlds();
        vcpu.worlds_mut()?.secure.as_mut().ok_or(Errno::Invalid)?.saved = Some(context);
        return Ok(());
    }
    let mut world = worlds.secure.take().ok_or(Errno::Invalid)?;
    let context = world.saved.take().ok_or(Errno::Invalid)?;
    vcpu.seal(&mut world.memory)?;
    vcpu.worlds_mut()?.secure = Some(SecureWorld { active: true, ..world });
    vcpu.swap_worlds();
    vcpu.arch.take_event();
    context.apply(&mut vcpu.arch);
    vcpu.swap_worlds();
    Ok(())
}

impl Vcpu {
    pub fn is_in_secure_world(&self) -> bool {
        self.worlds.as_ref().is_some_and(|worlds| worlds.in_secure)
    }

    fn worlds_mut(&mut self) -> Result<&mut Worlds, Errno> {
        self.worlds.as_deref_mut().ok_or(Errno::NotPermitted)
    }

    fn after_this_instruction(&mut self, step: Step) -> Result<(), Errno> {
        self.worlds_mut()?.next_step = Some(step);
        self.doorbell.ring_here();
        Ok(())
    }

    /// Seals the memory, or leaves the normal world what it had.
    fn seal(&mut self, memory: &mut SecureMemory) -> Result<(), Errno> {
        let sealed = memory.seal(&self.vm);
        if sealed.is_err() {
            memory.release(&self.vm)?;
        }
        Ok(sealed?)
    }

    /// Does what the last hypercall has left to do.
    #[inline]
    pub(super) fn finish_world_switch(&mut self) {
        match self.worlds.as_mut().and_then(|worlds| worlds.next_step.take()) {
            None => {}
            Some(Step::Enter(entry, stack)) => self.enter_secure_world(entry, stack),
            Some(Step::Switch) => {
                let values = CARRIED.map(|register| self.arch.gpr(register));
                self.swap_worlds();
                for (register, value) in CARRIED.into_iter().zip(values) {
                    self.arch.set_gpr(register, value);
                }
            }
        }
    }

    /// The trusted OS starts in its caller's mode, with its caller's page tables.
    #[cold]
    fn enter_secure_world(&mut self, entry: u64, stack: u64) {
        let caller = Context::of(&self.arch);
        self.swap_worlds();
        self.reset_registers();
        caller.apply_mode(&mut self.arch);
        self.arch.set(Register::Rip, SECURE_MEMORY_BASE + entry);
        self.arch.set_gpr(RSP, SECURE_MEMORY_BASE + stack);
        self.arch.set_gpr(RDI, SECURE_MEMORY_BASE + size_of::<KeyInfo>() as u64);
    }

    fn swap_worlds(&mut self) {
        let Some(Worlds { secure: Some(world), in_secure, swap, .. }) = self.worlds.as_deref_mut()
        else {
            return;
        };
        self.arch.unbind();
        swap(&mut self.arch, &mut *world.parked.cpu);
        self.arch.bind();
        mem::swap(&mut self.msrs, &mut world.parked.msrs);
        *in_secure = !*in_secure;
        self.ram.switch_to(if *in_secure { &world.memory.space } else { &self.vm.memory }.clone());
        // The world that comes in has missed all that happened while it was parked.
        self.arch.flush_tlb();
        self.awaits_window = true;
        self.restate_apic();
        self.doorbell.ring_here();
    }

    /// The VM has stopped. A secure world outlives that only if it was saved.
    pub(super) fn stop_secure_world(&mut self) {
        if self.is_in_secure_world() {
            self.swap_worlds();
        }
        let Some(worlds) = &mut self.worlds else {
            return;
        };
        worlds.next_step = None;
        if let Some(mut world) = worlds.secure.take() {
            if let Err(error) = world.memory.release(&self.vm) {
                let message = format_args!("lost the RAM that held its trusted OS: {error}");
                self.vm.report(log::Level::Error, message);
            }
            let is_kept = mem::take(&mut world.active) && world.saved.is_some();
            worlds.secure = is_kept.then_some(world);
        }
    }

    /// The VM starts. Unless a saved world waits there, it gets the vault, scrubbed.
    pub(super) fn start_secure_world(&mut self) {
        let Some(Worlds { secure: None, vault, .. }) = self.worlds.as_deref() else {
            return;
        };
        if let Err(error) = secure::open_vault(&self.vm, *vault) {
            self.crash(format_args!("cannot map its secure memory: {error}"));
        }
    }
}
