//! A run of the tool on the page's behalf: building the image, or trying the scenario.

use std::{
    ffi::OsStr,
    fs::File,
    io::{self, Write},
    os::unix::fs::FileExt,
    path::PathBuf,
    process::{Child, Command, Stdio},
    sync::mpsc,
    thread,
};

use bulkhead_scenario::Scenario;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use super::Workspace;
use crate::Diagnostics;

/// How much of each console the page shows.
const TAIL_BYTES: u64 = 64 << 10;
const WAITING_LINES: usize = 64;

pub struct Job {
    /// The image's name, if the job builds one.
    image: Option<String>,
    child: Child,
    messages: File,
    consoles: Vec<(String, PathBuf)>,
    keys: mpsc::SyncSender<String>,
}

impl Job {
    pub fn image(workspace: &Workspace) -> Result<Self, Diagnostics> {
        let name = workspace.derived(".iso");
        let output = workspace.folder.reach(&name)?;
        let mut job = Self::start(workspace, &["image".as_ref(), "-o".as_ref(), output.as_ref()])?;
        job.image = Some(name);
        Ok(job)
    }

    pub fn run(workspace: &Workspace, scenario: &Scenario) -> Result<Self, Diagnostics> {
        let logs = workspace.derived("-logs");
        let reach = |file: &str| workspace.folder.reach(&format!("{logs}/{file}"));
        let names = scenario.vms.iter().map(|vm| vm.name.as_str()).chain(["hypervisor"]);
        let consoles = names
            .map(|name| Ok((name.into(), reach(&format!("{name}.log"))?)))
            .collect::<Result<Vec<_>, Diagnostics>>()?;
        reach("emulator.txt")?;
        for (_, log) in &consoles {
            // The tool replaces them too, but only once the guests are ready.
            let _ = std::fs::remove_file(log);
        }
        let mut job = Self::start(
            workspace,
            &["run".as_ref(), "--interactive".as_ref(), "--logs".as_ref(), reach("")?.as_ref()],
        )?;
        job.consoles = consoles;
        Ok(job)
    }

    fn start(workspace: &Workspace, arguments: &[&OsStr]) -> Result<Self, Diagnostics> {
        let attempt = || -> io::Result<Self> {
            let messages = tempfile::tempfile()?;
            // However the server ends, the kernel then ends the tool, and the tool its emulator.
            let mut command = Command::new("setpriv");
            command
                .args(["--pdeathsig", "TERM", "--"])
                .arg(&workspace.tool)
                .args(arguments)
                .arg(workspace.folder.root().join(&workspace.name));
            command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(messages.try_clone()?);
            let (keys, typed) = mpsc::sync_channel::<String>(WAITING_LINES);
            let (report, started) = mpsc::channel();
            // That signal comes when the starting thread ends, so this one lasts as long as the job.
            thread::spawn(move || {
                let mut child = command.spawn();
                let mut input = child.as_mut().ok().and_then(|child| child.stdin.take());
                let _ = report.send(child);
                for keys in typed {
                    input = input.and_then(|mut input| {
                        input.write_all(keys.as_bytes()).is_ok().then_some(input)
                    });
                }
            });
            let child = started.recv().map_err(io::Error::other)??;
            Ok(Self { image: None, child, messages, consoles: Vec::new(), keys })
        };
        attempt().map_err(|error| {
            Diagnostics::about(
                &workspace.tool,
                format!("cannot start the tool: {error}"),
                "check that util-linux's `setpriv` is installed",
            )
        })
    }

    pub fn report(&mut self) -> Value {
        let status = self.child.try_wait().ok().flatten();
        let console = |(name, log): &(String, PathBuf)| json!({ "name": name, "text": File::open(log).map(|log| tail(&log)).unwrap_or_default() });
        json!({
            "image": self.image,
            "isRunning": status.is_none(),
            "status": status.and_then(|status| status.code()),
            "messages": tail(&self.messages),
            "consoles": self.consoles.iter().map(console).collect::<Vec<_>>(),
        })
    }

    /// False if the guest has too much input waiting already.
    pub fn type_keys(&mut self, keys: String) -> bool {
        self.keys.try_send(keys).is_ok()
    }

    pub fn stop(&mut self) -> Value {
        // Once the child is reaped, its number may be another's.
        if matches!(self.child.try_wait(), Ok(None)) {
            let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
            let _ = self.child.wait();
        }
        self.report()
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.stop();
    }
}

fn tail(file: &File) -> String {
    let length = file.metadata().map_or(0, |metadata| metadata.len());
    let mut bytes = vec![0; length.min(TAIL_BYTES) as usize];
    let count = file.read_at(&mut bytes, length.saturating_sub(TAIL_BYTES)).unwrap_or(0);
    String::from_utf8_lossy(&bytes[..count]).into()
}
