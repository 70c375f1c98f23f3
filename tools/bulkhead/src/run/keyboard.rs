//! Passes standard input to the console. On a terminal, each key goes as it is pressed.

use std::io::{self, IsTerminal, Read, Write};

use rustix::process::getpgrp;
use rustix::termios::{self, InputModes, LocalModes, OptionalActions, SpecialCodeIndex, Termios};

const CTRL_A: u8 = 0x01;
const CTRL_C: u8 = 0x03;
/// The value that turns a terminal's special key off.
const DISABLED: u8 = 0;

pub const HELP: &str = "Ctrl-A then n: next VM; 0-9: that VM; s: the hypervisor's shell; \
                        c: Ctrl-C for the VM. Ctrl-C ends the run";

/// Whether a person is there. A job in the background would be stopped for touching its terminal.
pub fn is_attended() -> bool {
    io::stdout().is_terminal() && termios::tcgetpgrp(io::stdin()).is_ok_and(|g| g == getpgrp())
}

/// Keeps the terminal from editing and echoing lines, until this is dropped.
pub struct RawMode(Termios);

impl RawMode {
    pub fn enter() -> io::Result<Self> {
        let original = termios::tcgetattr(io::stdin())?;
        let mut raw = original.clone();
        raw.local_modes -= LocalModes::ICANON | LocalModes::ECHO | LocalModes::IEXTEN;
        raw.input_modes -= InputModes::ICRNL | InputModes::IXON;
        raw.special_codes[SpecialCodeIndex::VMIN] = 1;
        raw.special_codes[SpecialCodeIndex::VSUSP] = DISABLED;
        termios::tcsetattr(io::stdin(), OptionalActions::Now, &raw)?;
        Ok(Self(original))
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        // Keys that were meant for a guest must not reach the shell that started the tool.
        let _ = termios::tcsetattr(io::stdin(), OptionalActions::Flush, &self.0);
    }
}

/// Copies input on a thread of its own, until either side closes.
pub fn forward(mut console: impl Write + Send + 'static) {
    if io::stdin().is_terminal() && !is_attended() {
        return;
    }
    std::thread::spawn(move || -> io::Result<()> {
        let mut escaped = false;
        for key in io::stdin().lock().bytes() {
            // Ctrl-A is held back for one key, since `c` is the tool's and not the hypervisor's.
            match (std::mem::take(&mut escaped), key?) {
                (false, CTRL_A) => escaped = true,
                (false, key) => console.write_all(&[key])?,
                (true, b'c') => console.write_all(&[CTRL_C])?,
                (true, key) => console.write_all(&[CTRL_A, key])?,
            }
        }
        Ok(())
    });
}
