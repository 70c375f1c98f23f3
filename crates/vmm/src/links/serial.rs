//! A serial cable with flow control: a sender is held back while the other VM runs and has no room.
//!
//! A VM is woken only when it has found the cable empty or full, and then once. So a talkative peer
//! cannot interrupt it faster than it chooses to read.

use alloc::sync::Arc;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bulkhead_devices::ByteQueue;
use bulkhead_devices::chardev::{Attributes, CharDevice};
use bulkhead_passthrough::VmHandle;
use bulkhead_types::task::yield_now;

const CAPACITY: usize = 4096;

struct Side {
    vm: &'static VmHandle,
    received: ByteQueue,
    awaits_input: AtomicBool,
    awaits_room: AtomicBool,
}

impl Side {
    fn wake_if(&self, awaits: &AtomicBool) {
        if awaits.swap(false, SeqCst) {
            self.vm.with(|guest| guest.wake_at(0));
        }
    }
}

/// The cable as one of its UARTs sees it.
pub struct End {
    near: Arc<Side>,
    far: Arc<Side>,
}

impl End {
    pub fn pair(vms: [&'static VmHandle; 2]) -> [Arc<Self>; 2] {
        let [a, b] = vms.map(|vm| {
            Arc::new(Side {
                vm,
                received: ByteQueue::new(CAPACITY),
                awaits_input: AtomicBool::new(false),
                awaits_room: AtomicBool::new(false),
            })
        });
        [(a.clone(), b.clone()), (b, a)].map(|(near, far)| Arc::new(Self { near, far }))
    }

    /// This end's VM has stopped: drops what it did not read, and lets the other end go on.
    pub async fn hang_up(&self) {
        const PIECE: usize = 256;
        for _ in 0..CAPACITY / PIECE {
            self.read_at(0, &mut [0; PIECE]);
            yield_now().await;
        }
        self.far.wake_if(&self.far.awaits_room);
    }
}

/// Makes a transfer. If it falls short, asks to be woken and then tries again, since the other end
/// may have acted in between.
fn transfer(wanted: usize, awaits: &AtomicBool, mut attempt: impl FnMut(usize) -> usize) -> usize {
    let done = attempt(0);
    if done == wanted {
        return done;
    }
    awaits.store(true, SeqCst);
    done + attempt(done)
}

impl CharDevice for End {
    fn attributes(&self) -> Attributes {
        Attributes { name: "link", size: 0 }
    }

    fn read_at(&self, _offset: u64, buffer: &mut [u8]) -> usize {
        let Self { near, far } = self;
        let count = transfer(buffer.len(), &near.awaits_input, |done| {
            near.received.pop(&mut buffer[done..])
        });
        if count > 0 && near.received.len() <= CAPACITY / 2 {
            far.wake_if(&far.awaits_room);
        }
        count
    }

    fn write_at(&self, _offset: u64, bytes: &[u8]) -> usize {
        let Self { near, far } = self;
        let count =
            transfer(bytes.len(), &near.awaits_room, |done| far.received.push(&bytes[done..]));
        if count > 0 {
            far.wake_if(&far.awaits_input);
        }
        // What is sent to a VM that is off is lost, as on a real cable.
        if far.vm.is_running() { count } else { bytes.len() }
    }
}
