//! Joins a vCPU's local APIC to the guest, to its VM, and to whatever help the hardware gives.

use core::sync::atomic::Ordering::SeqCst;

use bulkhead_abi::GuestFlags;
use bulkhead_devices::Width;
use bulkhead_emulator::{Ram, state::Register};

use super::{Refused, Requests, Vcpu};
use crate::{
    apic::{Effect, Mode, registers::*, timer},
    arch::{ApicMode, Capabilities},
    msrs::IA32_TSC_DEADLINE,
};

/// The registers of the real APIC that a guest may write. Through the others it could reach
/// another CPU, or have its own sent INIT or an SMI.
const HARMLESS: [u16; 7] = [TPR, EOI, ESR, LVT_TIMER, INITIAL_COUNT, DIVIDE, SELF_IPI];
/// The writes that the CPU can apply to the APIC page by itself.
const ASSISTED: [u16; 3] = [TPR, EOI, SELF_IPI];
/// The timer's counts and the command's high half cannot be read from that page.
const NOT_IN_PAGE: [u16; 3] = [INITIAL_COUNT, CURRENT_COUNT, ICR];

impl Vcpu {
    /// Only aligned 32-bit writes are defined, and others are dropped.
    pub(super) fn access_xapic(&mut self, offset: u16, width: Width, written: Option<u64>) -> u64 {
        let (host, within) = (self.host, offset % STRIDE);
        match written {
            None if within < 4 => {
                u64::from(self.apic.read(offset - within, || host.now()) >> (8 * within))
                    & width.mask()
            }
            Some(value) if within == 0 && width == Width::Dword => {
                self.write_apic(offset, value as u32);
                0
            }
            _ => 0,
        }
    }

    pub(super) fn write_apic(&mut self, offset: u16, value: u32) {
        let effect = self.apic.write(offset, value, || self.host.now());
        self.apply(offset, effect);
    }

    pub(super) fn read_x2apic(&mut self, msr: u32) -> Result<u64, Refused> {
        self.apic.read_msr(offset_of(msr), || self.host.now())
    }

    pub(super) fn write_x2apic(&mut self, msr: u32, value: u64) -> Result<(), Refused> {
        let effect = self.apic.write_msr(offset_of(msr), value, || self.host.now())?;
        self.apply(offset_of(msr), effect);
        Ok(())
    }

    /// The hardware has stored a self-IPI that it will not deliver, because its vector is illegal.
    pub(super) fn hardware_wrote(&mut self, offset: u16) {
        self.write_apic(offset, self.mailbox.apic_page.get(offset));
    }

    pub(super) fn hardware_ended(&mut self, vector: u8) {
        self.apply(EOI, self.apic.ended(vector));
    }

    fn apply(&mut self, register: u16, effect: Effect) {
        match effect {
            Effect::None => {}
            Effect::Send(message) => self.vm.deliver(message),
            Effect::EndOfLevel(vector) => self.vm.end_of_interrupt(vector),
        }
        self.apic_changed = true;
        match register {
            LVT_TIMER | INITIAL_COUNT | DIVIDE => self.arm_timer(),
            // These may let a waiting interrupt through, and mostly none waits.
            EOI | TPR
                if self.apic_mode == ApicMode::Emulated && self.apic.deliverable().is_none() => {}
            ICR_HIGH => {}
            _ => self.doorbell.ring_here(),
        }
    }

    pub(super) fn write_apic_base(&mut self, _msr: u32, value: u64) -> Result<(), Refused> {
        self.apic.set_base(value, self.ram.address_bits())?;
        self.follow_apic_mode();
        self.doorbell.ring_here();
        Ok(())
    }

    pub(super) fn read_tsc_deadline(&mut self) -> u64 {
        if self.apic_mode != ApicMode::Passthrough {
            return self.apic.timer.tsc_deadline(self.host.now());
        }
        let armed = self.host.read_msr(IA32_TSC_DEADLINE).filter(|&deadline| deadline != 0);
        armed.map_or(0, |deadline| deadline.wrapping_add(self.msrs.tsc_offset))
    }

    #[inline]
    pub(super) fn write_tsc_deadline(&mut self, deadline: u64) {
        if self.apic_mode == ApicMode::Passthrough || self.msrs.tsc_offset != 0 {
            return self.write_moved_deadline(deadline);
        }
        self.apic.timer.set_tsc_deadline(deadline, deadline);
        self.arm_timer();
    }

    /// Moves the guest's TSC. An armed deadline is in the guest's time, so it moves along.
    pub(super) fn set_tsc_offset(&mut self, offset: u64) {
        self.apic.tick(self.host.now());
        let deadline = self.read_tsc_deadline();
        self.msrs.tsc_offset = offset;
        self.arch.set(Register::TscOffset, offset);
        self.pass_apic_msrs();
        self.write_tsc_deadline(deadline);
        self.apic_changed = true;
        self.doorbell.ring_here();
    }

    #[inline]
    pub(super) fn arm_timer(&mut self) {
        if self.apic_mode != ApicMode::Passthrough {
            self.timer.arm(self.host, self.apic.timer.expiry());
        }
    }

