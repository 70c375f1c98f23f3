//! The layout of a VM's PCI bus.

use alloc::vec::Vec;

use crate::{Bdf, Scenario, Vm};

/// What sits in a slot of a VM's PCI bus, by its indexes in the scenario.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PciFunction {
    Passthrough(usize),
    Virtio(usize),
    SharedMemory { region: usize, peer: usize },
    SerialLink { link: usize, end: usize },
}

impl Scenario {
    /// The PCI functions of `vm`, each at the slot that it names or else at a free one.
    ///
    /// Those for which no slot is left are missing, which a valid scenario rules out.
    pub fn pci_functions(&self, vm: &Vm) -> Vec<(Bdf, PciFunction)> {
        let wanted = self.wanted_slots(vm);
        // Device numbers from 9 come first because few real boards use them, and the Service VM
        // sees these functions among the real ones.
        let slots = (0x09..=0x1e).chain(0x03..=0x08).map(|device| Bdf::new(0, device, 0));
        let mut free = slots.filter(|&slot| wanted.iter().all(|(named, _)| *named != Some(slot)));
        let place = |&(named, function): &(Option<Bdf>, _)| {
            Some((named.or_else(|| free.next())?, function))
        };
        wanted.iter().filter_map(place).collect()
    }

    pub(crate) fn wanted_slots(&self, vm: &Vm) -> Vec<(Option<Bdf>, PciFunction)> {
        let mut wanted = Vec::new();
        for (index, device) in vm.passthrough.pci.iter().enumerate() {
            wanted.push((device.slot, PciFunction::Passthrough(index)));
        }
        for (index, device) in vm.virtio.iter().enumerate() {
            wanted.push((device.slot, PciFunction::Virtio(index)));
        }
        for (region, memory) in self.shared_memory.iter().enumerate() {
            for (peer, at) in memory.peers.iter().enumerate().filter(|(_, at)| at.vm == vm.name) {
                wanted.push((at.slot, PciFunction::SharedMemory { region, peer }));
            }
        }
        for (link, cable) in self.serial_links.iter().enumerate() {
            for (end, at) in cable.ends.iter().enumerate() {
                if at.vm == vm.name && at.port.is_none() {
                    wanted.push((at.slot, PciFunction::SerialLink { link, end }));
                }
            }
        }
        wanted
    }
}
