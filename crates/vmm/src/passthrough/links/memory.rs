//! A region of shared memory, and the doorbells between its peers.

use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;

use bulkhead_devices::pci::{Doorbells, Ivshmem};
use spin::RwLock;

use crate::address::HostPhys;
use crate::passthrough::guest::Contact;

struct Peer {
    contact: &'static Contact,
    /// Written only when the peer gets a new function, so readers do not wait.
    function: RwLock<Weak<Ivshmem>>,
}

pub struct Region {
    pub start: HostPhys,
    pub size: u64,
    peers: Vec<Peer>,
}

impl Region {
    pub fn new(start: HostPhys, size: u64, peers: impl Iterator<Item = &'static Contact>) -> Self {
        let peers = peers.map(|contact| Peer { contact, function: RwLock::default() });
        Self { start, size, peers: peers.collect() }
    }

    /// Makes `function` the one that takes the rings for `peer`.
    pub fn listen(&self, peer: usize, function: &Arc<Ivshmem>) {
        *self.peers[peer].function.write() = Arc::downgrade(function);
    }
}

impl Doorbells for Region {
    fn ring(&self, peer: u16, vector: u16) {
        if let Some(peer) = self.peers.get(usize::from(peer))
            && peer.contact.is_running()
            && let Some(function) = peer.function.read().upgrade()
        {
            peer.contact.with(|guest| function.interrupt(guest, vector));
        }
    }
}
