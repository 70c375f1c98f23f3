//! Starting and stopping a vCPU, and INIT and SIPI.

use bulkhead_abi::{DescriptorTable, VcpuRegs};
use bulkhead_emulator::Paging;
use bulkhead_hal::BoundVcpu;
use bulkhead_types::cpu_state::gpr;
use log::Level;
use x86_64::registers::control::Cr0Flags;

use super::control_registers::{CACHE_MODE, ControlRegisters};
use super::state::{StateParts, VcpuState};
use super::{Vcpu, job::JobEnd, msr::StoredMsrs, wait::Wait};
use crate::vcpu_shared::{Requests, State};
use crate::vm::ShutdownReason;

/// What INIT sets. A reset sets everything (SDM volume 3, table 10-1).
const SET_BY_INIT: StateParts =
    StateParts::GENERAL.union(StateParts::MODE).union(StateParts::DEBUG);
const REAL_MODE_CODE: u32 = 0x9b;

impl Vcpu {
    pub(super) fn start(&mut self, cpu: &mut dyn BoundVcpu) {
        self.reset(cpu);
        self.lapic.power_on(cpu);
        // What was sent before or while it was stopped is meant for a guest that is gone.
        self.shared.take_vectors().for_each(drop);
        self.events.keep_only(Requests::empty());
        self.ram.clear();
        self.events.add(Requests::FLUSH_TLB);
        let entry = self.shared.take_entry();
        self.run_or_await_sipi();
        if let Some(entry) = entry {
            self.load(cpu, &entry, SET_BY_INIT);
        }
        if self.shared.index == 0 && self.vm.config.settings.epc.is_some() {
            self.clear_epc();
        }
        // A saved world waits in its secure RAM, which then stays shut.
        if self.secure_world.as_ref().is_some_and(|world| !world.is_saved()) {
            let memory = self.vm.memory.clone();
            self.start_job(async move { JobEnd::Opened(memory.open_secure_ram().await) });
        }
    }

    /// A guest that starts expects no enclaves. The other vCPUs wait for a SIPI meanwhile.
    fn clear_epc(&mut self) {
        let vm = self.vm.clone();
        self.start_job(async move {
            if !vm.memory.clear_epc().await && vm.stop(ShutdownReason::Crash) {
                vm.report_crash(format_args!("the CPU would not free the pages of its enclaves"));
            }
            JobEnd::Nothing
        });
    }

    pub(super) fn reset(&mut self, cpu: &mut dyn BoundVcpu) {
        self.clear_events(cpu);
        self.stored_msrs = StoredMsrs::default();
        // The back end has reset the FPU.
        self.load(cpu, &self.at_reset_vector(), StateParts::all() - StateParts::XMM);
        self.lapic.attach_to(cpu);
        self.msrs(cpu).pass_through();
        self.msrs(cpu).reset_launch_key();
        self.vm.pci.assignment.listed_ports().for_each(|ports| cpu.pass_ports(ports));
    }

    /// Leaves the CPU and its APIC fit for any other VM. The normal world must be the one running.
    pub(super) fn stop(&mut self, cpu: &mut dyn BoundVcpu) {
        self.lapic.power_on(cpu);
        if !self.secure_world.as_mut().is_some_and(|world| world.deactivate()) {
            return self.finish_stop();
        }
        let vm = self.vm.clone();
        self.start_job(async move {
            if let Err(error) = vm.memory.unseal().await {
                let message = format_args!("lost the RAM that held its trusted OS: {error}");
                vm.log.ratelimited(Level::Error, message);
            }
            JobEnd::Stopped
        });
    }

    pub(super) fn finish_stop(&mut self) {
        self.events.keep_only(Requests::empty());
        self.wait = None;
        self.shared.enter(State::Free);
    }

    /// INIT waits for an ioreq to complete, because the device model still owns the slot.
    #[inline]
    pub(super) fn has_init_or_sipi(&self) -> bool {
        self.events.has_any(Requests::INIT | Requests::SIPI)
            && !matches!(self.wait, Some(Wait::Ioreq | Wait::Debugger | Wait::Shutdown))
    }

    /// Acts on a pending INIT, and then on a pending SIPI.
    pub(super) fn take_init_and_sipi(&mut self, cpu: &mut dyn BoundVcpu) {
        if self.events.take(Requests::INIT) {
            if self.shared.index == 0 {
                // The BSP would run the firmware now. There is none, so the VM is loaded afresh.
                self.vm.stop(ShutdownReason::Reboot);
                return self.block(Wait::Shutdown);
            }
            self.clear_events(cpu);
            self.lapic.init();
            self.events.keep_only(Requests::SIPI | Requests::FLUSH_TLB);
            self.load(cpu, &self.at_reset_vector(), SET_BY_INIT);
            self.run_or_await_sipi();
        }
        if self.events.take(Requests::SIPI) && self.wait == Some(Wait::Sipi) {
            let page = self.shared.sipi_vector();
            self.load(
                cpu,
                &self.real_mode_at(u16::from(page) << 8, u64::from(page) << 12, 0),
                SET_BY_INIT,
            );
            self.wait = None;
            self.shared.enter(State::Ready);
        }
    }

    fn run_or_await_sipi(&mut self) {
        self.wait = if self.shared.index == 0 { None } else { Some(Wait::Sipi) };
        self.announce_wait();
    }

    fn clear_events(&mut self, cpu: &mut dyn BoundVcpu) {
        cpu.reset();
        if let Some(ioreq) = &mut self.ioreq {
            ioreq.abandon();
        }
    }

    fn at_reset_vector(&self) -> VcpuRegs {
        self.real_mode_at(0xf000, 0xffff_0000, 0xfff0)
    }

    fn real_mode_at(&self, cs: u16, cs_base: u64, rip: u64) -> VcpuRegs {
        let table = DescriptorTable { limit: u16::MAX, ..DescriptorTable::default() };
        let mut general = [0; 16];
        general[gpr::RDX] = self.cpuid.signature().into();
        let cr0 = CACHE_MODE | Cr0Flags::EXTENSION_TYPE;
        VcpuRegs {
            general,
            gdt: table,
            idt: table,
            rip,
            cs,
            cs_base,
            cs_limit: u16::MAX.into(),
            cs_access_rights: REAL_MODE_CODE,
            cr0: cr0.bits(),
            ..VcpuRegs::default()
        }
    }

    fn load(&mut self, cpu: &mut dyn BoundVcpu, regs: &VcpuRegs, parts: StateParts) {
        VcpuState::starting_with(regs).load_into(cpu, parts);
        let paging = Paging::of(cpu);
        if (ControlRegisters { cpu, cpuid: &self.cpuid, ram: &self.ram })
            .load_pdptes(paging)
            .is_err()
        {
            self.crash(cpu, format_args!("its first page-directory pointers are invalid"));
        }
    }
}
