//! Carries every VM's console, the log and the shell over one physical serial port.
//!
//! Writers only fill queues. One CPU, never a real-time one, polls the port and moves a bounded
//! number of bytes each time. A full queue holds up its own writer. The port serves by severity.

mod channel;
#[cfg(test)]
mod tests;
mod wire;

use alloc::{format, sync::Arc, vec::Vec};
use core::{cmp::Ordering, fmt, sync::atomic::Ordering::SeqCst};

use bulkhead_devices::chardev::CharDevice;
use bulkhead_hal::{Host, SerialPort};
use bulkhead_scenario::Severity;
pub use channel::Channel;
use spin::Mutex;
use wire::Wire;

/// The tag of the log and the shell.
const OWN_NAME: &str = "bulkhead";
/// Ctrl-A, which starts a command to the multiplexer.
const ESCAPE: u8 = 0x01;
const POLLS_PER_SECOND: u64 = 100;
/// While output is waiting. A 16-byte FIFO lasts 1.4 ms at 115,200 baud.
const BUSY_POLLS_PER_SECOND: u64 = 2000;
/// These keep a poll short. An emulated port is never full, and may never be empty.
const OUTPUT_PER_POLL: usize = 96;
const INPUT_PER_POLL: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Speaker {
    /// By its index in the scenario.
    Vm(usize),
    Shell,
    Log,
}

#[derive(Default)]
struct Port {
    wire: Wire,
    /// The channel that gets input.
    focus: usize,
    after_escape: bool,
    next_aging: u64,
    /// Since when the focused channel has had no room for input.
    full_since: Option<u64>,
}

pub struct Console {
    /// One for each VM of the scenario, then the shell's, then the log's.
    channels: Vec<Arc<Channel>>,
    /// Makes the log's many writers one. It counts the lines that did not fit.
    lost_lines: Mutex<usize>,
    /// How many channels input can be switched to.
    listeners: usize,
    port: Mutex<Port>,
}

impl Console {
    pub fn new(names: impl Iterator<Item = &'static str>, shell: bool) -> Self {
        let channels: Vec<_> = names.chain([OWN_NAME; 2]).map(Channel::new).map(Arc::new).collect();
        // The shell and the log rank with the Service VM, so a critical VM waits for neither.
        channels.iter().rev().take(2).for_each(|own| own.set_severity(Severity::Service));
        let wire = Wire::new(channels.len());
        Self {
            listeners: channels.len() - 2 + usize::from(shell),
            channels,
            lost_lines: Mutex::new(0),
            port: Mutex::new(Port { wire, ..Port::default() }),
        }
    }

    /// The channel of the VM with this index in the scenario.
    pub fn channel(&self, vm: usize) -> &Arc<Channel> {
        &self.channels[vm]
    }

    pub fn set_severity(&self, vm: usize, severity: Severity) {
        self.channels[vm].set_severity(severity);
    }

    pub fn shell(&self) -> &Channel {
        &self.channels[self.shell_index()]
    }

    fn shell_index(&self) -> usize {
        self.channels.len() - 2
    }

    /// Queues a message of the hypervisor's own, whole or not at all.
    pub fn log(&self, message: fmt::Arguments) {
        let log = &self.channels[self.channels.len() - 1];
        let mut text = format!("{message}\n");
        let mut lost = self.lost_lines.lock();
        if *lost > 0 {
            text.insert_str(0, &format!("{lost} messages did not fit the log\n"));
        }
        if text.len() <= log.room() {
            log.write_at(0, text.as_bytes());
            *lost = 0;
        } else {
            *lost += 1;
        }
    }

    /// Keeps a copy of all that is sent from now on. The caller must take it after every poll.
    pub fn start_recording(&self) {
        self.port.lock().wire.recording = Some(Vec::new());
    }

    /// What has been sent since the last call.
    pub fn take_recording(&self) -> impl Iterator<Item = (Speaker, Vec<u8>)> {
        let pieces = self.port.lock().wire.recording.as_mut().map(core::mem::take);
        let speaker = |index: usize| match index.cmp(&self.shell_index()) {
            Ordering::Less => Speaker::Vm(index),
            Ordering::Equal => Speaker::Shell,
            Ordering::Greater => Speaker::Log,
        };
        pieces.into_iter().flatten().map(move |(index, text)| (speaker(index), text))
    }

    /// Whether no channel has output waiting.
    pub fn is_drained(&self) -> bool {
        self.channels.iter().all(|channel| channel.is_drained())
    }

    /// Sends the input to this VM from now on.
    pub fn focus(&self, vm: usize) {
        self.switch_input(&mut self.port.lock(), vm);
    }

