//! A run of the tool: wait for its output, type into it, and learn how it ended.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

/// The name of the hypervisor's own log, where its shell also prints.
pub const HYPERVISOR: &str = "hypervisor";
/// A VM for the end of a scenario. It only waits, on CPU 2, so that the run lasts until an audit.
pub const BYSTANDER: &str = r#"
[[vm]]
name = "bystander"
cpus = [2]
memory = "8M"
kernel = "guests/talk"
"#;
const POLL: Duration = Duration::from_millis(20);
const TIMEOUT: Duration = Duration::from_secs(300);
/// How many lines a failure shows of the whole output, of the hypervisor's log and of each VM's.
const OUTPUT_LINES: usize = 15;
const HYPERVISOR_LINES: usize = 60;
const VM_LINES: usize = 12;
const CTRL_A: char = '\x01';

/// Polls until `attempt` gives something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(started.elapsed() < TIMEOUT, "waited in vain for {what}");
        std::thread::sleep(POLL);
    }
}

/// Dropping this ends the run.
pub struct Run {
    tool: Child,
    directory: TempDir,
    /// How much of each log [`Run::expect`] has passed.
    consumed: HashMap<String, usize>,
}

impl Run {
    /// Starts a command whose logs, if it has any, go to `logs` in `directory`.
    pub fn spawn(command: &mut Command, directory: TempDir) -> Self {
        let output = File::create(directory.path().join("output.txt")).unwrap();
        command.stdout(output.try_clone().unwrap()).stderr(output);
        Self {
            tool: command.stdin(Stdio::piped()).spawn().unwrap(),
            directory,
            consumed: HashMap::new(),
        }
    }