    /// Timers run on the host's TSC, the real APIC's too, and the guest may have moved its own.
    #[cold]
    fn write_moved_deadline(&mut self, deadline: u64) {
        let expiry = timer::host_time(deadline, self.msrs.tsc_offset, self.host.now());
        if self.apic_mode == ApicMode::Passthrough {
            self.host.write_msr(IA32_TSC_DEADLINE, if deadline == 0 { 0 } else { expiry });
        } else {
            self.apic.timer.set_tsc_deadline(deadline, expiry);
            self.arm_timer();
        }
    }

    pub(super) fn take_posted_interrupts(&mut self) {
        if !self.take_pending(Requests::INTERRUPT) {
            return;
        }
        let mailbox = &self.mailbox;
        mailbox.edge.drain().for_each(|vector| self.apic.accept(vector, false));
        mailbox.level.drain().for_each(|vector| self.apic.accept(vector, true));
        self.apic_changed = true;
    }

    /// Tells the hardware of interrupts that software has put into the APIC page or taken out.
    pub(super) fn publish_apic(&mut self) {
        if !core::mem::take(&mut self.apic_changed) {
            return;
        }
        match self.apic_mode {
            ApicMode::Emulated => {}
            ApicMode::Assisted { .. } => {
                let (requested, in_service) = self.apic.status();
                let requested = if self.step_defers_interrupts() { 0 } else { requested };
                self.arch.set_apic_status(requested, in_service);
                let level = self.apic.level_vectors();
                if core::mem::replace(&mut self.eoi_exits, level) != level {
                    self.arch.set_eoi_exits(level);
                }
            }
            ApicMode::Passthrough => {
                while let Some(vector) = self.apic.withdraw() {
                    let level_triggered = self.apic.ended(vector) != Effect::None;
                    self.vm.send_to_real_apic(&self.mailbox, vector, level_triggered);
                }
            }
        }
    }

    /// Takes as much help from the hardware as the APIC's present mode allows.
    pub(super) fn follow_apic_mode(&mut self) {
        let assists = self.vm.vmm.backend.capabilities().contains(Capabilities::VIRTUAL_INTERRUPTS);
        let may_have_real = self.vm.flags.contains(GuestFlags::LAPIC_PASSTHROUGH);
        let mode = match self.apic.mode() {
            Mode::X2Apic if may_have_real => ApicMode::Passthrough,
            Mode::X2Apic if assists => ApicMode::Assisted { x2apic: true },
            Mode::XApic if assists => ApicMode::Assisted { x2apic: false },
            _ => ApicMode::Emulated,
        };
        self.mailbox.apic_base.store(self.apic.base(), SeqCst);
        if mode != self.apic_mode {
            self.return_real_apic();
            self.apic_mode = mode;
            self.arch.set_apic_mode(mode);
            self.pass_apic_msrs();
            if mode == ApicMode::Passthrough {
                self.take_real_apic();
            }
        }
        self.apic_changed = true;
    }

    /// Tells another world's vCPU all that the hardware needs to know of the APIC.
    pub(super) fn restate_apic(&mut self) {
        self.arch.set_apic_mode(self.apic_mode);
        if matches!(self.apic_mode, ApicMode::Assisted { .. }) {
            self.arch.set_eoi_exits(self.eoi_exits);
        }
        self.pass_apic_msrs();
        self.apic_changed = true;
    }

    /// INIT resets the APIC, the real one too, and leaves its mode.
    pub(super) fn init_apic(&mut self) {
        self.apic.init();
        self.apic_changed = true;
        if self.apic_mode == ApicMode::Passthrough {
            self.return_real_apic();
            self.take_real_apic();
        }
    }

    fn pass_apic_msrs(&mut self) {
        for offset in (0..=SELF_IPI).step_by(STRIDE.into()) {
            let is_status = matches!(offset, PPR | ISR..ESR | CURRENT_COUNT);
            let (reads, writes) = match self.apic_mode {
                ApicMode::Assisted { x2apic: true } => {
                    (!NOT_IN_PAGE.contains(&offset), ASSISTED.contains(&offset))
                }
                ApicMode::Passthrough if HARMLESS.contains(&offset) => (true, true),
                ApicMode::Passthrough => (is_status, false),
                _ => (false, false),
            };
            self.arch.pass_msr(msr_of(offset), reads && is_readable(offset), writes);
        }
        let direct = self.apic_mode == ApicMode::Passthrough && self.msrs.tsc_offset == 0;
        self.arch.pass_msr(IA32_TSC_DEADLINE, direct, direct);
    }

    /// Gives the guest the physical APIC, and starts its timer as the emulated one was started.
    fn take_real_apic(&mut self) {
        let (host, page) = (self.host, &self.mailbox.apic_page);
        host.lend_apic();
        for offset in [TPR, DIVIDE, LVT_TIMER] {
            host.write_msr(msr_of(offset), page.get(offset).into());
        }
        host.write_msr(msr_of(INITIAL_COUNT), self.apic.timer.initial_count().into());
        self.write_moved_deadline(self.apic.timer.tsc_deadline(0));
        self.apic.timer.reset();
        self.mailbox.direct.store(true, SeqCst);
        self.vm.io.retarget();
    }

    fn return_real_apic(&mut self) {
        if self.mailbox.direct.swap(false, SeqCst) {
            self.vm.io.retarget();
            self.host.reclaim_apic();
        }
    }
}
