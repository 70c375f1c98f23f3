//! `bulkhead-dm` launches one post-launched VM from the Service VM, and provides its devices.
//!
//! The main thread answers the VM's accesses and carries it through its life. Timers, signals,
//! consoles and each virtio queue have threads of their own, which end with the process.

#![deny(unsafe_code)]

mod board;
mod boot;
mod devices;
mod machine;
mod requests;
mod service_vm;
mod settings;
mod signals;
mod stream;
#[allow(unsafe_code)]
mod sys;
#[cfg(test)]
mod tests;
mod virtio;

use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;
use std::{env, fmt, io, panic, process};

use anyhow::Result;

use board::ShutdownReason;
use machine::Machine;
use service_vm::ServiceVm;
use settings::{Command, Settings};

const BAD_INPUT: u8 = 2;
/// Shells add the number of the signal that ended a program to this.
const SIGNALLED: u8 = 128;

fn main() -> ExitCode {
    let settings = match settings::parse(env::args_os().skip(1)) {
        Ok(Command::Launch(settings)) => settings,
        Ok(Command::Print(text)) => {
            let _ = writeln!(io::stdout(), "{}", text.trim_end());
            return ExitCode::SUCCESS;
        }
        Err(error) => {
            say(format_args!("{error:#}"));
            return BAD_INPUT.into();
        }
    };
    // A VM that has lost one of its threads would hang without a word.
    panic::set_hook(Box::new(|info| {
        say(info);
        process::abort();
    }));
    let name = settings.name.clone();
    match launch(*settings) {
        Ok(ShutdownReason::PowerOff) => ExitCode::SUCCESS,
        Ok(ShutdownReason::Signal(signal)) => {
            say(format_args!("{name}: stopped by {signal}"));
            (SIGNALLED + signal as u8).into()
        }
        Err(error) => {
            say(format_args!("{name}: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn launch(settings: Settings) -> Result<ShutdownReason> {
    let signals = signals::hold()?;
    let driver = Arc::new(sys::Hsm::open()?);
    let machine = Arc::new(Machine::create(settings, driver, &ServiceVm::default())?);
    signals::forward(signals, Arc::downgrade(&machine));
    machine.run()
}

/// Unlike `eprintln!`, this keeps the VM running when nobody listens.
fn say(message: impl fmt::Display) {
    let _ = io::stderr().write_all(format!("bulkhead-dm: {message}\n").as_bytes());
}
