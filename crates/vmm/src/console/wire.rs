//! Turns the output of all channels into tagged lines on one serial port.
//!
//! Every line is `[name] text` and CR LF. A line that must be cut, because another channel has
//! something to say, ends with [`CUT`] before its CR LF, and goes on later under a new tag.
//!
//! The highest severity that has something to say goes first, and equals take turns. So that a flood
//! cannot lock the operator out, everyone takes turns for one line after each `PRIVILEGED_BYTES`.

use alloc::{collections::VecDeque, sync::Arc, vec::Vec};
use core::cmp::Reverse;

use bulkhead_scenario::Severity;

use super::Channel;

/// ASCII's unit separator, which terminals do not show. A guest's own is doubled.
const CUT: u8 = 0x1f;
/// The most that one channel sends before the others have their turn.
const TURN: usize = 200;
/// With lines of `TURN` bytes in between, a VM keeps 97% of the port from those below it.
const PRIVILEGED_BYTES: usize = 32 * TURN;
const RANKS: usize = Severity::Safety as usize + 1;
/// For how many polls an unfinished line must stand still before it is sent. It is then a prompt
/// or an echo, and no longer a line that is being printed.
const IDLE_POLLS: u8 = 2;

#[derive(Default)]
struct Line {
    text: Vec<u8>,
    still_polls: u8,
}

#[derive(Default)]
pub(super) struct Wire {
    lines: Vec<Line>,
    /// The channel whose line is unfinished on the wire.
    open: Option<usize>,
    /// Which channel is next, for each rank, and then for the turns that everyone takes.
    next_turns: [usize; RANKS + 1],
    /// How much has been sent since everyone last took turns.
    privileged_bytes: usize,
    pub(super) bytes: VecDeque<u8>,
}

impl Wire {
    pub(super) fn new(channels: usize) -> Self {
        Self { lines: (0..channels).map(|_| Line::default()).collect(), ..Self::default() }
    }

    /// Notes that a poll interval has passed.
    pub(super) fn age(&mut self) {
        for line in &mut self.lines {
            line.still_polls = line.still_polls.saturating_add(1);
        }
    }

    /// Gives the next channel that has something to send its turn, and says whether one had.
    /// With `hurry`, unfinished lines do not wait. No more than `budget` bytes leave the channels.
    pub(super) fn take_turn(
        &mut self,
        channels: &[Arc<Channel>],
        hurry: bool,
        budget: &mut usize,
    ) -> bool {
        let count = self.lines.len();
        let has_output =
            |index: usize| !self.lines[index].text.is_empty() || !channels[index].is_drained();
        // A bit for each channel, of which there are at most 34.
        let mut waiting = (0..count)
            .filter(|&index| has_output(index))
            .fold(0u64, |bits, index| bits | 1 << index);
        let is_everyones_turn = self.privileged_bytes >= PRIVILEGED_BYTES;
        let rank = |index: usize| if is_everyones_turn { RANKS } else { channels[index].rank() };
        while waiting != 0 && *budget > 0 {
            let urgency = |&index: &usize| {
                (rank(index), index >= self.next_turns[rank(index)], Reverse(index))
            };
            let Some(index) =
                (0..count).filter(|index| waiting >> index & 1 != 0).max_by_key(urgency)
            else {
                break;
            };
            let line = &mut self.lines[index];
            let complete = line.fill(&channels[index], budget);
            let overdue = hurry || line.still_polls >= IDLE_POLLS || self.open == Some(index);
            if complete || (overdue && channels[index].is_drained()) {
                self.privileged_bytes =
                    if is_everyones_turn { 0 } else { self.privileged_bytes + line.text.len() };
                self.next_turns[rank(index)] = index + 1;
                self.send(index, channels[index].name);
                return true;
            }
            waiting &= !(1 << index);
        }
        false
    }

    fn send(&mut self, index: usize, name: &str) {
        if self.open != Some(index) {
            self.cut();
            [b"[", name.as_bytes(), b"] "].into_iter().for_each(|part| self.bytes.extend(part));
        }
        let text = &mut self.lines[index].text;
        let finished = text.pop_if(|last| *last == b'\n').is_some();
        if finished {
            text.pop_if(|last| *last == b'\r');
        }
        for piece in text.split_inclusive(|&byte| byte == CUT) {
            self.bytes.extend(piece);
            self.bytes.extend(piece.last().filter(|&&last| last == CUT));
        }
        text.clear();
        if finished {
            self.bytes.extend(b"\r\n");
        }
        self.open = (!finished).then_some(index);
    }

    /// Ends the unfinished line on the wire, if there is one.
    pub(super) fn cut(&mut self) {
        if self.open.take().is_some() {
            self.bytes.extend([CUT, b'\r', b'\n']);
        }
    }
}

impl Line {
    /// Takes output up to the end of the line or of the turn, and says whether it got that far.
    fn fill(&mut self, channel: &Channel, budget: &mut usize) -> bool {
        let mut byte = [0];
        while self.text.len() < TURN && self.text.last() != Some(&b'\n') {
            if *budget == 0 || channel.output.pop(&mut byte) == 0 {
                return false;
            }
            *budget -= 1;
            self.text.push(byte[0]);
            self.still_polls = 0;
        }
        true
    }
}