    pub fn id(&self) -> u32 {
        self.tool.id()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    /// All that a VM, or [`HYPERVISOR`], has printed so far. Lines end in `\n` alone.
    pub fn log(&self, vm: &str) -> String {
        self.read(&format!("logs/{vm}.log"))
    }

    /// All that the tool has printed so far: its own messages, and every console with its tag.
    pub fn output(&self) -> String {
        self.read("output.txt")
    }

    /// Waits for `text` in a log, after what earlier calls found. Returns what came in between.
    #[track_caller]
    pub fn expect(&mut self, vm: &str, text: &str) -> String {
        let start = self.consumed.get(vm).copied().unwrap_or(0);
        let before = self.wait_in(&format!("logs/{vm}.log"), start, text);
        let end = start + before.len() + text.len();
        self.consumed.insert(vm.to_owned(), end);
        before
    }

    /// Like [`Run::expect`], but returns the rest of the line that holds `text`.
    #[track_caller]
    pub fn expect_line(&mut self, vm: &str, text: &str) -> String {
        self.expect(vm, text);
        self.expect(vm, "\n")
    }

    /// Waits for a whole line of [`Run::output`] that holds `text`, and returns all of the output.
    #[track_caller]
    pub fn output_until(&mut self, text: &str) -> String {
        let start = self.wait_in("output.txt", 0, text).len();
        self.wait_in("output.txt", start, "\n");
        self.output()
    }

    /// The port that `--gdb VM --gdb-port 0` chose.
    #[track_caller]
    pub fn gdb_port(&mut self) -> u16 {
        const ADDRESS: &str = "target remote 127.0.0.1:";
        let start = self.wait_in("output.txt", 0, ADDRESS).len() + ADDRESS.len();
        self.wait_in("output.txt", start, "\n").parse().unwrap()
    }

    /// The run's own time-out bounds this wait.
    #[track_caller]
    fn wait_in(&mut self, file: &str, start: usize, text: &str) -> String {
        loop {
            let ended = self.tool.try_wait().unwrap();
            if let Some((before, _)) = self.read(file)[start..].split_once(text) {
                return before.to_owned();
            }
            if let Some(status) = ended {
                panic!("the run ended ({status}) without {text:?} in {file}");
            }
            std::thread::sleep(POLL);
        }
    }

    /// Types on the physical console. Enter is `\r`.
    pub fn type_keys(&mut self, keys: &str) {
        let keyboard = self.tool.stdin.as_mut().expect("the run has not ended");
        keyboard.write_all(keys.as_bytes()).unwrap();
    }

    /// Sends input to the VM with this index in the scenario.
    pub fn focus(&mut self, index: usize) {
        self.type_keys(&format!("{CTRL_A}{index}"));
    }

    pub fn focus_hypervisor(&mut self) {
        self.type_keys(&format!("{CTRL_A}s"));
    }

    /// Has the hypervisor's shell audit all page tables, which must pass, and leaves it the focus.
    /// Gives the numbers of tables, pages and DMA contexts.
    #[track_caller]
    pub fn audit(&mut self) -> [u64; 3] {
        // This leaves alone what `expect` has yet to find.
        let (file, start) = (format!("logs/{HYPERVISOR}.log"), self.log(HYPERVISOR).len());
        self.focus_hypervisor();
        self.type_keys("audit\r");
        let violations = self.wait_in(&file, start, "audit: ");
        let verdict = self.wait_in(&file, start + violations.len(), "\n");
        assert!(verdict.starts_with("audit: passed"), "{violations}{verdict}");
        let counts: Vec<_> = verdict.split(' ').flat_map(str::parse).collect();
        counts.try_into().expect(&verdict)
    }

    /// Audits, and then ends the [`BYSTANDER`].
    #[track_caller]
    pub fn audit_and_dismiss_bystander(&mut self) -> [u64; 3] {
        self.expect("bystander", "say: ");
        let counts = self.audit();
        self.type_keys("vm_stop bystander\r");
        counts
    }

    /// Runs a command in the BusyBox shell of `vm`, which must have the focus. The command must
    /// succeed. Returns what it printed.
    #[track_caller]
    pub fn shell(&mut self, vm: &str, command: &str) -> String {
        self.expect(vm, "# ");
        // The quotes keep the echo of the command line from looking like the markers.
        self.type_keys(&format!("echo '<'begin; {command}; echo '<'end $?\r"));
        self.expect(vm, "<begin\n");
        let output = self.expect(vm, "<end ");
        let status = self.expect(vm, "\n");
        assert_eq!(status, "0", "`{command}` failed in {vm}:\n{output}");
        output
    }

    /// Waits for the end of the run, and returns the tool's exit status.
    #[track_caller]
    pub fn status(&mut self) -> i32 {
        let status = self.tool.wait().unwrap();
        status.code().expect("the tool is not killed by a signal")
    }

    #[track_caller]
    pub fn succeeds(&mut self) {
        assert_eq!(self.status(), 0, "the run's exit status");
    }

    /// What a failing test prints. Each log has a part of its own, because the last words of a VM
    /// that failed early are far from the end of the output.
    pub fn failure_report(&self) -> String {
        let mut report = tail("output.txt", &self.output(), OUTPUT_LINES);
        let entries = fs::read_dir(self.path("logs")).into_iter().flatten().flatten();
        let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
        let mut vms: Vec<_> =
            names.filter_map(|name| Some(name.strip_suffix(".log")?.to_owned())).collect();
        vms.sort_by_key(|vm| (vm != HYPERVISOR, vm.clone()));
        for vm in vms {
            let count = if vm == HYPERVISOR { HYPERVISOR_LINES } else { VM_LINES };
            report += &tail(&format!("{vm}.log"), &self.log(&vm), count);
        }
        report + &format!("The run's files are in {}", self.directory.path().display())
    }
}

/// The last `count` lines of `text`, under a heading.
fn tail(name: &str, text: &str, count: usize) -> String {
    let lines: Vec<_> = text.lines().collect();
    let shown = &lines[lines.len().saturating_sub(count)..];
    let heading = format!("--- {name}: the last {} of {} lines", shown.len(), lines.len());
    shown.iter().fold(heading + "\n", |all, line| all + line + "\n")
}

impl Drop for Run {
    fn drop(&mut self) {
        let _ = self.tool.kill();
        let _ = self.tool.wait();
        if std::thread::panicking() {
            self.directory.disable_cleanup(true);
            eprintln!("{}", self.failure_report());
        }
    }
}
