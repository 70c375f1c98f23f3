//! A vCPU's local APIC, in xAPIC and x2APIC mode.
//!
//! Only the vCPU's own CPU uses it, so it has no lock. Other CPUs post interrupts to the vCPU's
//! shared part. The registers live in a page that the hardware can serve to the guest directly.

mod message;
pub mod timer;

use alloc::sync::Arc;

use bulkhead_types::apic::*;
pub use message::{Delivery, Destination, Message};
use timer::Timer;

use crate::GpFault;

pub const DEFAULT_BASE: u64 = 0xfee0_0000;

// The flags of IA32_APIC_BASE.
const BSP: u64 = 1 << 8;
const X2APIC: u64 = 1 << 10;
const ENABLED: u64 = 1 << 11;
const FLAGS: u64 = 0xfff;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Disabled,
    XApic,
    X2Apic,
}

impl Mode {
    /// The mode that a value of IA32_APIC_BASE selects.
    #[inline]
    pub fn of(base: u64) -> Self {
        match (base & ENABLED != 0, base & X2APIC != 0) {
            (false, _) => Self::Disabled,
            (true, false) => Self::XApic,
            (true, true) => Self::X2Apic,
        }
    }
}

/// What a register write means for the world outside the APIC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    None,
    Send(Message),
    /// The EOI of a level-triggered interrupt, which the IOAPIC must hear of.
    LevelEoi(u8),
}

pub struct LocalApic {
    page: Arc<ApicPage>,
    index: usize,
    id: u32,
    base: u64,
    /// Errors that the next write to the ESR will show.
    errors: u32,
    pub timer: Timer,
}

impl LocalApic {
    pub fn new(page: Arc<ApicPage>, index: usize, id: u32, shortest_period: u64) -> Self {
        let mut apic =
            Self { page, index, id, base: 0, errors: 0, timer: Timer::new(shortest_period) };
        apic.power_on();
        apic
    }

    /// The state that firmware leaves: the first CPU is wired to the PICs and to NMI.
    pub fn power_on(&mut self) {
        let boots = self.index == 0;
        self.base = DEFAULT_BASE | ENABLED | if boots { BSP } else { 0 };
        self.assign_ids();
        self.init();
        if boots {
            self.page.set(SVR, SOFTWARE_ENABLED | 0xff);
            self.page.set(LVT_LINT0, EXTERNAL);
            self.page.set(LVT_LINT1, NMI);
        }
    }

    /// Resets all but the mode and the ID, as INIT does.
    pub fn init(&mut self) {
        for offset in (TPR..=SELF_IPI).step_by(STRIDE.into()) {
            self.page.set(offset, if LVT.contains(&offset) { MASKED } else { 0 });
        }
        self.page.set(VERSION, VERSION_VALUE);
        self.page.set(DFR, u32::MAX);
        self.page.set(SVR, 0xff);
        if self.mode() == Mode::X2Apic {
            self.assign_ids();
        }
        self.errors = 0;
        self.timer.reset();
    }

    fn assign_ids(&self) {
        if self.mode() == Mode::X2Apic {
            self.page.set(ID, self.id);
            self.page.set(LDR, message::logical_x2apic_id(self.id));
        } else {
            self.page.set(ID, self.id << 24);
        }
    }

    #[inline]
    pub fn mode(&self) -> Mode {
        Mode::of(self.base)
    }

    pub fn base(&self) -> u64 {
        self.base
    }

    /// Writes IA32_APIC_BASE, with the transitions of the SDM's figure 11-27.
    pub fn set_base(&mut self, value: u64, address_bits: u8) -> Result<(), GpFault> {
        let (old, new) = (self.mode(), Mode::of(value));
        let reserved = value >> address_bits != 0 || value & FLAGS & !(BSP | X2APIC | ENABLED) != 0;
        let illegal =
            matches!((old, new), (Mode::Disabled, Mode::X2Apic) | (Mode::X2Apic, Mode::XApic));
        if reserved || illegal || value & (X2APIC | ENABLED) == X2APIC {
            return Err(GpFault);
        }
        self.base = value;
        if old != new {
            self.assign_ids();
            if new == Mode::Disabled {
                self.init();
            }
        }
        Ok(())
    }

