//! The operator's shell, on the physical console.
//!
//! The housekeeper runs it between guests. A command's answer is produced a line at a time, as
//! the console has room, so that neither a long answer nor a wait holds that CPU.

mod answer;
mod arguments;
mod commands;
mod editor;
mod machine;
mod vms;

use alloc::{collections::VecDeque, format, string::String};

use answer::Answer;
use arguments::Arguments;
use bulkhead_devices::chardev::CharDevice;
use bulkhead_hal::HostAccess;
use editor::Editor;

use crate::system::Vmm;

const PROMPT: &str = "> ";
const CTRL_C: u8 = 0x03;
/// Bounds the work of one visit.
const STEPS_PER_POLL: usize = 64;

pub struct Shell {
    vmm: &'static Vmm,
    host_access: Option<&'static dyn HostAccess>,
    editor: Editor,
    answer: Option<Answer>,
    /// What the console has had no room for yet.
    output: String,
    /// Keys that were typed during an answer.
    typed_ahead: VecDeque<u8>,
    has_focus: bool,
}

impl Shell {
    pub fn new(vmm: &'static Vmm, host_access: Option<&'static dyn HostAccess>) -> Self {
        Self {
            vmm,
            host_access,
            editor: Editor::default(),
            answer: None,
            output: String::new(),
            typed_ahead: VecDeque::new(),
            has_focus: false,
        }
    }

    /// Takes input and produces output, as far as either can go now.
    pub fn poll(&mut self) {
        let channel = self.vmm.console.shell();
        let had_focus = core::mem::replace(&mut self.has_focus, self.vmm.console.shell_has_focus());
        if self.has_focus && !had_focus && self.answer.is_none() {
            self.output += &format!("\n{PROMPT}{}", self.editor.resume());
        }
        self.listen(channel);
        for _ in 0..STEPS_PER_POLL {
            let room = self.output.floor_char_boundary(channel.room());
            channel.write_at(0, self.output.drain(..room).as_str().as_bytes());
            if !self.output.is_empty() || !self.step() {
                break;
            }
        }
    }

    /// Reads ahead, so that Ctrl-C can end an answer.
    fn listen(&mut self, channel: &dyn CharDevice) {
        const MOST_TYPED_AHEAD: usize = 1024;
        let mut key = [0];
        while self.typed_ahead.len() < MOST_TYPED_AHEAD && channel.read_at(0, &mut key) == 1 {
            if key == [CTRL_C] {
                self.answer = None;
                self.typed_ahead.clear();
            }
            self.typed_ahead.extend(key);
        }
    }

    /// Returns whether there was anything to do.
    fn step(&mut self) -> bool {
        if let Some(answer) = &mut self.answer {
            let piece = answer.next();
            if piece.is_none() {
                self.answer = None;
            }
            self.output = piece.unwrap_or_else(|| PROMPT.into());
            return !self.output.is_empty();
        }
        let Some(key) = self.typed_ahead.pop_front() else {
            return false;
        };
        if let Some(line) = self.editor.key(key, commands::names(), &mut self.output) {
            let words = line.split_whitespace().peekable();
            self.answer = Some(commands::run(Arguments {
                vmm: self.vmm,
                host_access: self.host_access,
                words,
            }));
        }
        true
    }
}
