//! ACPI's fixed hardware: the PM1 event and control blocks, the timer and the power button.
//!
//! The machine is always in ACPI mode, and its only sleep state is S5, power-off.

use alloc::{vec, vec::Vec};

use spin::Mutex;

use crate::{Board, Device, IoRange, PowerRequest, Width, line::Line, time::Clock};

const CLOCK: Clock = Clock { hertz: 3_579_545 };
/// The timer's event comes each time that its top bit changes.
const TIMER_EVENT_PERIOD: u64 = 1 << 31;

const TIMER_EVENT: u16 = 1 << 0;
const GLOBAL_LOCK_EVENT: u16 = 1 << 5;
const POWER_BUTTON_EVENT: u16 = 1 << 8;
const SLEEP_BUTTON_EVENT: u16 = 1 << 9;
const RTC_EVENT: u16 = 1 << 10;
const EVENTS: u16 =
    TIMER_EVENT | GLOBAL_LOCK_EVENT | POWER_BUTTON_EVENT | SLEEP_BUTTON_EVENT | RTC_EVENT;

const SCI_ENABLED: u16 = 1 << 0;
const BUS_MASTER_RELOAD: u16 = 1 << 1;
const SLEEP_TYPE_SHIFT: u16 = 10;
const SLEEP_TYPE: u16 = 0b111 << SLEEP_TYPE_SHIFT;
const SLEEP_ENABLE: u16 = 1 << 13;

/// Where each register begins, in bits from the start of the event block.
const STATUS_SHIFT: u32 = 0;
const ENABLE_SHIFT: u32 = 16;
const CONTROL_SHIFT: u32 = 8 * (AcpiPm::CONTROL_PORT - AcpiPm::EVENT_PORT) as u32;

#[derive(Default)]
struct State {
    status: u16,
    enable: u16,
    control: u16,
    /// The number of timer events so far.
    timer_events: u64,
    sci: Line,
}

#[derive(Default)]
pub struct AcpiPm(Mutex<State>);

impl AcpiPm {
    pub const EVENT_PORT: u16 = 0x400;
    pub const CONTROL_PORT: u16 = 0x404;
    /// The timer has 32 bits.
    pub const TIMER_PORT: u16 = 0x408;
    pub const SCI_LINE: u8 = 9;
    pub const SLEEP_TYPE_S5: u8 = 5;

    pub fn press_power_button(&self, board: &dyn Board) {
        self.at_present(board, |state| state.status |= POWER_BUTTON_EVENT);
    }

    /// Catches up with the time, runs `action`, and drives the SCI.
    fn at_present<T>(&self, board: &dyn Board, action: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *self.0.lock();
        let timer_events = CLOCK.now(board) / TIMER_EVENT_PERIOD;
        if timer_events > state.timer_events {
            state.timer_events = timer_events;
            state.status |= TIMER_EVENT;
        }
        let result = action(state);
        state.sci.set(board, Self::SCI_LINE, state.status & state.enable != 0);
        if state.enable & TIMER_EVENT != 0 {
            board.wake_at(CLOCK.ticks(board, (timer_events + 1) * TIMER_EVENT_PERIOD));
        }
        result
    }
}

impl Device for AcpiPm {
    fn kind(&self) -> &'static str {
        "acpi-pm"
    }

    fn windows(&self) -> Vec<IoRange> {
        vec![
            IoRange::ports(Self::EVENT_PORT, Self::TIMER_PORT - Self::EVENT_PORT),
            IoRange::ports(Self::TIMER_PORT, 4),
        ]
    }

    fn read(&self, board: &dyn Board, address: u64, _width: Width) -> u64 {
        if let Some(offset) = address.checked_sub(Self::TIMER_PORT.into()) {
            return CLOCK.now(board) >> (8 * offset);
        }
        let block = self.at_present(board, |state| {
            u64::from(state.status) << STATUS_SHIFT
                | u64::from(state.enable) << ENABLE_SHIFT
                | u64::from(state.control | SCI_ENABLED) << CONTROL_SHIFT
        });
        block >> (8 * (address - u64::from(Self::EVENT_PORT)))
    }

    fn write(&self, board: &dyn Board, address: u64, width: Width, value: u64) {
        if address >= Self::TIMER_PORT.into() {
            return;
        }
        let position = 8 * (address - u64::from(Self::EVENT_PORT));
        let merged = |old: u16, shift: u32| {
            old & !((width.mask() << position >> shift) as u16)
                | (value << position >> shift) as u16
        };
        self.at_present(board, |state| {
            state.status &= !merged(0, STATUS_SHIFT);
            state.enable = merged(state.enable, ENABLE_SHIFT) & EVENTS;
            let control = merged(state.control, CONTROL_SHIFT);
            state.control = control & (BUS_MASTER_RELOAD | SLEEP_TYPE);
            if control & SLEEP_ENABLE != 0
                && (control & SLEEP_TYPE) >> SLEEP_TYPE_SHIFT == u16::from(Self::SLEEP_TYPE_S5)
            {
                board.request_power(PowerRequest::Off);
            }
        });
    }

    fn reset(&self, board: &dyn Board) {
        self.at_present(board, |state| (state.status, state.enable, state.control) = (0, 0, 0));
    }

    fn tick(&self, board: &dyn Board) {
        self.at_present(board, |_| ());
    }
}
