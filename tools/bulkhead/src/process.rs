//! Other programs that the tool runs. None outlives the tool, even if it is killed outright.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::{fs::FileExt, process::CommandExt};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use rustix::process::{self, Pid, Signal};

use crate::{interrupt, progress::Step};

/// How often a waiting loop looks for signals.
pub const POLL: Duration = Duration::from_millis(20);
const TAIL_BYTES: u64 = 4096;
const TAIL_LINES: usize = 15;

/// Fails unless each program is on `PATH`, naming the Debian packages of all that are not.
pub fn require(programs_and_packages: &[(&str, &str)]) -> Result<()> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let (programs, packages): (Vec<_>, Vec<_>) = programs_and_packages
        .iter()
        .filter(|(name, _)| !std::env::split_paths(&path).any(|dir| dir.join(name).is_file()))
        .copied()
        .unzip();
    ensure!(
        programs.is_empty(),
        "cannot find {}\nhelp: on Debian, run `apt-get install {}`",
        programs.join(", "),
        packages.join(" ")
    );
    Ok(())
}

/// Runs `command` to its end. If it fails, the error has the last lines that it printed.
pub fn run(command: &mut Command, step: &mut Step) -> Result<()> {
    let mut process = Process::spawn(command, tempfile::tempfile()?)?;
    loop {
        if let Some(status) = process.exit_status()? {
            let (program, output) = (command.get_program().display(), process.last_output());
            ensure!(status.success(), "{program} failed ({status}):\n{output}");
            return Ok(());
        }
        interrupt::check()?;
        step.update(process.last_output().lines().last().unwrap_or("").trim());
        std::thread::sleep(POLL);
    }
}

/// A running program. Dropping this kills it and its children.
pub struct Process {
    child: Child,
    output: File,
}

impl Process {
    /// Call this on the main thread: the program dies with the thread that started it. `output`
    /// must be open for reading too.
    pub fn spawn(command: &mut Command, output: File) -> Result<Self> {
        let tool = process::getpid();
        let die_with_tool = move || {
            process::set_parent_process_death_signal(Some(Signal::KILL))?;
            let orphaned = process::getppid() != Some(tool);
            if orphaned {
                return Err(ErrorKind::Interrupted.into());
            }
            Ok(())
        };
        // SAFETY: the closure only makes system calls. It neither allocates nor takes a lock.
        unsafe { command.pre_exec(die_with_tool) };
        let child = command
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output.try_clone()?)
            .spawn()
            .map_err(|error| anyhow!("cannot run {}: {error}", command.get_program().display()))?;
        Ok(Self { child, output })
    }

    pub fn exit_status(&mut self) -> io::Result<Option<ExitStatus>> {
        self.child.try_wait()
    }

    pub fn last_output(&self) -> String {
        let length = self.output.metadata().map_or(0, |file| file.len());
        let mut bytes = [0; TAIL_BYTES as usize];
        let start = length.saturating_sub(TAIL_BYTES);
        let count = self.output.read_at(&mut bytes, start).unwrap_or(0);
        let text = String::from_utf8_lossy(&bytes[..count]);
        let lines: Vec<_> = text.lines().collect();
        lines[lines.len().saturating_sub(TAIL_LINES)..].join("\n")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Once the child is reaped its number may be another's. Bochs ignores all but SIGKILL.
        if matches!(self.child.try_wait(), Ok(None)) {
            let _ = process::kill_process_group(Pid::from_child(&self.child), Signal::KILL);
            let _ = self.child.wait();
        }
    }
}
