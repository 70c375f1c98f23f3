//! Where the consoles go: to standard output, to a log each, and into the run's verdict.
//!
//! Logs are written as the bytes arrive, so that others can follow them.

use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::wire::{HYPERVISOR, Piece};
use crate::{builtin::FAILURE_PREFIX, files};

const END_OF_RUN: &str = "end of run, status ";
/// A longer line is shown in parts, so that no guest can fill the tool's memory.
const MAX_LINE: usize = 4096;
const MAX_STRAY: usize = 2048;
const COLOURS: [u8; 5] = [36, 33, 35, 32, 34];

struct Console {
    tag: String,
    log: Option<BufWriter<File>>,
    line: Vec<u8>,
    /// A carriage return waits here, to be dropped if it turns out to end the line.
    after_return: bool,
}

pub struct Transcript {
    logs: Option<PathBuf>,
    consoles: BTreeMap<String, Console>,
    /// Shows unfinished lines too, as prompts and typing need.
    live: bool,
    /// The console whose unfinished line the screen ends in.
    on_screen: Option<String>,
    screen: Vec<u8>,
    stray: VecDeque<u8>,
    guest_failed: bool,
    hypervisor_failed: Option<bool>,
}

impl Transcript {
    /// Every VM gets a fresh log, whether or not it ever speaks.
    pub fn new<'a>(
        names: impl Iterator<Item = &'a str>,
        logs: Option<&Path>,
        live: bool,
    ) -> Result<Self> {
        logs.map(files::create_directory).transpose()?;
        let mut transcript = Self {
            logs: logs.map(Path::to_owned),
            consoles: BTreeMap::new(),
            live,
            on_screen: None,
            screen: Vec::new(),
            stray: VecDeque::new(),
            guest_failed: false,
            hypervisor_failed: None,
        };
        for name in [HYPERVISOR].into_iter().chain(names) {
            transcript.open(name)?;
        }
        Ok(transcript)
    }

    fn open(&mut self, name: &str) -> Result<()> {
        let stem = if name == HYPERVISOR { "hypervisor" } else { name };
        let create = |directory: &PathBuf| {
            let path = directory.join(format!("{stem}.log"));
            File::create(&path).with_context(|| format!("cannot write {}", path.display()))
        };
        let log = self.logs.as_ref().map(create).transpose()?;
        let colour = COLOURS[self.consoles.len() % COLOURS.len()];
        let tag = if io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none() {
            format!("\x1b[{colour}m[{name}]\x1b[m ")
        } else {
            format!("[{name}] ")
        };
        let console =
            Console { tag, log: log.map(BufWriter::new), line: Vec::new(), after_return: false };
        self.consoles.insert(name.to_owned(), console);
        Ok(())
    }

    pub fn record(&mut self, piece: Piece) -> Result<()> {
        let (name, byte) = match piece {
            Piece::Console(name, byte) => (name, byte),
            Piece::Stray(byte) => {
                if self.stray.len() == MAX_STRAY {
                    self.stray.pop_front();
                }
                self.stray.push_back(byte);
                return Ok(());
            }
        };
        if !self.consoles.contains_key(name) {
            self.open(name)?;
        }
        let held = std::mem::replace(&mut self.console(name).after_return, byte == b'\r');
        if held && !b"\r\n".contains(&byte) {
            self.put(name, b'\r')?;
        }
        if byte != b'\r' {
            self.put(name, byte)?;
        }
        Ok(())
    }

    fn console(&mut self, name: &str) -> &mut Console {
        self.consoles.get_mut(name).expect("the console is open")
    }

    fn put(&mut self, name: &str, byte: u8) -> Result<()> {
        let console = self.console(name);
        if let Some(log) = &mut console.log {
            log.write_all(&[byte]).context("cannot write a log")?;
        }
        console.line.push(byte);
        let finished = byte == b'\n' || console.line.len() == MAX_LINE;
        let line = finished.then(|| std::mem::take(&mut console.line));
        if self.live {
            self.show(name, &[byte]);
        }
        if let Some(line) = line {
            if !self.live {
                self.show(name, &line);
            }
            self.judge(name, String::from_utf8_lossy(&line).trim_end());
        }
        Ok(())
    }

    fn show(&mut self, name: &str, text: &[u8]) {
        if self.on_screen.as_deref() != Some(name) {
            self.end_screen_line();
            self.screen.extend(self.consoles[name].tag.bytes());
            self.on_screen = Some(name.to_owned());
        }
        self.screen.extend(text);
        match text {
            [.., b'\n'] => self.on_screen = None,
            // A line editor redraws from the first column, which would overwrite the tag.
            b"\r" => self.screen.extend(self.consoles[name].tag.bytes()),
            _ => {}
        }
    }

    fn end_screen_line(&mut self) {
        if self.on_screen.take().is_some() {
            self.screen.push(b'\n');
        }
    }

    fn judge(&mut self, name: &str, line: &str) {
        if name != HYPERVISOR {
            self.guest_failed |= line.starts_with(FAILURE_PREFIX);
        } else if let Some((_, status @ ("0" | "1"))) = line.rsplit_once(END_OF_RUN) {
            // The shell shares the hypervisor's tag, so its prompt may begin this line.
            self.hypervisor_failed = Some(status != "0");
        }
    }

    /// Once the run has ended: whether all went well.
    pub fn verdict(&self) -> Option<bool> {
        Some(!self.hypervisor_failed? && !self.guest_failed)
    }

    /// The last that the firmware and the boot loader said, without control characters.
    pub fn stray_text(&self) -> String {
        let printable = |c: &char| !c.is_control() || *c == '\n';
        let text = self.stray.iter().copied().map(char::from);
        text.filter(printable).collect()
    }

    pub fn flush(&mut self) -> Result<()> {
        for log in self.consoles.values_mut().filter_map(|c| c.log.as_mut()) {
            log.flush().context("cannot write a log")?;
        }
        let mut stdout = io::stdout().lock();
        let shown = stdout.write_all(&self.screen).and_then(|()| stdout.flush());
        self.screen.clear();
        shown.context("cannot write to standard output")
    }
}

impl Drop for Transcript {
    /// Shows the lines that were never finished.
    fn drop(&mut self) {
        for (name, console) in self.consoles.iter().filter(|_| !self.live) {
            if !console.line.is_empty() {
                self.screen.extend(self.on_screen.as_ref().map(|_| b'\n'));
                self.screen.extend(console.tag.bytes());
                self.screen.extend(&console.line);
                self.on_screen = Some(name.clone());
            }
        }
        self.end_screen_line();
        let _ = self.flush();
    }
}
