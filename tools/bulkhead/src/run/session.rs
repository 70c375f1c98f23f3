//! Follows a running emulator to the end of the run. However that comes, the emulator is killed.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::Result;
use tempfile::TempDir;

use super::serial::{DebuggerRelay, Event};
use super::{keyboard, transcript::Transcript, wire::Decoder};
use crate::process::{POLL, Process};
use crate::{interrupt, progress::say};

#[derive(Clone, Copy)]
pub enum Outcome {
    Success = 0,
    Failure = 1,
    TimedOut = 124,
}

pub struct Session {
    pub emulator: Process,
    /// The files that the machine boots from.
    pub scratch: Option<TempDir>,
    pub events: Receiver<Event>,
    pub relay: Option<DebuggerRelay>,
    pub transcript: Transcript,
}

impl Session {
    pub fn follow(mut self, timeout: Option<Duration>) -> Result<Outcome> {
        let started = Instant::now();
        let mut decoder = Decoder::default();
        let mut console = None;
        loop {
            interrupt::check()?;
            let connected = console.is_some() || decoder.hypervisor_spoke();
            let exited = self.emulator.exit_status()?.is_some();
            match self.events.recv_timeout(POLL) {
                Ok(Event::Connected(stream)) => console = Some(stream),
                Ok(Event::Received(bytes)) => self.record(&mut decoder, &bytes)?,
                // A connection is read to its end, so that the last words are not missed.
                Err(RecvTimeoutError::Timeout) if !exited || connected => {}
                Err(_) if exited => return Ok(self.abandon(&decoder, Outcome::Failure)),
                Err(_) => std::thread::sleep(POLL),
            }
            if let Some(console) = console.take_if(|_| decoder.hypervisor_spoke()) {
                // The firmware would have swallowed input. The emulator has its files open by now,
                // and without them nothing is left behind if the tool is killed.
                keyboard::forward(console);
                if let Some(relay) = self.relay.take() {
                    relay.start();
                }
                self.scratch = None;
            }
            match self.transcript.verdict() {
                Some(true) => return Ok(Outcome::Success),
                Some(false) => return Ok(Outcome::Failure),
                None if timeout.is_some_and(|limit| started.elapsed() >= limit) => {
                    return Ok(self.abandon(&decoder, Outcome::TimedOut));
                }
                None => {}
            }
        }
    }

    fn record(&mut self, decoder: &mut Decoder, bytes: &[u8]) -> Result<()> {
        let mut result = Ok(());
        for &byte in bytes {
            decoder.feed(byte, &mut |piece| {
                if result.is_ok() {
                    result = self.transcript.record(piece);
                }
            });
        }
        result.and_then(|()| self.transcript.flush())
    }

    /// Explains a run that the hypervisor did not end.
    fn abandon(self, decoder: &Decoder, outcome: Outcome) -> Outcome {
        let stray = self.transcript.stray_text();
        drop(self.transcript);
        let timed_out = matches!(outcome, Outcome::TimedOut);
        let what =
            if timed_out { "time ran out" } else { "the machine reset or the emulator ended" };
        let when = if decoder.hypervisor_spoke() {
            "before every VM had stopped"
        } else {
            "before the hypervisor said anything"
        };
        say(format_args!("{what} {when}"));
        if !timed_out || !decoder.hypervisor_spoke() {
            let emulator = self.emulator.last_output();
            for (who, words) in [("firmware", stray), ("emulator", emulator)] {
                if !words.trim().is_empty() {
                    say(format_args!("the {who}'s last words:\n{}", words.trim()));
                }
            }
        }
        outcome
    }
}
