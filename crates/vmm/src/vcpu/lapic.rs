//! Joins a vCPU's local APIC to the guest, to its VM, and to whatever help the hardware gives.

use alloc::sync::Arc;

use bulkhead_abi::GuestFlags;
use bulkhead_hal::{ApicMode, BoundVcpu, Capabilities, Host, LentApicMsr, NEVER};
use bulkhead_types::{Width, apic::*, cpu_state::Register, msr::IA32_TSC_DEADLINE};

use crate::GpFault;
use crate::lapic::{Effect, LocalApic, Mode, timer};
use crate::percpu::HostTimer;
use crate::{vcpu_shared::VcpuShared, vm::Vm};

/// However short a period the guest asks of its APIC timer, it gets no more interrupts than this.
const MAX_TIMER_RATE: u64 = 50_000;

pub struct Lapic {
    vm: Arc<Vm>,
    shared: Arc<VcpuShared>,
    host: &'static dyn Host,
    apic: LocalApic,
    mode: ApicMode,
    /// The hardware's view of the APIC page is out of date.
    is_stale: bool,
    eoi_exit_bitmap: [u64; 4],
    /// A copy of the back end's, since every TSC deadline needs it.
    tsc_offset: u64,
    /// The physical CPU's timer, which is on loan while this vCPU runs.
    host_timer: HostTimer,
}

impl Lapic {
    pub fn new(vm: Arc<Vm>, shared: Arc<VcpuShared>, has_tsc_deadline: bool) -> Self {
        let host = vm.env.host;
        let shortest_period = host.ticks_per_second() / MAX_TIMER_RATE;
        let page = shared.apic_page.clone();
        let mut apic = LocalApic::new(page, shared.index, shared.apic_id, shortest_period);
        apic.timer.has_tsc_deadline = has_tsc_deadline;
        Self {
            apic,
            mode: ApicMode::Emulated,
            is_stale: false,
            eoi_exit_bitmap: [0; 4],
            tsc_offset: 0,
            host_timer: HostTimer::default(),
            vm,
            shared,
            host,
        }
    }

    /// The offset of `address` in the xAPIC's page, if it lies there.
    #[inline(always)]
    pub fn claims(&self, address: u64) -> Option<u16> {
        self.apic.claims(address)
    }

    /// Only aligned 32-bit writes are defined, and others are dropped.
    pub fn access_xapic(&mut self, offset: u16, width: Width, written: Option<u64>) -> u64 {
        let within = offset % STRIDE;
        match written {
            None if within < 4 => {
                let register = self.apic.read(offset - within, || self.host.now());
                u64::from(register >> (8 * within)) & width.mask()
            }
            Some(value) if within == 0 && width == Width::Dword => {
                self.write(offset, value as u32);
                0
            }
            _ => 0,
        }
    }

    fn write(&mut self, offset: u16, value: u32) {
        let effect = self.apic.write(offset, value, || self.host.now());
        self.apply(offset, effect);
    }

    pub fn read_x2apic(&self, msr: u32) -> Result<u64, GpFault> {
        self.apic.read_msr(offset_of(msr), || self.host.now())
    }

    pub fn write_x2apic(&mut self, msr: u32, value: u64) -> Result<(), GpFault> {
        let effect = self.apic.write_msr(offset_of(msr), value, || self.host.now())?;
        self.apply(offset_of(msr), effect);
        Ok(())
    }

    /// CR8 is the TPR's upper four bits.
    pub fn read_cr8(&self) -> u64 {
        u64::from(self.shared.apic_page.get(TPR) >> 4)
    }

    pub fn write_cr8(&mut self, value: u64) -> Result<(), GpFault> {
        crate::fault::require(value < 16)?;
        self.write(TPR, (value as u32) << 4);
        Ok(())
    }

    /// APICv has stored a write in the page, and left its effect to software.
    pub fn finish_write(&mut self, offset: u16) {
        self.write(offset, self.shared.apic_page.get(offset));
    }

    /// APICv has taken this vector out of the ISR.
    pub fn finish_eoi(&mut self, vector: u8) {
        self.apply(EOI, self.apic.effect_of_eoi(vector));
    }

    fn apply(&mut self, register: u16, effect: Effect) {
        match effect {
            Effect::None => {}
            Effect::Send(message) => self.vm.deliver(message),
            Effect::LevelEoi(vector) => {
                self.vm.devices.controllers.ioapic.end_of_interrupt(&*self.vm, vector)
            }
        }
        self.is_stale = true;
        match register {
            LVT_TIMER | INITIAL_COUNT | DIVIDE => self.arm_timer(),
            // These may let a waiting interrupt through, and mostly none waits.
            EOI | TPR if self.mode == ApicMode::Emulated && !self.has_deliverable() => {}
            ICR_HIGH => {}
            _ => self.shared.kick.set_here(),
        }
    }

