//! Opens what a console is connected to. Reads and writes on the result may block.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Result, ensure};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::termios::{self, SetArg, Termios};

use crate::settings::Endpoint;

/// After this long without progress, nobody is taken to be reading a pseudo-terminal.
const READER_TIMEOUT_MS: u16 = 1000;

pub struct Connection {
    pub input: Box<dyn Read + Send>,
    pub output: Box<dyn Write + Send>,
    pub terminal: Option<PathBuf>,
    pub restore: Restore,
}

/// What to undo when this is dropped.
pub enum Restore {
    Nothing,
    Terminal(File, Termios),
    Socket(PathBuf),
}

impl Drop for Restore {
    fn drop(&mut self) {
        match self {
            Self::Nothing => {}
            Self::Terminal(file, modes) => _ = termios::tcsetattr(file, SetArg::TCSANOW, modes),
            Self::Socket(path) => _ = fs::remove_file(path),
        }
    }
}

impl Connection {
    fn new(
        input: impl Read + Send + 'static,
        output: impl Write + Send + 'static,
        restore: Restore,
    ) -> Self {
        Self { input: Box::new(input), output: Box::new(output), terminal: None, restore }
    }
}

pub fn connect(endpoint: &Endpoint) -> Result<Connection> {
    match endpoint {
        Endpoint::Stdio => {
            let own = |fd: &dyn AsFd| fd.as_fd().try_clone_to_owned().map(File::from);
            through(own(&io::stdin())?, own(&io::stdout())?)
        }
        Endpoint::Terminal(path) => {
            let file =
                File::options().read(true).write(true).custom_flags(libc::O_NOCTTY).open(path)?;
            ensure!(file.is_terminal(), "it is not a terminal");
            through(file.try_clone()?, file)
        }
        Endpoint::File(path) => {
            let file = File::options().append(true).create(true).open(path)?;
            Ok(Connection::new(io::empty(), file, Restore::Nothing))
        }
        Endpoint::Pty => open_pty(),
        Endpoint::Socket(path) => listen(path),
    }
}

/// A terminal passes every key to the guest, and still ends our own lines properly.
fn through(input: File, output: File) -> Result<Connection> {
    let mut restore = Restore::Nothing;
    if let Ok(modes) = termios::tcgetattr(&input) {
        let mut raw = modes.clone();
        termios::cfmakeraw(&mut raw);
        raw.output_flags = modes.output_flags;
        termios::tcsetattr(&input, SetArg::TCSANOW, &raw)?;
        restore = Restore::Terminal(input.try_clone()?, modes);
    }
    Ok(Connection::new(input, output, restore))
}

fn open_pty() -> Result<Connection> {
    let pair = nix::pty::openpty(None, None)?;
    let mut modes = termios::tcgetattr(&pair.slave)?;
    termios::cfmakeraw(&mut modes);
    termios::tcsetattr(&pair.slave, SetArg::TCSANOW, &modes)?;
    fcntl(&pair.master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    let terminal = Some(nix::unistd::ttyname(&pair.slave)?);
    let input = Pty { master: pair.master.into(), _slave: pair.slave.into(), is_unread: false };
    let output =
        Pty { master: input.master.try_clone()?, _slave: input._slave.clone(), is_unread: false };
    Ok(Connection { terminal, ..Connection::new(input, output, Restore::Nothing) })
}

/// A slow reader holds the guest back, but a missing one must not.
struct Pty {
    master: File,
    /// Keeps the terminal alive between its users.
    _slave: Arc<OwnedFd>,
    is_unread: bool,
}

impl Pty {
    fn wait(&self, event: PollFlags, timeout: impl Into<PollTimeout>) -> io::Result<()> {
        Ok(poll(&mut [PollFd::new(self.master.as_fd(), event)], timeout).map(drop)?)
    }
}

impl Read for Pty {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.master.read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.wait(PollFlags::POLLIN, PollTimeout::NONE)?
                }
                result => return result,
            }
        }
    }
}

impl Write for Pty {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !self.is_unread {
            self.wait(PollFlags::POLLOUT, READER_TIMEOUT_MS)?;
        }
        let result = self.master.write(bytes);
        self.is_unread = result.is_err();
        result
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn listen(path: &Path) -> Result<Connection> {
    // A device model that was killed leaves its socket behind.
    let is_socket = path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
    if is_socket
        && UnixStream::connect(path)
            .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        fs::remove_file(path)?;
    }
    let client = Client::default();
    let server = Server { listener: UnixListener::bind(path)?, client: client.clone() };
    Ok(Connection::new(server, client, Restore::Socket(path.into())))
}

/// Serves one client after another.
struct Server {
    listener: UnixListener,
    client: Client,
}

#[derive(Clone, Default)]
struct Client(Arc<Mutex<Option<Arc<UnixStream>>>>);

impl Client {
    fn socket(&self) -> io::Result<Arc<UnixStream>> {
        self.0.lock().unwrap().clone().ok_or(io::ErrorKind::NotConnected.into())
    }
}

impl Read for Server {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if let Ok(count @ 1..) = self.client.socket().and_then(|socket| (&*socket).read(buffer))
            {
                return Ok(count);
            }
            // A client that has only closed its sending half goes on listening until the next comes.
            let (socket, _) = self.listener.accept()?;
            *self.client.0.lock().unwrap() = Some(socket.into());
        }
    }
}

impl Write for Client {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (&*self.socket()?).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
