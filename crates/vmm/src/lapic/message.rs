//! Interrupt messages, and which local APICs they address.

use bulkhead_types::{Msi, apic::*};

use super::Mode;

const BROADCAST: u32 = u32::MAX;
const LOGICAL: u32 = 1 << 11;
const ASSERT: u32 = 1 << 14;
const LEVEL_TRIGGERED: u32 = 1 << 15;
const FLAT_MODEL: u32 = 0xf << 28;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    Fixed,
    /// To just one of the APICs that are addressed.
    LowestPriority,
    Nmi,
    Init,
    Sipi,
    /// Ask the PIC for the vector.
    ExtInt,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    Physical(u32),
    Logical(u32),
    /// The vCPU with this index.
    Only(usize),
    AllBut(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message {
    pub delivery: Delivery,
    pub vector: u8,
    pub level_triggered: bool,
    pub destination: Destination,
}

impl Delivery {
    /// Guests have no system management mode, so an SMI goes nowhere, like the reserved code.
    fn decode(bits: u8) -> Option<Self> {
        Some(match bits & 0b111 {
            0 => Self::Fixed,
            1 => Self::LowestPriority,
            4 => Self::Nmi,
            5 => Self::Init,
            6 => Self::Sipi,
            7 => Self::ExtInt,
            _ => return None,
        })
    }
}

impl Message {
    pub fn fixed(vector: u8, vcpu: usize) -> Self {
        let destination = Destination::Only(vcpu);
        Self { delivery: Delivery::Fixed, vector, level_triggered: false, destination }
    }

    pub fn from_msi(msi: Msi) -> Option<Self> {
        let delivery =
            Delivery::decode(msi.delivery_mode()).filter(|&mode| mode != Delivery::Sipi)?;
        (msi.address >> 20 == Msi::ADDRESS_BASE >> 20).then_some(Self {
            delivery,
            vector: msi.vector(),
            level_triggered: msi.is_level_triggered(),
            destination: Destination::addressed(widen(msi.destination()), msi.is_logical()),
        })
    }

    /// The IPI that vCPU `sender` asks for in its ICR.
    pub(super) fn from_icr(icr: u32, target: u32, sender: usize) -> Option<Self> {
        let delivery = Delivery::decode((icr >> 8) as u8)?;
        let deasserts_init =
            delivery == Delivery::Init && icr & (ASSERT | LEVEL_TRIGGERED) == LEVEL_TRIGGERED;
        let shorthand = icr >> 18 & 0b11;
        let destination = match shorthand {
            0 => Destination::addressed(target, icr & LOGICAL != 0),
            1 => Destination::Only(sender),
            2 => Destination::Physical(BROADCAST),
            _ => Destination::AllBut(sender),
        };
        let message = Self { delivery, vector: icr as u8, level_triggered: false, destination };
        (!deasserts_init && delivery != Delivery::ExtInt).then_some(message)
    }

    pub fn has_vector(self) -> bool {
        matches!(self.delivery, Delivery::Fixed | Delivery::LowestPriority)
    }
}

/// The ID in an xAPIC's ID register, which a guest may have changed.
fn xapic_id(register: u32) -> u32 {
    // Low bits mean that it is becoming an x2APIC, whose ID fills the register.
    if register << 8 == 0 { register >> 24 } else { register }
}

/// The LDR in x2APIC mode: a cluster, and one bit within it.
pub(super) fn logical_x2apic_id(id: u32) -> u32 {
    (id >> 4) << 16 | 1 << (id & 0xf)
}

/// An 8-bit destination as a 32-bit one.
pub(super) fn widen(destination: u8) -> u32 {
    if destination == u8::MAX { BROADCAST } else { destination.into() }
}

impl Destination {
    fn addressed(target: u32, logical: bool) -> Self {
        if logical { Self::Logical(target) } else { Self::Physical(target) }
    }

    /// Whether this addresses vCPU `index`, whose APIC has this initial ID, this mode and these
    /// registers.
    ///
    /// The vCPU's own CPU may be rewriting the page, for an INIT or a change of mode. So an
    /// x2APIC's IDs, which a guest cannot change, are not read from there.
    pub fn includes(self, index: usize, id: u32, mode: Mode, page: &ApicPage) -> bool {
        let logical = if mode == Mode::X2Apic { logical_x2apic_id(id) } else { page.get(LDR) };
        let is_flat = page.get(DFR) & FLAT_MODEL == FLAT_MODEL;
        match (self, mode) {
            (_, Mode::Disabled) => false,
            (Self::Only(vcpu), _) => vcpu == index,
            (Self::AllBut(vcpu), _) => vcpu != index,
            (Self::Physical(BROADCAST) | Self::Logical(BROADCAST), _) => true,
            (Self::Physical(target), Mode::XApic) => target == xapic_id(page.get(ID)),
            (Self::Physical(target), Mode::X2Apic) => target == id,
            (Self::Logical(target), Mode::X2Apic) => {
                target >> 16 == logical >> 16 && target & logical & 0xffff != 0
            }
            (Self::Logical(target), Mode::XApic) if is_flat => target & logical >> 24 != 0,
            (Self::Logical(target), Mode::XApic) => {
                target >> 4 == logical >> 28 && target & logical >> 24 & 0xf != 0
            }
        }
    }
}
