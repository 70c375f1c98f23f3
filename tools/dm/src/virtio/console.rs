//! A console with one port, which Linux calls `hvc0`.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use anyhow::{Result, ensure};
use bulkhead_devices::chardev::CharDevice;
use nix::poll::PollFlags;
use nix::sys::eventfd::{EfdFlags, EventFd};
use virtio_bindings::virtio_ids::VIRTIO_ID_CONSOLE;

use super::buffers::Buffers;
use super::{Description, Device, Outcome, Request};
use crate::stream::Stream;

const RECEIVE_QUEUE: usize = 0;
const STEP: usize = 4096;
/// Columns, rows, ports and the emergency register, none of which a feature of ours gives meaning.
const CONFIG_SIZE: usize = 12;

pub struct Console {
    stream: Arc<Stream>,
    /// One for each queue.
    stream_changed: Arc<[EventFd; 2]>,
    /// How much of the present request the stream has taken.
    sent: AtomicUsize,
}

impl Console {
    pub fn new(stream: Arc<Stream>) -> Result<Self> {
        let event = || EventFd::from_flags(EfdFlags::EFD_NONBLOCK);
        let stream_changed = Arc::new([event()?, event()?]);
        let events = stream_changed.clone();
        stream.on_change(move || events.iter().for_each(|event| _ = event.write(1)));
        Ok(Self { stream, stream_changed, sent: AtomicUsize::new(0) })
    }

    /// `None` if there is no input.
    fn receive(&self, buffers: &Buffers) -> Option<usize> {
        let mut bytes = [0; STEP];
        let count = self.stream.read_at(0, &mut bytes[..buffers.size().min(STEP)]);
        (count != 0).then(|| buffers.write(&bytes[..count]))
    }

    /// `None` if the stream is full.
    fn send(&self, mut buffers: Buffers) -> Option<usize> {
        let mut bytes = [0; STEP];
        buffers.split_front(self.sent.load(SeqCst));
        while let count @ 1.. = buffers.split_front(STEP).read(&mut bytes) {
            let taken = self.stream.write_at(0, &bytes[..count]);
            self.sent.fetch_add(taken, SeqCst);
            if taken < count {
                return None;
            }
        }
        self.sent.store(0, SeqCst);
        Some(0)
    }
}

impl Device for Console {
    fn describe(&self) -> Description {
        Description {
            kind: "virtio-console",
            id: VIRTIO_ID_CONSOLE,
            pci_class: 0x07_80_00,
            features: 0,
            queues: 2,
            config: vec![0; CONFIG_SIZE],
        }
    }

    fn activate(&self, _features: u64) -> Result<()> {
        self.sent.store(0, SeqCst);
        Ok(())
    }

    fn serve(&self, queue: usize, request: Request) -> Result<Outcome<'_>> {
        let changed = &self.stream_changed[queue];
        let _ = changed.read();
        let written = if queue == RECEIVE_QUEUE {
            ensure!(!request.writable.is_empty(), "a receive buffer has no room");
            self.receive(&request.writable)
        } else {
            self.send(request.readable)
        };
        Ok(written.map_or(Outcome::Wait(changed.as_fd(), PollFlags::POLLIN), Outcome::Done))
    }
}
