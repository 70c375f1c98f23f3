//! Turns the output of all channels into tagged lines on one serial port.
//!
//! Every line is `[name] text` and CR LF. A line that must be cut, because another channel has
//! something to say, ends with [`CUT`] before its CR LF, and goes on later under a new tag.
//!
//! The highest severity that has something to say goes first, and equals take turns. So that a flood
//! cannot lock the operator out, everyone takes turns for one line after each `PRIVILEGED_BYTES`.

use alloc::{collections::VecDeque, sync::Arc, vec::Vec};

use bulkhead_scenario::Severity;

use super::Channel;

/// ASCII's unit separator, which terminals do not show. A guest's own is doubled.
const CUT: u8 = 0x1f;
/// The most that one channel sends before the others have their turn.
const TURN: usize = 200;
/// With lines of `TURN` bytes in between, a VM keeps 97% of the port from those below it.
const PRIVILEGED_BYTES: usize = 32 * TURN;
/// Finding the next channel among many takes as long as moving this many bytes.
const COST_OF_TURN: usize = 32;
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
    /// A copy of each turn's text with its channel, if anybody wants one.
    pub(super) recording: Option<Vec<(usize, Vec<u8>)>>,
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
    /// With `hurry`, unfinished lines do not wait. The work counts against `budget`, in bytes.
    pub(super) fn take_turn(
        &mut self,
        channels: &[Arc<Channel>],
        hurry: bool,
        budget: &mut usize,
    ) -> bool {
        let (count, is_everyones_turn) =
            (self.lines.len(), self.privileged_bytes >= PRIVILEGED_BYTES);
        let ranks = if is_everyones_turn { RANKS..RANKS + 1 } else { 0..RANKS };
        for rank in ranks.rev() {
            let first = self.next_turns[rank];
            for index in (first..count).chain(0..first) {
                let (line, channel) = (&mut self.lines[index], &channels[index]);
                if !is_everyones_turn && channel.rank() != rank {
                    continue;
                }
                let complete = line.fill(channel, budget);
                if !complete && *budget == 0 {
                    return false;
                }
                let overdue = hurry || line.still_polls >= IDLE_POLLS || self.open == Some(index);
                if complete || (overdue && !line.text.is_empty()) {
                    let privileged = self.privileged_bytes + line.text.len();
                    self.privileged_bytes = if is_everyones_turn { 0 } else { privileged };
                    self.next_turns[rank] = index + 1;
                    self.send(index, channel.name);
                    *budget = budget.saturating_sub(COST_OF_TURN);
                    return true;
                }
            }
        }
        false
    }

    fn send(&mut self, index: usize, name: &str) {
        if self.open != Some(index) {
            self.cut();
            [b"[", name.as_bytes(), b"] "].into_iter().for_each(|part| self.bytes.extend(part));
        }
        let text = &mut self.lines[index].text;
        if let Some(recording) = &mut self.recording {
            recording.push((index, text.clone()));
        }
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
