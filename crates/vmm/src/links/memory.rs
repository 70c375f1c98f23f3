//! A region of shared memory, and the doorbells between its peers.

use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;

use bulkhead_devices::pci::{Doorbells, Ivshmem};
use bulkhead_mm::Ram;
use bulkhead_passthrough::VmHandle;
use spin::RwLock;

struct Peer {
    vm: &'static VmHandle,
    /// Written only when the peer gets a new function, so readers do not wait.
    function: RwLock<Weak<Ivshmem>>,
}

pub struct Region {
    pub ram: &'static Ram,
    peers: Vec<Peer>,
}

impl Region {
    pub fn new(ram: &'static Ram, peers: impl Iterator<Item = &'static VmHandle>) -> Self {
        let peers = peers.map(|vm| Peer { vm, function: RwLock::default() });
        Self { ram, peers: peers.collect() }
    }

    pub fn size(&self) -> u64 {
        self.ram.frames().size() as u64
    }

    /// Makes `function` the one that takes the rings for `peer`.
    pub fn listen(&self, peer: usize, function: &Arc<Ivshmem>) {
        *self.peers[peer].function.write() = Arc::downgrade(function);
    }
}

impl Doorbells for Region {
    fn ring(&self, peer: u16, vector: u16) {
        if let Some(peer) = self.peers.get(usize::from(peer))
            && peer.vm.is_running()
            && let Some(function) = peer.function.read().upgrade()
        {
            peer.vm.with(|guest| function.interrupt(guest, vector));
        }
    }
}