    /// The offset of `address` in the APIC's page, if that is where it lies in the present mode.
    #[inline]
    pub fn claims(&self, address: u64) -> Option<u16> {
        ((address ^ self.base) & !FLAGS == 0 && self.mode() == Mode::XApic)
            .then_some((address & FLAGS) as u16)
    }

    /// Reserved registers read as zero.
    pub fn read(&self, offset: u16, now: impl FnOnce() -> u64) -> u32 {
        match offset {
            PPR => self.ppr().into(),
            INITIAL_COUNT => self.timer.initial_count(),
            CURRENT_COUNT => self.timer.current_count(now()),
            DFR | ICR_HIGH => self.page.get(offset),
            _ if is_readable(offset) => self.page.get(offset),
            _ => 0,
        }
    }

    /// Reserved bits and registers ignore the write.
    pub fn write(&mut self, offset: u16, value: u32, now: impl FnOnce() -> u64) -> Effect {
        let bits = value & writable_bits(offset).map_or(0, |(bits, _)| bits);
        match offset {
            EOI => return self.eoi(),
            ICR => {
                self.page.set(ICR, bits);
                return self.send_ipi(bits);
            }
            SELF_IPI if self.mode() == Mode::X2Apic => {
                return self.checked(Some(Message::fixed(bits as u8, self.index)));
            }
            TPR => self.page.set(offset, bits),
            ID | LDR | ICR_HIGH => self.page.set(offset, value & 0xff00_0000),
            DFR => self.page.set(offset, value | 0x0fff_ffff),
            ESR => self.page.set(offset, core::mem::take(&mut self.errors)),
            SVR => {
                self.page.set(offset, bits);
                LVT.into_iter().for_each(|entry| self.set_entry(entry, self.page.get(entry)));
            }
            LVT_TIMER => self.set_entry(offset, bits & !self.timer.reserved_modes()),
            LVT_THERMAL..=LVT_ERROR => self.set_entry(offset, bits),
            INITIAL_COUNT => self.timer.start(bits, now()),
            DIVIDE => {
                self.page.set(offset, bits);
                self.timer.set_divide(bits, now());
            }
            _ => {}
        }
        Effect::None
    }

    pub fn read_msr(&self, offset: u16, now: impl FnOnce() -> u64) -> Result<u64, GpFault> {
        if self.mode() != Mode::X2Apic || !is_readable(offset) {
            return Err(GpFault);
        }
        let high = if offset == ICR { self.page.get(ICR_HIGH) } else { 0 };
        Ok(u64::from(high) << 32 | u64::from(self.read(offset, now)))
    }

    pub fn write_msr(
        &mut self,
        offset: u16,
        value: u64,
        now: impl FnOnce() -> u64,
    ) -> Result<Effect, GpFault> {
        let (low, high) = (value as u32, (value >> 32) as u32);
        let fits = |(bits, status): (u32, u32)| {
            low & !(bits | status) == 0 && (high == 0 || offset == ICR)
        };
        if self.mode() != Mode::X2Apic || !writable_bits(offset).is_some_and(fits) {
            return Err(GpFault);
        }
        match offset {
            ICR => self.page.set(ICR_HIGH, high),
            LVT_TIMER if low & self.timer.reserved_modes() != 0 => return Err(GpFault),
            _ => {}
        }
        Ok(self.write(offset, low, now))
    }

    fn set_entry(&mut self, offset: u16, entry: u32) {
        self.page.set(offset, if self.is_enabled() { entry } else { entry | MASKED });
        if offset == LVT_TIMER {
            self.timer.set_mode(timer::Mode::of(entry));
        }
    }

