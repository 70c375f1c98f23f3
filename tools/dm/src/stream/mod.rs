//! The far end of a console: bounded queues that a device fills and drains without waiting, and
//! threads that do the waiting.

mod endpoint;

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, OnceLock};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use bulkhead_devices::chardev::{Attributes, CharDevice};

use crate::settings::Endpoint;
use endpoint::{Connection, Restore};

const CAPACITY: usize = 64 << 10;
/// How long the guest's last output may wait for a reader that makes no progress.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Queues {
    input: VecDeque<u8>,
    /// Bytes stay here until they have been written.
    output: VecDeque<u8>,
}

#[derive(Default)]
struct Shared {
    queues: Mutex<Queues>,
    changed: Condvar,
    notify: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

pub struct Stream {
    shared: Arc<Shared>,
    restore: Mutex<Restore>,
}

impl Stream {
    /// Also gives the path of a pseudo-terminal that it has made.
    pub fn open(endpoint: &Endpoint) -> Result<(Arc<Self>, Option<PathBuf>)> {
        let Connection { input, output, terminal, restore } = endpoint::connect(endpoint)?;
        let shared = Arc::<Shared>::default();
        let (reader, writer) = (shared.clone(), shared.clone());
        thread::spawn(move || reader.pump_input(input));
        thread::spawn(move || writer.pump_output(output));
        Ok((Arc::new(Self { shared, restore: restore.into() }), terminal))
    }

    /// `notify` is called when input has come, and when full output has got room.
    pub fn on_change(&self, notify: impl Fn() + Send + Sync + 'static) {
        self.shared.notify.get_or_init(|| Box::new(notify));
    }

    /// Waits until all output is written, or has stopped moving.
    pub fn drain(&self) {
        let mut queues = self.shared.queues.lock().unwrap();
        while !queues.output.is_empty() {
            let (guard, wait) = self.shared.changed.wait_timeout(queues, DRAIN_TIMEOUT).unwrap();
            if wait.timed_out() {
                return;
            }
            queues = guard;
        }
    }

    /// Puts a terminal back as it was, and removes a socket.
    pub fn close(&self) {
        *self.restore.lock().unwrap() = Restore::Nothing;
    }
}

impl Shared {
    fn wake_device(&self) {
        if let Some(notify) = self.notify.get() {
            notify();
        }
    }

    fn pump_input(&self, mut input: Box<dyn Read + Send>) {
        let mut buffer = [0; 4096];
        while let Ok(count @ 1..) = input.read(&mut buffer) {
            let queues = self.queues.lock().unwrap();
            let is_full = |queues: &mut Queues| queues.input.len() >= CAPACITY;
            self.changed.wait_while(queues, is_full).unwrap().input.extend(&buffer[..count]);
            self.wake_device();
        }
    }

    fn pump_output(&self, mut output: Box<dyn Write + Send>) {
        loop {
            let queues = self
                .changed
                .wait_while(self.queues.lock().unwrap(), |queues| queues.output.is_empty())
                .unwrap();
            let bytes = queues.output.as_slices().0.to_vec();
            drop(queues);
            // What an end that has gone away cannot take is dropped, as on a cable.
            let written =
                output.write(&bytes).ok().filter(|&count| count != 0).unwrap_or(bytes.len());

            let mut queues = self.queues.lock().unwrap();
            let was_full = queues.output.len() == CAPACITY;
            queues.output.drain(..written);
            drop(queues);
            self.changed.notify_all();
            if was_full {
                self.wake_device();
            }
        }
    }
}

impl CharDevice for Stream {
    fn attributes(&self) -> Attributes {
        Attributes { name: "stream", size: 0 }
    }

    fn read_at(&self, _offset: u64, buffer: &mut [u8]) -> usize {
        let input = &mut self.shared.queues.lock().unwrap().input;
        if input.len() >= CAPACITY {
            self.shared.changed.notify_all();
        }
        let count = buffer.len().min(input.len());
        buffer.iter_mut().zip(input.drain(..count)).for_each(|(place, byte)| *place = byte);
        count
    }

    fn write_at(&self, _offset: u64, bytes: &[u8]) -> usize {
        let output = &mut self.shared.queues.lock().unwrap().output;
        let count = bytes.len().min(CAPACITY - output.len());
        output.extend(&bytes[..count]);
        self.shared.changed.notify_all();
        count
    }
}
