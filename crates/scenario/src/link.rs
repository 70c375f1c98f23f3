//! Links between VMs.

use alloc::{string::String, vec::Vec};

use serde::{Deserialize, Serialize};

use crate::{Bdf, COM_PORTS, Size};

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
