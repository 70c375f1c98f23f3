//! Virtio 1.x devices on PCI, with split rings.
//!
//! A [`Device`] only answers requests. The transport does the rest: it negotiates, walks the rings
//! on one thread for each queue, and stops a device whose driver breaks the rules.

mod block;
mod buffers;
mod common;
mod console;
mod entropy;
mod net;
mod transport;
mod worker;

use std::os::fd::BorrowedFd;

use anyhow::Result;
use nix::poll::PollFlags;

pub use block::Block;
use buffers::Request;
pub use console::Console;
pub use entropy::Entropy;
pub use net::{Net, derive_mac};
pub use transport::VirtioPci;

const QUEUE_SIZE: u16 = 256;

pub struct Description {
    pub kind: &'static str,
    pub id: u32,
    pub pci_class: u32,
    /// Those of the device type. The transport adds its own.
    pub features: u64,
    pub queues: u16,
    pub config: Vec<u8>,
}

pub enum Outcome<'a> {
    /// So many bytes were written to the request's buffers.
    Done(usize),
    /// The same request is offered again once the descriptor is ready.
    Wait(BorrowedFd<'a>, PollFlags),
}

pub trait Device: Send + Sync {
    fn describe(&self) -> Description;

    /// A driver has agreed to these features, and is about to use the queues.
    fn activate(&self, _features: u64) -> Result<()> {
        Ok(())
    }

    /// An error means that the request is malformed, and stops the device until it is reset.
    fn serve(&self, queue: usize, request: Request) -> Result<Outcome<'_>>;
}

fn feature_bits(features: &[u32]) -> u64 {
    features.iter().fold(0, |bits, feature| bits | 1 << feature)
}
