//! A Bochs machine that boots Bulkhead or bare Linux alike, the same way every time.
//!
//! `bulkhead run` boots only Bulkhead and has no use for Bochs' debugger, so this drives Bochs itself.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::{debian13, output_of, scratch, tool};

pub const INSTRUCTIONS_PER_SECOND: u64 = 200_000_000;
/// Only ends runs that hang.
const TIMEOUT: Duration = Duration::from_secs(1800);
const IMAGE: &str = "boot.iso";

/// A machine with one CPU and a CD in its drive.
pub struct Bochs {
    directory: TempDir,
    traces: usize,
    extra: String,
}

/// What a run printed.
pub struct Output {
    pub serial: String,
    pub debugger: String,
}

struct KillOnDrop(Child);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Bochs {
    /// Boots the text of a scenario. `options` are those of `bulkhead image`.
    pub fn with_bulkhead(scenario: &str, options: &[&Path]) -> Self {
        let directory = scratch();
        fs::write(directory.path().join("scenario.toml"), scenario).unwrap();
        let mut image = tool();
        image.args(["image", "scenario.toml", "-o", IMAGE]).args(options);
        output_of(image.current_dir(&directory));
        Self { directory, traces: 0, extra: String::new() }
    }

    /// Boots Linux with no hypervisor under it.
    pub fn with_linux(kernel: &Path, initrd: &Path, command_line: &str) -> Self {
        let directory = scratch();
        let root = directory.path().join("root");
        fs::create_dir_all(root.join("boot/grub")).unwrap();
        fs::copy(kernel, root.join("kernel")).unwrap();
        fs::copy(initrd, root.join("initrd")).unwrap();
        let script = format!("linux /kernel {command_line}\ninitrd /initrd\nboot\n");
        fs::write(root.join("boot/grub/grub.cfg"), script).unwrap();
        output_of(
            Command::new("grub-mkrescue").args(["-o", IMAGE, "root"]).current_dir(&directory),
        );
        Self { directory, traces: 0, extra: String::new() }
    }

    /// Logs every instruction between the guest's first `count` pairs of `xchg bx, bx`.
    pub fn tracing(self, count: usize) -> Self {
        Self { traces: count, ..self }
    }

    /// Adds lines to the configuration file, which override the earlier ones.
    pub fn configured(self, lines: &str) -> Self {
        Self { extra: lines.into(), ..self }
    }

    /// Bochs itself, with its files in `directory`, for a caller that follows the run on its own.
    pub fn command_in(self, directory: &Path) -> Command {
        fs::copy(self.directory.path().join(IMAGE), directory.join(IMAGE)).unwrap();
        self.command(directory)
    }

    fn command(&self, directory: &Path) -> Command {
        let script = "continue\ntrace on\ncontinue\ntrace off\n".repeat(self.traces) + "continue\n";
        fs::write(directory.join("script"), script).unwrap();
        fs::write(directory.join("bochsrc"), self.configuration()).unwrap();
        let mut command = Command::new("bochs");
        command.args(["-q", "-f", "bochsrc", "-rc", "script"]).env("TERM", "vt100");
        // Bochs 2.7 always starts in its debugger, and does not know this option.
        command.args((self.traces > 0 && debian13::is_installed()).then_some("-debugger"));
        command.current_dir(directory);
        command
    }

    /// Runs until a whole line holds `last_words`.
    pub fn run_until(self, last_words: &str) -> Output {
        let path = |name| self.directory.path().join(name);
        let read =
            |name| String::from_utf8_lossy(&fs::read(path(name)).unwrap_or_default()).into_owned();
        let mut command = self.command(self.directory.path());
        command.stdin(Stdio::null()).stdout(Stdio::null());
        let mut bochs =
            KillOnDrop(command.stderr(File::create(path("log")).unwrap()).spawn().unwrap());
        let started = Instant::now();
        loop {
            let over = bochs.0.try_wait().unwrap().is_some() || started.elapsed() > TIMEOUT;
            let serial = read("serial");
            if serial.split_once(last_words).is_some_and(|(_, rest)| rest.contains('\n')) {
                return Output { serial, debugger: read("debugger") };
            }
            let over = over
                || ["] end of run", "reboot: Power down"].iter().any(|end| serial.contains(end));
            assert!(!over, "the run ended without {last_words:?}:\n{serial}");
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    fn configuration(&self) -> String {
        let (trace, extra) = (u8::from(self.traces > 0), &self.extra);
        // A fixed date makes every run the same.
        format!(
            "megs: 512
cpu: model=corei7_haswell_4770, count=1, ips={INSTRUCTIONS_PER_SECOND}, reset_on_triple_fault=0
clock: sync=none, time0=1800000000
boot: cdrom
ata0-master: type=cdrom, path={IMAGE}, status=inserted
com1: enabled=1, mode=file, dev=serial
magic_break: enabled={trace}
debugger_log: debugger
display_library: term
speaker: enabled=0
vgaromimage: file=$BXSHARE/VGABIOS-lgpl-latest
romimage: file=$BXSHARE/BIOS-bochs-latest, options=fastboot
panic: action=fatal
{extra}
"
        )
    }
}
