//! Links between VMs. They last for the whole run, whatever becomes of the VMs at their ends, and
//! no end ever waits for another or takes its locks.

mod memory;
mod serial;

use alloc::{format, string::String, sync::Arc, vec::Vec};

use bulkhead_mm::{Memory, Owner};
use bulkhead_passthrough::VmHandle;
use bulkhead_scenario::{Scenario, Size};
use bulkhead_types::task::block_on;
pub use memory::Region;
pub use serial::End;

/// In the order of the scenario.
pub struct Links {
    /// A region is missing only if the board has too little RAM, and then no VM starts.
    pub regions: Vec<Option<Arc<Region>>>,
    pub cables: Vec<[Arc<End>; 2]>,
}

impl Links {
    /// Claims and scrubs the shared memory. Adds each region that does not fit to `problems`.
    pub fn new(
        scenario: &Scenario,
        memory: &'static Memory,
        handle: impl Fn(usize) -> &'static VmHandle,
        problems: &mut Vec<String>,
    ) -> Self {
        let index =
            |name: &str| scenario.vm_index(name).expect("a valid scenario links its own VMs");
        let regions = scenario.shared_memory.iter().map(|region| {
            let peers = region.peers.iter().map(|peer| index(&peer.vm));
            let owner = Owner::Shared(peers.clone().collect());
            let Some(ram) = memory.claim(owner, region.size.0 as usize, None) else {
                let (name, size, free) =
                    (&region.name, region.size, Size(memory.largest_free() as u64));
                problems.extend(region.peers.first().map(|first| {
                    format!(
                        "{} cannot have the shared memory \"{name}\": it needs {size}, \
                         but the largest free range of RAM has {free}",
                        first.vm
                    )
                }));
                return None;
            };
            block_on(ram.scrub());
            Some(Arc::new(Region::new(ram, peers.map(&handle))))
        });
        let cables = scenario.serial_links.iter();
        let cables =
            cables.map(|link| End::pair([0, 1].map(|end| handle(index(&link.ends[end].vm)))));
        Self { regions: regions.collect(), cables: cables.collect() }
    }
}
