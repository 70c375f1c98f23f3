//! Links between VMs. They last for the whole run, whatever becomes of the VMs at their ends, and
//! no end ever waits for another or takes its locks.

mod memory;
mod serial;

use alloc::{sync::Arc, vec::Vec};

use bulkhead_scenario::Size;
pub use memory::Region;
pub use serial::End;

use super::inventory::Inventory;
use super::refusal::{Reason, Refusal, Subject};

/// In the order of the scenario.
pub struct Links {
    pub regions: Vec<Arc<Region>>,
    pub cables: Vec<[Arc<End>; 2]>,
}

impl Links {
    /// Claims and zeroes the shared memory.
    pub fn new(inventory: &'static Inventory, refusals: &mut Vec<Refusal>) -> Self {
        let Inventory { scenario, host, .. } = *inventory;
        let contact = |name: &str| {
            &inventory.contacts
                [scenario.vm_index(name).expect("a valid scenario links its own VMs")]
        };
        let regions = scenario.shared_memory.iter().map(|memory| {
            let size = memory.size.0 as usize;
            let claim = host.claim_ram(size, None);
            match claim {
                Ok(start) => host.zero(start, size),
                Err(free) => refusals.extend(memory.peers.first().map(|peer| Refusal {
                    vm: &peer.vm,
                    subject: Subject::SharedMemory(&memory.name),
                    reason: Reason::NoMemory(memory.size, Size(free as u64)),
                })),
            }
            // After a refusal no VM starts, but the search for further causes goes on.
            let peers = memory.peers.iter().map(|peer| contact(&peer.vm));
            Arc::new(Region::new(claim.unwrap_or_default(), memory.size.0, peers))
        });
        let cables = scenario.serial_links.iter();
        let cables = cables.map(|link| End::pair([0, 1].map(|end| contact(&link.ends[end].vm))));
        Self { regions: regions.collect(), cables: cables.collect() }
    }
}