    pub fn is_disabled(&self) -> bool {
        self.apic.mode() == Mode::Disabled
    }

    pub fn base(&self) -> u64 {
        self.apic.base()
    }

    pub fn write_base(
        &mut self,
        cpu: &mut dyn BoundVcpu,
        value: u64,
        address_bits: u8,
    ) -> Result<(), GpFault> {
        self.apic.set_base(value, address_bits)?;
        self.follow_mode(cpu);
        self.shared.kick.set_here();
        Ok(())
    }

    /// Moves the vectors that other CPUs have sent into the IRR.
    pub fn accept_sent_vectors(&mut self) {
        for (vector, level_triggered) in self.shared.take_vectors() {
            self.apic.accept(vector, level_triggered);
        }
        self.is_stale = true;
    }

    pub fn has_deliverable(&self) -> bool {
        self.apic.deliverable().is_some()
    }

    /// Whether an interrupt waits that the hardware will not deliver by itself.
    pub fn needs_injection(&self) -> bool {
        self.mode == ApicMode::Emulated && self.has_deliverable()
    }

    /// Moves the next interrupt from the IRR to the ISR, and gives its vector.
    pub fn acknowledge(&mut self) -> Option<u8> {
        let vector = self.apic.deliverable()?;
        self.apic.acknowledge(vector);
        Some(vector)
    }

    /// Makes the next [`publish`](Self::publish) tell the hardware, even if nothing has changed.
    pub fn mark_stale(&mut self) {
        self.is_stale = true;
    }

    /// Tells the hardware of interrupts that software has put into the APIC page or taken out.
    pub fn publish(&mut self, cpu: &mut dyn BoundVcpu, defer_interrupts: bool) {
        if !core::mem::take(&mut self.is_stale) {
            return;
        }
        match self.mode {
            ApicMode::Emulated => {}
            ApicMode::Apicv { .. } => {
                let (rvi, svi) = self.apic.status();
                cpu.set_interrupt_status(if defer_interrupts { 0 } else { rvi }, svi);
                let tmr = self.apic.tmr();
                // Comparing the arrays would call `memcmp`, which takes five times as long.
                if self.eoi_exit_bitmap.iter().zip(tmr).any(|(old, new)| *old != new) {
                    self.eoi_exit_bitmap = tmr;
                    cpu.set_eoi_exit_bitmap(tmr);
                }
            }
            ApicMode::Passthrough => {
                while let Some(vector) = self.apic.withdraw() {
                    let level_triggered = self.apic.effect_of_eoi(vector) != Effect::None;
                    self.vm.send_to_real_apic(&self.shared, vector, level_triggered);
                }
            }
        }
    }

    pub fn power_on(&mut self, cpu: &mut dyn BoundVcpu) {
        self.apic.power_on();
        self.follow_mode(cpu);
    }

    /// INIT resets the APIC, the real one too, and leaves its mode.
    pub fn init(&mut self) {
        self.apic.init();
        self.is_stale = true;
        if self.mode == ApicMode::Passthrough {
            self.return_real_apic();
            self.take_real_apic();
        }
    }

    /// Takes as much help from the hardware as the APIC's present mode allows.
    fn follow_mode(&mut self, cpu: &mut dyn BoundVcpu) {
        let has_apicv = self.vm.env.capabilities.contains(Capabilities::APICV);
        let may_have_real = self.vm.config.flags.contains(GuestFlags::LAPIC_PASSTHROUGH);
        let mode = match self.apic.mode() {
            Mode::X2Apic if may_have_real => ApicMode::Passthrough,
            Mode::X2Apic if has_apicv => ApicMode::Apicv { x2apic: true },
            Mode::XApic if has_apicv => ApicMode::Apicv { x2apic: false },
            _ => ApicMode::Emulated,
        };
        self.shared.set_apic_base(self.apic.base());
        if mode != self.mode {
            self.return_real_apic();
            self.mode = mode;
            self.set_apic_mode(cpu);
            if mode == ApicMode::Passthrough {
                self.take_real_apic();
            }
        }
        self.is_stale = true;
    }

