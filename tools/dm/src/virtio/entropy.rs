//! Random numbers from the Service VM's kernel.

use std::fs::File;

use anyhow::{Context, Result};
use virtio_bindings::virtio_ids::VIRTIO_ID_RNG;

use super::{Description, Device, Outcome, Request};
use crate::sys::read_vectored;

const SOURCE: &str = "/dev/urandom";
/// The device may fill less than it is given, and so bounds the work of one request.
const MOST_BYTES: usize = 4096;

pub struct Entropy(File);

impl Entropy {
    pub fn open() -> Result<Self> {
        File::open(SOURCE).map(Self).with_context(|| format!("cannot open {SOURCE}"))
    }
}

impl Device for Entropy {
    fn describe(&self) -> Description {
        Description {
            kind: "virtio-rnd",
            id: VIRTIO_ID_RNG,
            pci_class: 0xff_00_00,
            features: 0,
            queues: 1,
            config: Vec::new(),
        }
    }

    fn serve(&self, _queue: usize, mut request: Request) -> Result<Outcome<'_>> {
        Ok(Outcome::Done(read_vectored(&self.0, &request.writable.split_front(MOST_BYTES), None)?))
    }
}
