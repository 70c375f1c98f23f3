//! `bulkhead run`: boots a scenario in an emulator, and follows it until every VM has stopped.

mod keyboard;
mod serial;
mod session;
mod transcript;
mod wire;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bulkhead_scenario::{Console, Gdb, Scenario};

use crate::emulator::{self, Machine, MachineOptions, Wiring};
use crate::options::BootOptions;
use crate::{process::Process, progress::say};
use serial::DebuggerRelay;
pub use session::Outcome;
use session::Session;
use transcript::Transcript;

#[derive(clap::Args)]
pub struct Run {
    /// Give up after this long, with status 124. Fetching and building do not count
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    timeout: Option<Duration>,
    /// Write each VM's console to DIR/NAME.log, and the hypervisor's to DIR/hypervisor.log
    #[arg(long, value_name = "DIR")]
    logs: Option<PathBuf>,
    /// Hold this VM at its first instruction until GDB attaches
    #[arg(long, value_name = "VM")]
    gdb: Option<String>,
    /// The port on loopback for GDB; 0 takes any that is free
    #[arg(long, value_name = "PORT", default_value_t = 1234, requires = "gdb")]
    gdb_port: u16,
    /// Have builtin:busybox guests print their report and power off, even on a terminal
    #[arg(long, conflicts_with = "interactive")]
    batch: bool,
    #[command(flatten)]
    boot: BootOptions,
    #[command(flatten)]
    machine: MachineOptions,
}

pub fn seconds(text: &str) -> Result<Duration> {
    let duration = Duration::try_from_secs_f64(text.parse()?)?;
    ensure!(!duration.is_zero(), "it must be more than 0");
    Ok(duration)
}

impl Run {
    /// A run with no debugger and no keyboard.
    pub fn unattended(
        boot: BootOptions,
        machine: MachineOptions,
        timeout: Option<Duration>,
        logs: Option<PathBuf>,
    ) -> Self {
        Self { timeout, logs, gdb: None, gdb_port: 0, batch: true, boot, machine }
    }

    pub fn run(mut self) -> Result<Outcome> {
        let mut loaded = self.boot.input.load()?;
        self.adapt(&mut loaded.scenario)?;
        let scenario = &loaded.scenario;
        let (emulator, choice) = emulator::choose(self.machine.on)?;
        let multiboot = self.boot.multiboot;
        self.machine.check(emulator, scenario, multiboot)?;
        let relay = scenario.hypervisor.gdb.as_ref();
        let relay = relay.map(|_| DebuggerRelay::bind(self.gdb_port));
        let relay = relay.transpose()?;

        crate::interrupt::catch()?;
        let attended = keyboard::is_attended() && !self.batch;
        self.boot.userland.interactive |= attended;
        let machine = Machine {
            emulator,
            options: &self.machine,
            scenario,
            directory: loaded.folder(),
            bundle: &self.boot.bundle(&loaded)?,
        };
        let (console, events) = serial::console()?;
        let debugger = relay.as_ref().map(|relay| relay.emulator_port);
        let scratch = tempfile::Builder::new().prefix("bulkhead-").tempdir()?;
        let mut command = machine.prepare(scratch.path(), &Wiring { console, debugger })?;
        let names = scenario.vms.iter().map(|vm| vm.name.as_str());
        let live = self.boot.userland.interactive;
        let transcript = Transcript::new(names, self.logs.as_deref(), live)?;

        let (cpus, memory) = (machine.cpus(), machine.memory_mib());
        let plural = if cpus == 1 { "" } else { "s" };
        say(format_args!("running on {choice}"));
        say(format_args!("booting {cpus} CPU{plural} and {memory} MiB"));
        if let Some(DebuggerRelay { gdb_port, .. }) = &relay {
            say(format_args!("in GDB: target remote 127.0.0.1:{gdb_port}"));
        }
        if attended {
            say(keyboard::HELP);
        }
        let _raw_mode = attended.then(keyboard::RawMode::enter).transpose()?;
        let session = Session {
            emulator: Process::spawn(&mut command, emulator_log(self.logs.as_deref())?)?,
            scratch: Some(scratch),
            events,
            relay,
            transcript,
        };
        session.follow(self.timeout)
    }

    /// Fits what the scenario says of serial ports to the emulated machine.
    fn adapt(&self, scenario: &mut Scenario) -> Result<()> {
        if !self.machine.serves_console(scenario) {
            say("the emulated machine lacks the scenario's console, so COM1 stands in");
            scenario.hypervisor.console = Console::Auto;
        }
        if let Some(name) = &self.gdb {
            let vm = scenario.vm(name);
            let vm = vm.with_context(|| format!("--gdb: there is no VM called \"{name}\""))?;
            ensure!(
                vm.debugger,
                "the scenario does not let GDB attach to \"{name}\"\n\
                 help: add `debugger = true` to that VM"
            );
            scenario.hypervisor.gdb.get_or_insert_default().vm = name.clone();
        }
        if let Some(Gdb { port, .. }) = &mut scenario.hypervisor.gdb {
            *port = emulator::COM2;
        }
        Ok(())
    }
}

/// Its name does not end in `.log`, so that no VM's log can take it.
fn emulator_log(logs: Option<&Path>) -> Result<File> {
    let Some(path) = logs.map(|directory| directory.join("emulator.txt")) else {
        return Ok(tempfile::tempfile()?);
    };
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(true);
    let file = options.open(&path);
    file.with_context(|| format!("cannot write {}", path.display()))
}
