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
use bulkhead_vmm::percpu::{Progress, Slice};
use editor::Editor;

use crate::system::Vmm;

const PROMPT: &str = "> ";
const CTRL_C: u8 = 0x03;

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

    /// Takes input and produces output, as far as either can go in this slice. Says whether it
    /// could go further.
    pub fn poll(&mut self, slice: &Slice) -> bool {
        let channel = self.vmm.console.shell();
        let had_focus = core::mem::replace(&mut self.has_focus, self.vmm.console.shell_has_focus());
        if self.has_focus && !had_focus && self.answer.is_none() {
            self.output += &format!("\n{PROMPT}{}", self.editor.resume());
        }
        self.listen(channel);
        let mut has_worked = false;
        loop {
            let room = self.output.floor_char_boundary(channel.room());
            channel.write_at(0, self.output.drain(..room).as_str().as_bytes());
            if has_worked && slice.is_over() {
                return true;
            }
            if !self.output.is_empty() || !self.step(slice) {
                return false;
            }
            has_worked = true;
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
    fn step(&mut self, slice: &Slice) -> bool {
        match &mut self.answer {
            None => return self.take_key(),
            Some(Answer::Text(text)) => {
                let piece = text.next();
                if piece.is_none() {
                    self.answer = None;
                }
                self.output = piece.unwrap_or_else(|| PROMPT.into());
            }
            Some(Answer::Later(work)) => match slice.run(work) {
                Progress::Done(answer) => self.answer = Some(answer),
                Progress::Busy => {}
                Progress::Waiting => return false,
            },
        }
        true
    }

    fn take_key(&mut self) -> bool {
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
