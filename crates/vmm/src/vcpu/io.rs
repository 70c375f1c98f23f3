//! Port and MMIO accesses, and the machine that the instruction emulator sees.
//!
//! An access goes to the first that claims it: the local APIC, the VM's bus, its PCI devices, the
//! device model. If nobody does, a read gives all ones and a write is dropped.

use bulkhead_emulator::{Machine, Pending, Suspended};
use bulkhead_hal::BoundVcpu;
use bulkhead_types::ram::{Page, Ram};
use bulkhead_types::{GuestPhys, Space, Width, cpu_state::Exception};

use super::{Vcpu, control_registers::ControlRegisters, job::JobEnd, wait::Wait};
use crate::{percpu::Slicer, vm::Access};

/// A guest that ignores its UART's status waits once this many bytes are held back.
const CONSOLE_BACKLOG: usize = 256;
const PCI_CONFIG_ADDRESS: u64 = 0xcf8;

impl Vcpu {
    /// Returns what was read; for a write, nothing of meaning.
    #[inline(always)]
    pub(super) fn access(&mut self, access: Access) -> Result<u64, Pending> {
        if self.ioreq.is_some() {
            core::hint::cold_path();
            let Access { space, address, width, written } = access;
            return self.access_via_ioreq(space, address, width, written);
        }
        Ok(self.access_locally(access).unwrap_or(access.width.mask()))
    }

    /// The instruction that made the latest accesses will not be run again.
    #[inline(always)]
    pub(super) fn end_accesses(&mut self) {
        if let Some(ioreq) = &mut self.ioreq {
            ioreq.end_instruction();
        }
    }

    /// Gives `None` if nothing in the hypervisor claims the access.
    #[inline(always)]
    fn access_locally(&mut self, access: Access) -> Option<u64> {
        let Access { space, address, width, written } = access;
        if space == Space::Mmio
            && let Some(offset) = self.lapic.claims(address)
        {
            return Some(self.lapic.access_xapic(offset, width, written));
        }
        let vm = &*self.vm;
        let claimed = match written {
            None => vm.devices.bus.read(vm, space, address, width),
            Some(value) => vm.devices.bus.write(vm, space, address, width, value).then_some(0),
        };
        if written.is_some() && space == Space::Port && vm.devices.console.is_congested() {
            self.wait_for_console();
        }
        if claimed.is_some() {
            return claimed;
        }
        core::hint::cold_path();
        self.access_beyond_bus(space, address, width, written)
    }

    /// Takes the fields, not `Access`: passing the struct makes the caller spill it to the stack
    /// on the fast path too.
    #[inline(never)]
    fn access_via_ioreq(
        &mut self,
        space: Space,
        address: u64,
        width: Width,
        written: Option<u64>,
    ) -> Result<u64, Pending> {
        let access = Access { space, address, width, written };
        if let Some(value) = self.ioreq.as_mut().and_then(|ioreq| ioreq.replay(access)) {
            return Ok(value);
        }
        let mut value = self.access_locally(access);
        // Linux's driver warns of any but a whole access to this register.
        if space == Space::Port && address == PCI_CONFIG_ADDRESS && width != Width::Dword {
            value = value.or(Some(width.mask()));
        }
        let Some(ioreq) = &mut self.ioreq else {
            return Ok(value.unwrap_or(width.mask()));
        };
        if let Some(value) = value {
            ioreq.record(access, value);
            return Ok(value);
        }
        ioreq.await_completion(self.vm.ioreqs.send(self.shared.index, access), access);
        self.block(Wait::Ioreq);
        Err(Pending)
    }

    /// Takes the fields for the same reason.
    #[inline(never)]
    fn access_beyond_bus(
        &mut self,
        space: Space,
        address: u64,
        width: Width,
        written: Option<u64>,
    ) -> Option<u64> {
        let vm = &*self.vm;
        let claimed = match written {
            None => vm.pci.read(vm, space, address, width),
            Some(value) => vm.pci.write(vm, space, address, width, value).then_some(0),
        };
        let pci = vm.pci;
        if claimed.is_some() && written.is_some() && pci.is_config_access(space, address) {
            self.start_job(async move {
                pci.settle().await;
                JobEnd::Nothing
            });
        }
        if claimed.is_some() || space == Space::Port {
            return claimed;
        }
        // RAM may have been mapped since the fault, or been caught while its large page was split.
        let mut bytes = written.unwrap_or(0).to_le_bytes();
        match written {
            None => self.ram.read(GuestPhys::new(address), &mut bytes[..width.bytes()]),
            Some(_) => self.ram.write(GuestPhys::new(address), &bytes[..width.bytes()]),
        }?;
        Some(u64::from_le_bytes(bytes))
    }

