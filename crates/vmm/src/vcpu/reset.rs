//! Starting and stopping a vCPU, and INIT and start-up IPIs.

use core::sync::atomic::Ordering::SeqCst;

use bulkhead_abi::{DescriptorTable, VcpuRegs};
use bulkhead_emulator::{
    Paging,
    state::{Register, Segment, SegmentRegister, SegmentRights, gpr},
};
use x86_64::registers::control::Cr0Flags;

use super::{Requests, State, Vcpu, Wait, control::CACHE_MODE, msr};
use crate::arch::{DR6_INITIAL, DR7_INITIAL};

/// Bit 1 of RFLAGS is always set.
const RFLAGS_FIXED: u64 = 1 << 1;
const ARITHMETIC_FLAGS: u64 = 0x8d5;
const REAL_MODE_CODE: u32 = 0x9b;
const REAL_MODE_DATA: u32 = 0x93;
const FLAT_DATA: u32 = 0xc093;
const LOCAL_TABLE: u32 = 0x82;
const BUSY_TASK: u32 = 0x8b;

/// What INIT sets besides a [`VcpuRegs`], by the Intel SDM, volume 3, table 10-1.
pub(super) const AFTER_INIT: [(Register, u64); 7] = [
    (Register::Cr2, 0),
    (Register::Debug(0), 0),
    (Register::Debug(1), 0),
    (Register::Debug(2), 0),
    (Register::Debug(3), 0),
    (Register::Debug(6), DR6_INITIAL),
    (Register::Debug(7), DR7_INITIAL),
];

/// What only a reset sets.
pub(super) const AFTER_RESET: [(Register, u64); 12] = [
    (Register::Xcr0, 1),
    (Register::Pat, 0x0007_0406_0007_0406),
    (Register::Star, 0),
    (Register::Lstar, 0),
    (Register::Cstar, 0),
    (Register::Sfmask, 0),
    (Register::KernelGsBase, 0),
    (Register::SysenterCs, 0),
    (Register::SysenterEsp, 0),
    (Register::SysenterEip, 0),
    (Register::TscAux, 0),
    (Register::TscOffset, 0),
];

impl Vcpu {
    pub(super) fn start(&mut self) {
        self.reset_registers();
        self.apic.power_on();
        self.follow_apic_mode();
        // What was posted before or while it was stopped is meant for a guest that is gone.
        self.mailbox.edge.drain().chain(self.mailbox.level.drain()).for_each(drop);
        self.ram.clear();
        self.pending = Requests::FLUSH_TLB;
        let entry = self.mailbox.entry.lock().take();
        self.resume_or_await_startup();
        entry.inspect(|entry| self.load(entry));
        self.start_secure_world();
    }

    pub(super) fn reset_registers(&mut self) {
        self.clear_events();
        self.msrs = msr::Stored::default();
        AFTER_RESET.into_iter().for_each(|(register, value)| self.arch.set(register, value));
        self.pass_msrs();
        for ports in &self.vm.config.passthrough.ports {
            (0..ports.count).for_each(|offset| self.arch.pass_port(ports.port + offset, true));
        }
        self.load(&self.at_reset_vector());
    }

    /// Leaves the CPU and its APIC fit for any other VM.
    pub(super) fn stop(&mut self) {
        self.stop_secure_world();
        self.apic.power_on();
        self.follow_apic_mode();
        (self.wait, self.unfinished, self.pending) = (None, None, Requests::empty());
        self.mailbox.enter(State::Free);
    }

    /// Acts on a pending INIT, and then on a pending start-up IPI.
    pub fn take_init(&mut self) {
        if self.take_pending(Requests::INIT) {
            if self.mailbox.index == 0 {
                // It would run the firmware, which only the loader stands in for.
                self.vm.stop(crate::vm::Ending::Reboot);
                return self.block(Wait::Shutdown);
            }
            self.clear_events();
            self.init_apic();
            self.pending &= Requests::STARTUP | Requests::FLUSH_TLB;
            self.load(&self.at_reset_vector());
            self.resume_or_await_startup();
        }
        if self.take_pending(Requests::STARTUP) && self.wait == Some(Wait::Startup) {
            let page = self.mailbox.startup_vector.load(SeqCst);
            self.load(&self.real_mode_at(u16::from(page) << 8, u64::from(page) << 12, 0));
            self.wait = None;
            self.mailbox.enter(State::Ready);
        }
    }

    fn resume_or_await_startup(&mut self) {
        self.wait = (self.mailbox.index != 0).then_some(Wait::Startup);
        self.announce_wait();
    }

    fn clear_events(&mut self) {
        self.arch.reset();
        (self.unfinished, self.awaits_window) = (None, false);
        self.end_accesses();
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

    fn load(&mut self, regs: &VcpuRegs) {
        use SegmentRegister::*;
        let arch = &mut self.arch;
        regs.general.into_iter().enumerate().for_each(|(index, value)| arch.set_gpr(index, value));
        let registers = [
            (Register::Rip, regs.rip),
            (Register::Rflags, regs.rflags & !ARITHMETIC_FLAGS | RFLAGS_FIXED),
            (Register::Efer, regs.efer),
            (Register::Cr0, regs.cr0 | Cr0Flags::EXTENSION_TYPE.bits()),
            (Register::Cr3, regs.cr3),
            (Register::Cr4, regs.cr4),
        ];
        for (register, value) in registers.into_iter().chain(AFTER_INIT) {
            arch.set(register, value);
        }

        let protected = regs.cr0 & Cr0Flags::PROTECTED_MODE_ENABLE.bits() != 0;
        let (limit, data) =
            if protected { (u32::MAX, FLAT_DATA) } else { (0xffff, REAL_MODE_DATA) };
        let segments = [
            (Cs, regs.cs, regs.cs_base, regs.cs_limit, regs.cs_access_rights),
            (Ss, regs.ss, 0, limit, data),
            (Ds, regs.ds, 0, limit, data),
            (Es, regs.es, 0, limit, data),
            (Fs, regs.fs, 0, limit, data),
            (Gs, regs.gs, 0, limit, data),
            (Ldtr, regs.ldtr, 0, 0xffff, LOCAL_TABLE),
            (Tr, regs.tr, 0, 0xffff, BUSY_TASK),
            (Gdtr, 0, regs.gdt.base.get(), regs.gdt.limit.into(), 0),
            (Idtr, 0, regs.idt.base.get(), regs.idt.limit.into(), 0),
        ];
        for (register, selector, base, limit, rights) in segments {
            let rights = SegmentRights::from_bits_truncate(rights);
            arch.set_segment(register, Segment { selector, base, limit, rights });
        }
        if self.load_pdptes(Paging::of(&self.arch)).is_err() {
            self.crash(format_args!("its first page-directory pointers are invalid"));
        }
    }
}
