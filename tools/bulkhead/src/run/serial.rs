//! The far ends of the emulated serial ports: sockets on loopback that the emulator connects to.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::thread;

use anyhow::{Context, Result};

pub enum Event {
    /// The emulator has connected. What is written here reaches the serial port.
    Connected(TcpStream),
    Received(Vec<u8>),
}

fn listen(port: u16) -> Result<(TcpListener, u16)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
        .with_context(|| format!("cannot listen on port {port}"))?;
    let port = listener.local_addr()?.port();
    Ok((listener, port))
}

fn accept(listener: &TcpListener) -> io::Result<TcpStream> {
    let (stream, _) = listener.accept()?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

/// Calls `deliver` with what arrives, until the stream ends or `deliver` returns false.
fn drain(mut stream: TcpStream, mut deliver: impl FnMut(&[u8]) -> bool) {
    let mut buffer = [0; 4096];
    while let Ok(count @ 1..) = stream.read(&mut buffer)
        && deliver(&buffer[..count])
    {}
}

/// Returns the port for the emulator's console, and what happens there.
pub fn console() -> Result<(u16, Receiver<Event>)> {
    let (listener, port) = listen(0)?;
    let (events, receiver) = mpsc::sync_channel(4096);
    thread::spawn(move || -> Result<()> {
        let stream = accept(&listener)?;
        drop(listener);
        events.send(Event::Connected(stream.try_clone()?))?;
        let deliver = |bytes: &[u8]| events.send(Event::Received(bytes.into())).is_ok();
        drain(stream, deliver);
        Ok(())
    });
    Ok((port, receiver))
}

/// Joins the emulator's second serial port to GDB, which may come and go.
pub struct DebuggerRelay {
    pub emulator_port: u16,
    pub gdb_port: u16,
    for_emulator: TcpListener,
    for_gdb: TcpListener,
}

impl DebuggerRelay {
    pub fn bind(gdb_port: u16) -> Result<Self> {
        let (for_emulator, emulator_port) = listen(0)?;
        let (for_gdb, gdb_port) = listen(gdb_port)?;
        Ok(Self { emulator_port, gdb_port, for_emulator, for_gdb })
    }

    /// Until this is called GDB's packets wait, so that the firmware swallows none.
    pub fn start(self) {
        thread::spawn(move || -> io::Result<()> {
            let mut machine = accept(&self.for_emulator)?;
            let current = Arc::new(Mutex::new(None::<TcpStream>));
            let (replies, recipient) = (machine.try_clone()?, current.clone());
            thread::spawn(move || {
                drain(replies, |bytes| {
                    if let Ok(Some(gdb)) = recipient.lock().as_deref_mut() {
                        let _ = gdb.write_all(bytes);
                    }
                    true
                });
            });
            loop {
                let gdb = accept(&self.for_gdb)?;
                *current.lock().expect("no holder panics") = Some(gdb.try_clone()?);
                drain(gdb.try_clone()?, |bytes| machine.write_all(bytes).is_ok());
                let _ = gdb.shutdown(Shutdown::Both);
            }
        });
    }
}