    fn is_enabled(&self) -> bool {
        self.page.get(SVR) & SOFTWARE_ENABLED != 0
    }

    fn send_ipi(&mut self, icr: u32) -> Effect {
        let high = self.page.get(ICR_HIGH);
        let target =
            if self.mode() == Mode::X2Apic { high } else { message::widen((high >> 24) as u8) };
        self.checked(Message::from_icr(icr, target, self.index))
    }

    /// Notes an illegal vector in a message, which is sent all the same.
    fn checked(&mut self, message: Option<Message>) -> Effect {
        let Some(message) = message else { return Effect::None };
        if message.has_vector() && message.vector < FIRST_LEGAL_VECTOR {
            self.note_error(SEND_ILLEGAL_VECTOR);
        }
        Effect::Send(message)
    }

    fn note_error(&mut self, error: u32) {
        self.errors |= error;
        let entry = self.page.get(LVT_ERROR);
        if entry & MASKED == 0 && entry as u8 >= FIRST_LEGAL_VECTOR {
            self.accept(entry as u8, false);
        }
    }

    /// Takes a fixed interrupt.
    pub fn accept(&mut self, vector: u8, level_triggered: bool) {
        if vector < FIRST_LEGAL_VECTOR {
            self.note_error(RECEIVE_ILLEGAL_VECTOR);
        } else {
            self.page.set_vector(IRR, vector, true);
            self.page.set_vector(TMR, vector, level_triggered);
        }
    }

    /// Raises the timer's interrupt if it is due.
    pub fn tick(&mut self, now: u64) {
        let entry = self.page.get(LVT_TIMER);
        if self.timer.expire(now) && entry & MASKED == 0 {
            self.accept(entry as u8, false);
        }
    }

    /// Whether the timer running out would add anything to the pending interrupts.
    pub fn timer_matters(&self) -> bool {
        let entry = self.page.get(LVT_TIMER);
        entry & MASKED == 0 && !self.page.has_vector(IRR, entry as u8)
    }

    /// The highest vectors in the IRR and in the ISR, or 0 for none.
    pub fn status(&self) -> (u8, u8) {
        (self.page.highest_vector(IRR), self.page.highest_vector(ISR))
    }

    fn ppr(&self) -> u8 {
        let (tpr, isrv) = (self.page.get(TPR) as u8, self.page.highest_vector(ISR));
        if tpr >> 4 >= isrv >> 4 { tpr } else { isrv & 0xf0 }
    }

    /// The interrupt that the CPU should take next.
    pub fn deliverable(&self) -> Option<u8> {
        let vector = self.page.highest_vector(IRR);
        (vector != 0 && vector >> 4 > self.ppr() >> 4).then_some(vector)
    }

    /// The CPU takes `vector`.
    pub fn acknowledge(&mut self, vector: u8) {
        self.page.set_vector(IRR, vector, false);
        self.page.set_vector(ISR, vector, true);
    }

    fn eoi(&mut self) -> Effect {
        let vector = self.page.highest_vector(ISR);
        self.page.set_vector(ISR, vector, false);
        self.effect_of_eoi(vector)
    }

    /// What follows from an EOI of `vector`.
    pub fn effect_of_eoi(&self, vector: u8) -> Effect {
        let level_triggered = self.page.has_vector(TMR, vector);
        if level_triggered { Effect::LevelEoi(vector) } else { Effect::None }
    }

    /// The TMR: the vectors that last arrived level-triggered.
    pub fn tmr(&self) -> [u64; 4] {
        let word = |index: usize| u64::from(self.page.get(TMR + index as u16 * STRIDE));
        core::array::from_fn(|index| word(2 * index + 1) << 32 | word(2 * index))
    }

    /// Takes the highest vector out of the IRR.
    pub fn withdraw(&mut self) -> Option<u8> {
        let vector = self.page.highest_vector(IRR);
        self.page.set_vector(IRR, vector, false);
        (vector != 0).then_some(vector)
    }
}
