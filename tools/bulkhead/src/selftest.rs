//! `bulkhead selftest`: the small guests as an image that judges the machine on which it boots.
//!
//! The checks are a scenario, and go the way of any other. One more boot module tells the hypervisor
//! to run them in turn and to report.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::emulator::MachineOptions;
use crate::options::BootOptions;
use crate::payload;
use crate::run::{self, Outcome, Run};

const CHECKS: &str = include_str!("../assets/selftest.toml");
/// The files that the checks name, but for their kernels.
const FILES: [(&str, &str); 2] =
    [("note", "for the guest"), ("seed", "a seed that is no secret, for the self-test alone")];
/// The hypervisor looks for this tag.
const TAG: &str = "bulkhead.selftest";

#[derive(clap::Args)]
pub struct SelfTest {
    /// Write an image for a real PC, instead of running in an emulator
    #[arg(short, long, value_name = "FILE.iso")]
    #[arg(conflicts_with_all = ["timeout", "logs", "MachineOptions"])]
    pub output: Option<PathBuf>,
    /// Give up after this long, with status 124
    #[arg(long, value_name = "SECONDS", value_parser = run::seconds)]
    timeout: Option<Duration>,
    /// Write each check's console to DIR/NAME.log, and the report to DIR/hypervisor.log
    #[arg(long, value_name = "DIR")]
    logs: Option<PathBuf>,
    #[command(flatten)]
    machine: MachineOptions,
}

impl SelfTest {
    pub fn run(self, boot: BootOptions) -> Result<Outcome> {
        Run::unattended(boot, self.machine, self.timeout, self.logs).run()
    }
}

/// Writes the checks and their guests into `directory`, and says how to boot them from there.
pub fn stage(directory: &Path) -> Result<BootOptions> {
    let write = |name: &str, contents: &[u8]| {
        let path = directory.join(name);
        fs::write(&path, contents).with_context(|| format!("cannot write {}", path.display()))?;
        anyhow::Ok(path)
    };
    for (name, contents) in payload::guests()? {
        write(name, &contents)?;
    }
    for (name, contents) in FILES {
        write(name, contents.as_bytes())?;
    }
    let scenario = write("selftest.toml", CHECKS.as_bytes())?;
    Ok(BootOptions::with_marker(scenario, TAG))
}
