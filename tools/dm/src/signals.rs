//! What signals mean for the VM.

use std::sync::Weak;
use std::thread;

use anyhow::Result;
use nix::sys::signal::SigSet;
use nix::sys::signal::Signal::{SIGHUP, SIGINT, SIGTERM, SIGUSR1};

use crate::board::{Order, ShutdownReason};
use crate::machine::Machine;

/// Makes the signals wait for [`forward`]. Threads inherit that, so call it before there are any.
pub fn hold() -> Result<SigSet> {
    let signals = SigSet::from_iter([SIGHUP, SIGINT, SIGTERM, SIGUSR1]);
    signals.thread_block()?;
    Ok(signals)
}

pub fn forward(signals: SigSet, machine: Weak<Machine>) {
    thread::spawn(move || {
        let mut asked_politely = false;
        while let (Ok(signal), Some(machine)) = (signals.wait(), machine.upgrade()) {
            match signal {
                SIGTERM if !asked_politely => {
                    asked_politely = true;
                    machine.press_power_button();
                }
                SIGUSR1 => machine.press_reset_button(),
                _ => machine.order(Order::End(ShutdownReason::Signal(signal))),
            }
        }
    });
}
