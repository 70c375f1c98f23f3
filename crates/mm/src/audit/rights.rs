//! Who may reach which of the host's pages.

use core::ops::Range;

use bulkhead_types::HostPhys;

use crate::ledger::{Ledger, Owner};

/// Who walks a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Walker {
    NormalWorld,
    SecureWorld,
    Devices,
}

/// What a VM may reach besides that which the ledger gives it.
#[derive(Clone, Copy, Default)]
pub struct Allowance<'a> {
    /// The VM whose RAM it may have borrowed.
    pub lender: Option<usize>,
    /// For its devices alone.
    pub rmrrs: &'a [Range<HostPhys>],
}

pub struct Rights<'a> {
    pub ledger: &'a Ledger,
    /// `None` for the devices that firmware still uses.
    pub vm: Option<usize>,
    pub walker: Walker,
    pub allowance: Allowance<'a>,
    /// The normal world may load a trusted OS into the secure world's RAM.
    pub secure_ram_is_open: bool,
}

/// Pages that a walker may reach.
#[derive(Default)]
pub struct Grant {
    pub range: Range<HostPhys>,
    pub may_execute: bool,
}

impl Rights<'_> {
    /// The grant that holds `address`, if there is one.
    pub fn grant_at(&self, address: HostPhys) -> Option<Grant> {
        let is_cpu = self.walker != Walker::Devices;
        // A secure world runs its own RAM, and nothing that the normal world can write.
        let may_execute = self.walker == Walker::NormalWorld;
        // Not even a lender's enclave pages may be reached, and none by a device.
        if let Some((range, owner)) = self.ledger.epc_at(address) {
            return (is_cpu && self.vm == Some(owner)).then_some(Grant { range, may_execute });
        }
        let Some(ram) = self.ledger.ram_at(address) else {
            let range = if is_cpu {
                self.ledger.registers_of(self.vm?, address)?
            } else {
                self.allowance.rmrrs.iter().find(|rmrr| rmrr.contains(&address))?.clone()
            };
            return Some(Grant { range, may_execute });
        };
        let (vm, range) = (self.vm?, ram.frames().range());
        match ram.owner() {
            Owner::Vm(owner) if owner == vm || Some(owner) == self.allowance.lender => {
                Some(Grant { range, may_execute })
            }
            Owner::Shared(peers) if is_cpu && peers.contains(vm) => {
                Some(Grant { range, may_execute })
            }
            Owner::SecureWorld(owner) if is_cpu && owner == vm => {
                let is_reachable = self.walker == Walker::SecureWorld || self.secure_ram_is_open;
                is_reachable.then_some(Grant { range, may_execute: true })
            }
            _ => None,
        }
    }
}
