//! The 8254 interval timer, and the gate and output of its third counter at port 0x61.
//!
//! Each rise of the first counter's output pulses IRQ 0. Rises that come faster than
//! [`MAX_WAKES_PER_SECOND`], or while the VM does not run, merge into one.

mod counter;

use alloc::{vec, vec::Vec};

use spin::Mutex;

use crate::time::{Clock, MAX_WAKES_PER_SECOND};
use crate::{Board, Device, IoRange, TIMER_LINE, Width};
use counter::{CONTROL_BOTH_BYTES, Counter};

const CLOCK: Clock = Clock { hertz: 1_193_182 };
const SHORTEST_PERIOD: u64 = CLOCK.hertz.div_ceil(MAX_WAKES_PER_SECOND);

const FIRST_COUNTER: u16 = 0x40;
const CONTROL: u16 = 0x43;
const SYSTEM_CONTROL: u16 = 0x61;

const IRQ_COUNTER: usize = 0;
const SPEAKER_COUNTER: usize = 2;

const CONTROL_COUNTER_SHIFT: u8 = 6;
const READ_BACK_FIRST_COUNTER: u8 = 1 << 1;
const READ_BACK_NO_STATUS: u8 = 1 << 4;
const READ_BACK_NO_COUNT: u8 = 1 << 5;

const SPEAKER_GATE: u8 = 1 << 0;
/// The speaker's data bit and two NMI masks, none of which has anything behind it.
const SYSTEM_CONTROL_STORED: u8 = 0b1110;
const REFRESH_TOGGLE: u8 = 1 << 4;
const SPEAKER_OUTPUT: u8 = 1 << 5;
/// About 15 microseconds, which old software counts to make a delay.
const REFRESH_PERIOD: u64 = 18;

struct State {
    counters: [Counter; 3],
    system_control: u8,
    /// When IRQ 0 is due.
    next_irq: Option<u64>,
    earliest_irq: u64,
}

impl Default for State {
    fn default() -> Self {
        Self {
            counters: [Counter::idle(true), Counter::idle(true), Counter::idle(false)],
            system_control: 0,
            next_irq: None,
            earliest_irq: 0,
        }
    }
}

impl State {
    fn schedule_irq(&mut self, now: u64) {
        self.next_irq =
            self.counters[IRQ_COUNTER].next_rise(now).map(|rise| rise.max(self.earliest_irq));
    }

    fn write_control(&mut self, now: u64, value: u8) {
        let index = usize::from(value >> CONTROL_COUNTER_SHIFT);
        match self.counters.get_mut(index) {
            Some(counter) if value & CONTROL_BOTH_BYTES == 0 => counter.latch_count(now),
            Some(counter) => {
                counter.set_control(value);
                if index == IRQ_COUNTER {
                    self.next_irq = None;
                }
            }
            None => self.read_back(now, value),
        }
    }

    fn read_back(&mut self, now: u64, command: u8) {
        for (index, counter) in self.counters.iter_mut().enumerate() {
            let chosen = command & READ_BACK_FIRST_COUNTER << index != 0;
            if chosen && command & READ_BACK_NO_COUNT == 0 {
                counter.latch_count(now);
            }
            if chosen && command & READ_BACK_NO_STATUS == 0 {
                counter.latch_status(now);
            }
        }
    }

    fn read_system_control(&self, now: u64) -> u8 {
        let speaker = &self.counters[SPEAKER_COUNTER];
        let bit = |bit, set| if set { bit } else { 0 };
        self.system_control
            | bit(SPEAKER_GATE, speaker.gate())
            | bit(REFRESH_TOGGLE, now / REFRESH_PERIOD % 2 == 1)
            | bit(SPEAKER_OUTPUT, speaker.output(now))
    }
}

#[derive(Default)]
pub struct Pit(Mutex<State>);

impl Pit {
    /// Catches up with the time, runs `action`, and asks to be woken for its next interrupt.
    fn at_present<T>(&self, board: &dyn Board, action: impl FnOnce(&mut State, u64) -> T) -> T {
        let state = &mut *self.0.lock();
        let now = CLOCK.now(board);
        state.counters.iter_mut().for_each(|counter| counter.advance(now));
        if state.next_irq.is_some_and(|due| due <= now) {
            board.set_irq(TIMER_LINE, true);
            board.set_irq(TIMER_LINE, false);
            state.earliest_irq = now + SHORTEST_PERIOD;
            state.schedule_irq(now);
        }
        let result = action(state, now);
        if let Some(due) = state.next_irq {
            board.wake_at(CLOCK.ticks(board, due));
        }
        result
    }
}

impl Device for Pit {
    fn kind(&self) -> &'static str {
        "pit"
    }

    fn windows(&self) -> Vec<IoRange> {
        vec![IoRange::byte_ports(FIRST_COUNTER, 4), IoRange::byte_ports(SYSTEM_CONTROL, 1)]
    }

    fn read(&self, board: &dyn Board, address: u64, _width: Width) -> u64 {
        let value = self.at_present(board, |state, now| match address as u16 {
            port @ FIRST_COUNTER..CONTROL => {
                state.counters[usize::from(port - FIRST_COUNTER)].read(now)
            }
            SYSTEM_CONTROL => state.read_system_control(now),
            _ => u8::MAX,
        });
        value.into()
    }

    fn write(&self, board: &dyn Board, address: u64, _width: Width, value: u64) {
        let value = value as u8;
        self.at_present(board, |state, now| match address as u16 {
            port @ FIRST_COUNTER..CONTROL => {
                state.counters[usize::from(port - FIRST_COUNTER)].write(now, value);
                if port == FIRST_COUNTER {
                    state.schedule_irq(now);
                }
            }
            CONTROL => state.write_control(now, value),
            _ => {
                state.system_control = value & SYSTEM_CONTROL_STORED;
                state.counters[SPEAKER_COUNTER].set_gate(now, value & SPEAKER_GATE != 0);
            }
        });
    }

    fn reset(&self, _board: &dyn Board) {
        *self.0.lock() = State::default();
    }

    fn tick(&self, board: &dyn Board) {
        self.at_present(board, |_, _| ());
    }
}
