//! Port and MMIO accesses, and the machine that the instruction emulator sees.
//!
//! An access goes to the first that claims it: the local APIC, the VM's bus, its PCI devices, the
//! device model. If nobody does, a read gives all ones and a write is dropped.

use bulkhead_devices::{Space, Width};
use bulkhead_emulator::{Machine, Pending, Ram, Suspended, state::Exception};

use super::{Access, Vcpu, Wait};
use crate::{address::Page, apic::registers, arch::ArchVcpu};

/// A guest that ignores its UART's status waits once this many bytes are held back.
const CONSOLE_BACKLOG: usize = 256;

impl<A: ArchVcpu> Vcpu<A> {
    /// Returns what was read; for a write, nothing of meaning.
    #[inline(always)]
    pub(super) fn access(&mut self, access: Access) -> Result<u64, Pending> {
        if self.device_model.is_some() {
            core::hint::cold_path();
            let Access { space, address, width, written } = access;
            return self.plain().access_as_launched(space, address, width, written);
        }
        Ok(self.plain().access_locally(access).unwrap_or(access.width.mask()))
    }
}

impl<A: ?Sized> Vcpu<A> {
    /// The instruction that made the latest accesses will not be run again.
    #[inline(always)]
    pub(super) fn end_accesses(&mut self) {
        if let Some(journal) = &mut self.device_model {
            journal.clear();
        }
    }
}

impl Vcpu {
    /// Gives `None` if nothing in the hypervisor claims the access.
    #[inline(always)]
    pub(super) fn access_locally(&mut self, access: Access) -> Option<u64> {
        let Access { space, address, width, written } = access;
        if space == Space::Mmio
            && let Some(offset) = self.apic.claims(address)
        {
            return Some(self.access_xapic(offset, width, written));
        }
        let vm = &*self.vm;
        let claimed = match written {
            None => vm.bus.read(vm, space, address, width),
            Some(value) => vm.bus.write(vm, space, address, width, value).then_some(0),
        };
        if written.is_some() && space == Space::Port && vm.console.is_congested() {
            self.wait_for_console();
        }
        if claimed.is_some() {
            return claimed;
        }
        core::hint::cold_path();
        self.access_beyond_bus(space, address, width, written)
    }

    /// This and the next take an access in parts. Whole, it would have to be in memory, even on
    /// the path that calls neither.
    #[inline(never)]
    fn access_as_launched(
        &mut self,
        space: Space,
        address: u64,
        width: Width,
        written: Option<u64>,
    ) -> Result<u64, Pending> {
        self.access_with_device_model(Access { space, address, width, written })
    }

    #[inline(never)]
    fn access_beyond_bus(
        &self,
        space: Space,
        address: u64,
        width: Width,
        written: Option<u64>,
    ) -> Option<u64> {
        let vm = &*self.vm;
        let claimed = match written {
            None => vm.io.read(vm, space, address, width),
            Some(value) => vm.io.write(vm, space, address, width, value).then_some(0),
        };
        if claimed.is_some() || space == Space::Port {
            return claimed;
        }
        // RAM may have been mapped since the fault, or been caught while its large page was split.
        let mut bytes = written.unwrap_or(0).to_le_bytes();
        match written {
            None => self.ram.read(address, &mut bytes[..width.bytes()]),
            Some(_) => self.ram.write(address, &bytes[..width.bytes()]),
        }?;
        Some(u64::from_le_bytes(bytes))
    }

    #[cold]
    fn wait_for_console(&mut self) {
        if self.vm.console_backlog() > CONSOLE_BACKLOG {
            self.block(Wait::Console);
        }
    }
}

impl<A> Ram for Vcpu<A> {
    #[inline(always)]
    fn page(&self, address: u64) -> Option<&Page> {
        self.ram.page(address)
    }

    #[inline(always)]
    fn writable_page(&self, address: u64) -> Option<&Page> {
        self.ram.writable_page(address)
    }

    #[inline(always)]
    fn address_bits(&self) -> u8 {
        self.ram.address_bits()
    }
}

impl<A: ArchVcpu> Machine for Vcpu<A> {
    type Cpu = A;

    #[inline(always)]
    fn cpu(&self) -> &A {
        &self.arch
    }

    #[inline(always)]
    fn cpu_mut(&mut self) -> &mut A {
        &mut self.arch
    }

    #[inline(always)]
    fn read_mmio(&mut self, address: u64, size: u8) -> Result<u64, Pending> {
        self.access(Access::read(Space::Mmio, address, width_of(size)))
    }

    #[inline(always)]
    fn write_mmio(&mut self, address: u64, size: u8, value: u64) -> Result<(), Pending> {
        self.access(Access::write(Space::Mmio, address, width_of(size), value)).map(drop)
    }

    fn read_port(&mut self, port: u16, size: u8) -> Result<u64, Pending> {
        self.access(Access::read(Space::Port, port.into(), width_of(size)))
    }

    fn write_port(&mut self, port: u16, size: u8, value: u64) -> Result<(), Pending> {
        self.access(Access::write(Space::Port, port.into(), width_of(size), value)).map(drop)
    }

    fn suspend(&mut self, instruction: Suspended) {
        if let Some(journal) = &mut self.device_model {
            journal.suspended = Some(instruction);
        }
    }

    fn next_iteration(&mut self) -> bool {
        self.end_accesses();
        // The timer's interrupt cannot come while the hypervisor runs.
        if self.timer.is_due(self.host.now()) {
            self.doorbell.ring_here();
        }
        !self.doorbell.has_rung()
    }

    fn read_cr8(&self) -> u64 {
        u64::from(self.mailbox.apic_page.get(registers::TPR) >> 4)
    }

    fn write_control(&mut self, number: u8, value: u64) -> Result<(), Exception> {
        self.plain()
            .write_control_register(number, value)
            .map_err(|_| Exception::GENERAL_PROTECTION)
    }
}

#[inline(always)]
pub(super) fn width_of(size: u8) -> Width {
    use Width::{Byte, Dword, Qword, Word};
    static WIDTHS: [Width; 8] = [Qword, Byte, Word, Qword, Dword, Qword, Qword, Qword];
    WIDTHS[usize::from(size % 8)]
}
