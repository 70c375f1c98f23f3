//! Turns the output of all channels into tagged lines on one serial port.
//!
//! Every line is `[name] text` and CR LF. A line that must be cut, because another channel has
//! something to say, ends with [`CUT`] before its CR LF, and goes on later under a new tag.

use alloc::{collections::VecDeque, sync::Arc, vec::Vec};

use super::Channel;

/// ASCII's unit separator, which terminals do not show. A guest's own is doubled.
const CUT: u8 = 0x1f;
/// The most that one channel sends before the others have their turn.
const TURN: usize = 200;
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
    next_turn: usize,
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
    /// With `hurry`, unfinished lines do not wait.
    pub(super) fn take_turn(&mut self, channels: &[Arc<Channel>], hurry: bool) -> bool {
        let count = self.lines.len();
        for index in (self.next_turn..self.next_turn + count).map(|turn| turn % count) {
            let line = &mut self.lines[index];
            let complete = line.fill(&channels[index]);
            let overdue = hurry || line.still_polls >= IDLE_POLLS || self.open == Some(index);
            if complete || (overdue && !line.text.is_empty()) {
                self.send(index, channels[index].name);
                self.next_turn = index + 1;
                return true;
            }
        }
        false
    }

    fn send(&mut self, index: usize, name: &str) {
        if self.open != Some(index) {
            self.cut();
            self.bytes.extend([b"[", name.as_bytes(), b"] "].into_iter().flatten());
        }
        let text = &mut self.lines[index].text;
        let finished = text.pop_if(|last| *last == b'\n').is_some();
        if finished {
            text.pop_if(|last| *last == b'\r');
        }
        for byte in text.drain(..) {
            self.bytes.extend(core::iter::repeat_n(byte, if byte == CUT { 2 } else { 1 }));
        }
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
    fn fill(&mut self, channel: &Channel) -> bool {
        let mut byte = [0];
        while self.text.len() < TURN && self.text.last() != Some(&b'\n') {
            if channel.output.pop(&mut byte) == 0 {
                return false;
            }
            self.text.push(byte[0]);
            self.still_polls = 0;
        }
        true
    }
}
