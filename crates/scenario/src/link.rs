//! Links between VMs, and the layout of the PCI bus on which a VM finds them.

use alloc::{string::String, vec::Vec};

use serde::{Deserialize, Serialize};

use crate::{Bdf, COM_PORTS, Scenario, Size, Vm};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct SharedMemory {
    /// Names the region to the device model: 1 to 27 letters, digits, `_` or `-`.
    pub name: String,
    /// A power of two from 4K to 512M.
    pub size: Size,
    /// The VMs that see it. A peer's place in this list is its doorbell ID.
    pub peers: Vec<Peer>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Peer {
    /// The VM's name.
    pub vm: String,
    /// The device's PCI address in that VM. A free one is chosen when absent.
    pub slot: Option<Bdf>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct SerialLink {
    /// The cable's two ends.
    pub ends: Vec<LinkEnd>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct LinkEnd {
    /// The VM's name.
    pub vm: String,
    /// The UART's first I/O port, such as 0x2f8 for COM2. Without one, it is a PCI device.
    pub port: Option<u16>,
    /// The interrupt line for `port`, if not the usual one.
    pub irq: Option<u8>,
    /// The PCI device's address in that VM. A free one is chosen when absent.
    pub slot: Option<Bdf>,
}

impl LinkEnd {
    /// The port and interrupt line of an end that is not on PCI.
    pub fn legacy(&self) -> Option<(u16, u8)> {
        let port = self.port?;
        let (_, usual) = COM_PORTS.into_iter().find(|com| com.0 == port).unwrap_or(COM_PORTS[1]);
        Some((port, self.irq.unwrap_or(usual)))
    }
}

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