    #[cold]
    fn wait_for_console(&mut self) {
        if self.vm.devices.console_backlog() > CONSOLE_BACKLOG {
            self.block(Wait::Console);
        }
    }
}

/// A vCPU together with its registers, as the instruction emulator wants them.
pub struct EmulatedCpu<'a, A> {
    pub vcpu: &'a mut Vcpu,
    pub cpu: &'a mut A,
}

impl<A> Ram for EmulatedCpu<'_, A> {
    #[inline(always)]
    fn page(&self, address: u64) -> Option<&Page> {
        self.vcpu.ram.page(address)
    }

    #[inline(always)]
    fn writable_page(&self, address: u64) -> Option<&Page> {
        self.vcpu.ram.writable_page(address)
    }

    #[inline(always)]
    fn address_bits(&self) -> u8 {
        self.vcpu.ram.address_bits()
    }

    fn has_accessed_pdptes(&self) -> bool {
        self.vcpu.ram.has_accessed_pdptes()
    }
}

impl<A: BoundVcpu> Machine for EmulatedCpu<'_, A> {
    type Cpu = A;

    #[inline(always)]
    fn cpu(&self) -> &A {
        self.cpu
    }

    #[inline(always)]
    fn cpu_mut(&mut self) -> &mut A {
        self.cpu
    }

    #[inline(always)]
    fn read_mmio(&mut self, address: u64, size: u8) -> Result<u64, Pending> {
        self.vcpu.access(Access::read(Space::Mmio, address, width_of(size)))
    }

    #[inline(always)]
    fn write_mmio(&mut self, address: u64, size: u8, value: u64) -> Result<(), Pending> {
        self.vcpu.access(Access::write(Space::Mmio, address, width_of(size), value)).map(drop)
    }

    fn read_port(&mut self, port: u16, size: u8) -> Result<u64, Pending> {
        self.vcpu.access(Access::read(Space::Port, port.into(), width_of(size)))
    }

    fn write_port(&mut self, port: u16, size: u8, value: u64) -> Result<(), Pending> {
        self.vcpu.access(Access::write(Space::Port, port.into(), width_of(size), value)).map(drop)
    }

    fn suspend(&mut self, instruction: Suspended) {
        if let Some(ioreq) = &mut self.vcpu.ioreq {
            ioreq.suspend_instruction(instruction);
        }
    }

    fn next_iteration(&mut self) -> bool {
        let vcpu = &mut *self.vcpu;
        vcpu.end_accesses();
        // No interrupt can come while the hypervisor runs.
        let (host, now) = (vcpu.vm.env.host, vcpu.vm.env.host.now());
        let until = *vcpu.repeat_until.get_or_insert_with(|| now + Slicer::length_on(host));
        if now >= until || vcpu.lapic.host_timer().is_due(now) {
            vcpu.repeat_until = None;
            vcpu.kick.set_here();
        }
        !vcpu.kick.is_pending()
    }

    fn read_cr8(&self) -> u64 {
        self.vcpu.lapic.read_cr8()
    }

    fn write_control(&mut self, number: u8, value: u64) -> Result<(), Exception> {
        let Vcpu { cpuid, ram, lapic, .. } = self.vcpu;
        let written = match number {
            8 => lapic.write_cr8(value),
            _ => ControlRegisters { cpu: self.cpu, cpuid, ram }.write(number, value),
        };
        written.map_err(|_| Exception::GENERAL_PROTECTION)
    }
}

#[inline(always)]
pub fn width_of(size: u8) -> Width {
    use Width::{Byte, Dword, Qword, Word};
    static WIDTHS: [Width; 8] = [Qword, Byte, Word, Qword, Dword, Qword, Qword, Qword];
    WIDTHS[usize::from(size % 8)]
}