    /// Whether the input goes to the shell.
    pub fn shell_has_focus(&self) -> bool {
        self.port.lock().focus == self.shell_index()
    }

    /// Serves the port, and says when that is next due. `wake` is given each VM whose
    /// channel has gained input, or room that it was waiting for.
    pub fn poll(&self, host: &dyn Host, now: u64, mut wake: impl FnMut(usize)) -> u64 {
        let port = &mut *self.port.lock();
        let interval = host.ticks_per_second() / POLLS_PER_SECOND;
        if now >= port.next_aging {
            port.next_aging = now + interval;
            port.wire.age();
        }
        let received = self.receive(host, port);
        let busy = self.transmit(host, &mut port.wire, false) || received == INPUT_PER_POLL;
        for (vm, channel) in self.channels[..self.shell_index()].iter().enumerate() {
            let is_half_empty = channel.room() > channel.output.len();
            let relieved = is_half_empty && channel.refused.swap(false, SeqCst);
            if relieved || (received > 0 && !channel.input.is_empty()) {
                wake(vm);
            }
        }
        host.now() + if busy { host.ticks_per_second() / BUSY_POLLS_PER_SECOND } else { interval }
    }

    /// Sends all that is queued and ends the last line, unless another CPU is using the port: this
    /// runs after a fatal error too, when that CPU may never let go.
    pub fn flush(&self, host: &dyn Host) {
        let Some(mut port) = self.port.try_lock() else { return };
        // Guests that are still running may print for ever, and a broken port may never take a byte.
        let deadline = host.now() + 30 * host.ticks_per_second();
        while self.transmit(host, &mut port.wire, true) && host.now() < deadline {}
        port.wire.cut();
        while !Self::drain(host, &mut port.wire) && host.now() < deadline {}
    }

    /// Returns whether more is waiting.
    fn transmit(&self, host: &dyn Host, wire: &mut Wire, hurry: bool) -> bool {
        let mut budget = OUTPUT_PER_POLL;
        while Self::drain(host, wire) && budget > 0 {
            if !wire.take_turn(&self.channels, hurry, &mut budget) {
                return budget == 0;
            }
        }
        true
    }

    /// Returns whether the port took everything.
    fn drain(host: &dyn Host, wire: &mut Wire) -> bool {
        while !wire.bytes.is_empty() {
            match host.serial_write(SerialPort::Console, wire.bytes.as_slices().0) {
                0 => return false,
                taken => drop(wire.bytes.drain(..taken)),
            }
        }
        true
    }

    /// Input that a guest has no room for waits in the port, so that a long paste arrives whole.
    /// After a second it is dropped instead: the escape key must get through when that guest is dead.
    fn should_read(&self, host: &dyn Host, port: &mut Port) -> bool {
        if self.channels[port.focus].input.room() > 0 {
            port.full_since = None;
            return true;
        }
        let now = host.now();
        now - *port.full_since.get_or_insert(now) >= host.ticks_per_second()
    }

    /// Returns how many bytes came.
    fn receive(&self, host: &dyn Host, port: &mut Port) -> usize {
        let mut received = 0;
        while received < INPUT_PER_POLL && self.should_read(host, port) {
            let Some(byte) = host.serial_read(SerialPort::Console) else { break };
            received += 1;
            if port.after_escape {
                // A command logs a message, which is enough work for one poll.
                received = INPUT_PER_POLL;
            }
            match (core::mem::take(&mut port.after_escape), byte) {
                (false, ESCAPE) => port.after_escape = true,
                (false, _) | (true, ESCAPE) => drop(self.channels[port.focus].input.push(&[byte])),
                (true, b'n') => {
                    let next = port.focus + 1;
                    self.switch_input(port, if next < self.shell_index() { next } else { 0 });
                }
                (true, b'0'..=b'9') if usize::from(byte - b'0') < self.shell_index() => {
                    self.switch_input(port, usize::from(byte - b'0'));
                }
                (true, b's') => self.switch_input(port, self.shell_index()),
                (true, _) => self.log(format_args!(
                    "after Ctrl-A: n for the next VM, 0 to 9 for that VM, s for the shell, Ctrl-A for itself"
                )),
            }
        }
        received
    }

    fn switch_input(&self, port: &mut Port, channel: usize) {
        if channel >= self.listeners {
            return self.log(format_args!("the scenario turns the shell off"));
        }
        port.focus = channel;
        let name =
            if channel == self.shell_index() { "the shell" } else { self.channels[channel].name };
        self.log(format_args!("input goes to {name}"));
    }
}
