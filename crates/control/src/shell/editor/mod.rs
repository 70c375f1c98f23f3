//! Line editing, history and completion.
//!
//! The line begins after the console's tag, so the cursor is moved with backspaces and by printing
//! text again. That also works on the dumbest of terminals.

#[cfg(test)]
mod tests;

use alloc::{collections::VecDeque, string::String};
use core::{iter::repeat_n, ops::Range};

const MAX_LINE: usize = 120;
const HISTORY_LINES: usize = 32;

const CTRL_B: u8 = 0x02;
const CTRL_E: u8 = 0x05;
const CTRL_F: u8 = 0x06;
const BACKSPACE: u8 = 0x08;
const CTRL_K: u8 = 0x0b;
const CTRL_N: u8 = 0x0e;
const CTRL_P: u8 = 0x10;
const CTRL_U: u8 = 0x15;
const CTRL_W: u8 = 0x17;
const ESCAPE: u8 = 0x1b;
const RUBOUT: u8 = 0x7f;
/// It reaches the shell when typed twice.
const CTRL_A: u8 = 0x01;
const CTRL_D: u8 = 0x04;

/// How far an escape sequence has come.
#[derive(Clone, Copy, Default)]
enum Sequence {
    #[default]
    None,
    Begun,
    /// With its first digit.
    Parameters(Option<u8>),
}

#[derive(Default)]
pub struct Editor {
    /// Printable ASCII only.
    line: String,
    cursor: usize,
    /// The newest first.
    history: VecDeque<String>,
    /// How many lines back the one shown is, and the new line that was left for it.
    recalled: usize,
    draft: String,
    sequence: Sequence,
    previous_key: u8,
}

impl Editor {
    /// The text to show after a new prompt.
    pub fn resume(&mut self) -> &str {
        self.cursor = self.line.len();
        &self.line
    }

    /// Takes one byte from the terminal, and adds its effect to `echo`. Returns a finished line.
    pub fn key<'a>(
        &mut self,
        byte: u8,
        commands: impl Iterator<Item = &'a str>,
        echo: &mut String,
    ) -> Option<String> {
        let previous = core::mem::replace(&mut self.previous_key, byte);
        let (cursor, end) = (self.cursor, self.line.len());
        match self.decode(byte)? {
            b'\n' if previous == b'\r' => {}
            b'\r' | b'\n' => return Some(self.finish(echo)),
            super::CTRL_C => {
                self.move_to(end, echo);
                self.line.clear();
                echo.push_str("^C");
                return Some(self.finish(echo));
            }
            CTRL_A => self.move_to(0, echo),
            CTRL_E => self.move_to(end, echo),
            CTRL_B => self.move_to(cursor.saturating_sub(1), echo),
            CTRL_F => self.move_to(end.min(cursor + 1), echo),
            BACKSPACE | RUBOUT => self.replace(cursor.saturating_sub(1)..cursor, "", echo),
            CTRL_D => self.replace(cursor..end.min(cursor + 1), "", echo),
            CTRL_K => self.replace(cursor..end, "", echo),
            CTRL_U => self.replace(0..cursor, "", echo),
            CTRL_W => {
                let word = self.line[..cursor].trim_end().rfind(' ').map_or(0, |space| space + 1);
                self.replace(word..cursor, "", echo);
            }
            CTRL_P => self.recall(self.history.len().min(self.recalled + 1), echo),
            CTRL_N => self.recall(self.recalled.saturating_sub(1), echo),
            b'\t' => self.complete(commands, echo),
            key @ b' '..=b'~' => {
                self.replace(cursor..cursor, char::from(key).encode_utf8(&mut [0]), echo)
            }
            _ => {}
        }
        None
    }

    /// Turns the sequences of the arrow and editing keys into the control keys that do the same.
    fn decode(&mut self, byte: u8) -> Option<u8> {
        let sequence = core::mem::take(&mut self.sequence);
        self.sequence = match (sequence, byte) {
            (_, ESCAPE) => Sequence::Begun,
            (Sequence::Begun, b'[' | b'O') => Sequence::Parameters(None),
            (Sequence::Parameters(first), b'0'..=b'9' | b';') => {
                Sequence::Parameters(first.or(Some(byte)))
            }
            (Sequence::Parameters(first), b'@'..=b'~') => return control_key(first, byte),
            _ => return Some(byte),
        };
        None
    }

    fn finish(&mut self, echo: &mut String) -> String {
        echo.push('\n');
        (self.cursor, self.recalled) = (0, 0);
        let line = core::mem::take(&mut self.line);
        if !line.trim().is_empty() && self.history.front() != Some(&line) {
            self.history.truncate(HISTORY_LINES - 1);
            self.history.push_front(line.clone());
        }
        line
    }

    fn recall(&mut self, back: usize, echo: &mut String) {
        if core::mem::replace(&mut self.recalled, back) == 0 {
            self.draft.clone_from(&self.line);
        }
        let line = back.checked_sub(1).map_or(&self.draft, |index| &self.history[index]).clone();
        self.replace(0..self.line.len(), &line, echo);
    }

    /// Adds what all the commands that begin like the line have in common.
    fn complete<'a>(&mut self, commands: impl Iterator<Item = &'a str>, echo: &mut String) {
        let endings = commands.filter_map(|command| command.strip_prefix(self.line.as_str()));
        let common = |a: &'a str, b: &str| {
            &a[..a.bytes().zip(b.bytes()).take_while(|(a, b)| a == b).count()]
        };
        let (ending, end) =
            (endings.reduce(|a, b| common(a, b)).unwrap_or_default(), self.line.len());
        self.replace(end..end, ending, echo);
    }

    fn move_to(&mut self, position: usize, echo: &mut String) {
        echo.extend(repeat_n(char::from(BACKSPACE), self.cursor.saturating_sub(position)));
        echo.push_str(self.line.get(self.cursor..position).unwrap_or_default());
        self.cursor = position;
    }

    /// Leaves the cursor after the new text.
    fn replace(&mut self, range: Range<usize>, text: &str, echo: &mut String) {
        let old_length = self.line.len();
        if old_length - range.len() + text.len() > MAX_LINE {
            return;
        }
        self.move_to(range.start, echo);
        self.line.replace_range(range.clone(), text);
        echo.push_str(&self.line[range.start..]);
        echo.extend(repeat_n(' ', old_length.saturating_sub(self.line.len())));
        self.cursor = old_length.max(self.line.len());
        self.move_to(range.start + text.len(), echo);
    }
}

/// The key that does the same as an escape sequence with this first digit and this last byte.
fn control_key(digit: Option<u8>, last: u8) -> Option<u8> {
    Some(match (digit, last) {
        (_, b'A') => CTRL_P,
        (_, b'B') => CTRL_N,
        (_, b'C') => CTRL_F,
        (_, b'D') => CTRL_B,
        (_, b'H') | (Some(b'1' | b'7'), b'~') => CTRL_A,
        (_, b'F') | (Some(b'4' | b'8'), b'~') => CTRL_E,
        (Some(b'3'), b'~') => CTRL_D,
        _ => return None,
    })
}
