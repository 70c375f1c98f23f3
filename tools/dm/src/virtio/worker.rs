//! The thread that serves one queue.

use std::os::fd::AsFd;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use virtio_queue::{Queue, QueueOwnedT, QueueT};
use vm_memory::GuestMemoryMmap;

use super::{Outcome, Request, VirtioPci};

/// So many answers share an interrupt at most, so that the driver can refill a long queue in time.
const BATCH: usize = 32;

enum Next<'a> {
    GoOn,
    AwaitKick,
    Await(PollFd<'a>),
}

impl VirtioPci {
    pub(super) fn work(&self, index: usize) {
        let ring = &self.rings[index];
        loop {
            let mut guard = ring.queue.lock().unwrap();
            let queue = guard.as_mut().filter(|_| self.is_running.load(SeqCst));
            let next = queue
                .map(|queue| self.serve_batch(index, queue).inspect_err(|cause| self.fail(cause)));
            drop(guard);

            let mut events = vec![PollFd::new(ring.kick.as_fd(), PollFlags::POLLIN)];
            match next {
                Some(Ok(Next::GoOn)) => continue,
                Some(Ok(Next::Await(event))) => events.push(event),
                _ => {}
            }
            // Waking without a cause does no harm.
            let _ = poll(&mut events, PollTimeout::NONE);
            if events[0].any() != Some(false) {
                let _ = ring.kick.read();
            }
        }
    }

    fn serve_batch(&self, index: usize, queue: &mut Queue) -> Result<Next<'_>> {
        let memory: &GuestMemoryMmap = &self.ram;
        let first = queue.next_used();
        let mut next = Next::GoOn;
        queue.disable_notification(memory)?;
        for _ in 0..BATCH {
            let Some(chain) = queue.iter(memory)?.next() else {
                if !queue.enable_notification(memory)? {
                    next = Next::AwaitKick;
                }
                break;
            };
            let head = chain.head_index();
            match self.device.serve(index, Request::new(chain, memory)?)? {
                Outcome::Done(written) => queue.add_used(memory, head, written as u32)?,
                Outcome::Wait(fd, event) => {
                    queue.go_to_previous_position();
                    next = Next::Await(PollFd::new(fd, event));
                    break;
                }
            }
        }
        if queue.next_used() != first && queue.needs_notification(memory)? {
            self.signal_queue(index);
        }
        Ok(next)
    }
}
