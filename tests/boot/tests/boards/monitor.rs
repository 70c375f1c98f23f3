//! Looks at QEMU's machine through its monitor, which does not stop the machine.
//!
//! That matters while firmware reads a disk: QEMU 7.2 can deadlock in `bdrv_drain_all` if it is
//! stopped with a request to its CD drive under way.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use bulkhead_boot_tests::{Boot, wait_for};
use tempfile::TempDir;

const PROMPT: &[u8] = b"(qemu) ";
const SOCKET: &str = "monitor";

pub struct Monitor {
    directory: TempDir,
    stream: Option<UnixStream>,
}

impl Monitor {
    pub fn attach(boot: Boot) -> (Boot, Self) {
        // A socket's path must be short.
        let directory = tempfile::tempdir().unwrap();
        let server = format!("unix:{},server=on,wait=off", directory.path().join(SOCKET).display());
        (boot.emulator_options(["-monitor", &server]), Self { directory, stream: None })
    }

    pub fn ask(&mut self, command: &str) -> String {
        let socket = self.directory.path().join(SOCKET);
        let stream = self.stream.get_or_insert_with(|| connect(&socket));
        writeln!(stream, "{command}").unwrap();
        await_prompt(stream)
    }

    /// Runs a command whose last argument is a file to write, and returns what it wrote.
    pub fn dump(&mut self, command: &str) -> Vec<u8> {
        let file = self.directory.path().join("dump");
        self.ask(&format!("{command} \"{}\"", file.display()));
        std::fs::read(file).unwrap()
    }
}

fn connect(socket: &Path) -> UnixStream {
    let mut stream = wait_for("QEMU's monitor", || UnixStream::connect(socket).ok());
    await_prompt(&mut stream);
    stream
}

/// Gives all that came until then.
fn await_prompt(stream: &mut UnixStream) -> String {
    let (mut seen, mut buffer) = (Vec::new(), [0; 4096]);
    while !seen.ends_with(PROMPT) {
        let length = stream.read(&mut buffer).unwrap();
        assert_ne!(length, 0, "QEMU has ended");
        seen.extend(&buffer[..length]);
    }
    String::from_utf8_lossy(&seen).into()
}