    /// Any offset makes the deadline's MSR exit. So it must where the guest is to be refused it,
    /// since a real APIC whose deadline has an erratum would not refuse.
    fn set_apic_mode(&self, cpu: &mut dyn BoundVcpu) {
        let offset = if self.has_tsc_deadline() { self.tsc_offset } else { u64::MAX };
        cpu.set_apic_mode(self.mode, offset);
    }

    /// Joins the APIC to a back end's vCPU that has been reset, or that is another world's.
    pub fn attach_to(&mut self, cpu: &mut dyn BoundVcpu) {
        self.tsc_offset = cpu.get(Register::TscOffset);
        self.set_apic_mode(cpu);
        if matches!(self.mode, ApicMode::Apicv { .. }) {
            cpu.set_eoi_exit_bitmap(self.eoi_exit_bitmap);
        }
        self.is_stale = true;
    }

    /// Gives the guest the physical APIC, and starts its timer as the emulated one was started.
    fn take_real_apic(&mut self) {
        let (host, page) = (self.host, &self.shared.apic_page);
        host.lend_apic();
        host.write_lent_apic(LentApicMsr::Tpr, page.get(TPR).into());
        host.write_lent_apic(LentApicMsr::Divide, page.get(DIVIDE).into());
        host.write_lent_apic(LentApicMsr::LvtTimer, page.get(LVT_TIMER).into());
        host.write_lent_apic(LentApicMsr::InitialCount, self.apic.timer.initial_count().into());
        if self.has_tsc_deadline() {
            self.write_offset_deadline(self.apic.timer.tsc_deadline(0));
        }
        self.apic.timer.reset();
        self.shared.set_has_real_apic(true);
        self.vm.pci.assignment.retarget();
    }

    fn return_real_apic(&mut self) {
        if self.shared.has_real_apic() {
            self.shared.set_has_real_apic(false);
            self.vm.pci.assignment.retarget();
            self.host.reclaim_apic();
        }
    }
}

/// The timer.
impl Lapic {
    #[inline(always)]
    pub fn host_timer(&mut self) -> &mut HostTimer {
        &mut self.host_timer
    }

    #[inline]
    pub fn arm_timer(&mut self) {
        if self.mode != ApicMode::Passthrough {
            self.host_timer.arm(self.host, self.apic.timer.expiry());
        }
    }

    /// Raises the timer's interrupt if it is due.
    #[inline]
    pub fn tick(&mut self, now: u64) {
        if self.apic.timer.expiry() <= now {
            self.apic.tick(now);
            self.is_stale = true;
        }
    }

    /// When the timer will next add anything to the IRR.
    pub fn next_timer_interrupt(&self) -> u64 {
        if self.apic.timer_matters() { self.apic.timer.expiry() } else { NEVER }
    }

    #[inline(always)]
    pub fn has_tsc_deadline(&self) -> bool {
        self.apic.timer.has_tsc_deadline
    }

    pub fn read_tsc_deadline(&self) -> u64 {
        if self.mode != ApicMode::Passthrough {
            return self.apic.timer.tsc_deadline(self.host.now());
        }
        let armed = self.host.read_msr(IA32_TSC_DEADLINE).filter(|&deadline| deadline != 0);
        armed.map_or(0, |deadline| deadline.wrapping_add(self.tsc_offset))
    }

    #[inline]
    pub fn write_tsc_deadline(&mut self, deadline: u64) {
        if self.mode == ApicMode::Passthrough || self.tsc_offset != 0 {
            return self.write_offset_deadline(deadline);
        }
        self.apic.timer.set_tsc_deadline(deadline, deadline);
        self.arm_timer();
    }

    /// Timers run on the host's TSC, the real APIC's too, and the guest may have moved its own.
    #[cold]
    fn write_offset_deadline(&mut self, deadline: u64) {
        let expiry = timer::host_time(deadline, self.tsc_offset, self.host.now());
        if self.mode == ApicMode::Passthrough {
            self.host
                .write_lent_apic(LentApicMsr::TscDeadline, if deadline == 0 { 0 } else { expiry });
        } else {
            self.apic.timer.set_tsc_deadline(deadline, expiry);
            self.arm_timer();
        }
    }

    /// Moves the guest's TSC. An armed deadline is in the guest's time, so it moves along.
    pub fn set_tsc_offset(&mut self, cpu: &mut dyn BoundVcpu, offset: u64) {
        self.apic.tick(self.host.now());
        let deadline = self.has_tsc_deadline().then(|| self.read_tsc_deadline());
        cpu.set(Register::TscOffset, offset);
        self.attach_to(cpu);
        if let Some(deadline) = deadline {
            self.write_tsc_deadline(deadline);
        }
        self.shared.kick.set_here();
    }
}
