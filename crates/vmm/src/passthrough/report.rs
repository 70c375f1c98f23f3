//! What passthrough tells the user: blocked accesses, and the shell's listings.

use core::fmt::{self, Write};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bulkhead_devices::Width;
use bulkhead_devices::pci::registers;
use bulkhead_scenario::Bdf;

use super::physical::Role;
use super::routes::Target;
use super::{Fault, FaultKind, Passthrough};

/// Counts something that a guest can repeat without end, and picks the few times to log it.
#[derive(Default)]
pub struct Occasional(AtomicU64);

/// Ends a message with how often it has happened, once that is not every time.
pub struct Tally(u64);

impl Occasional {
    const ALWAYS_LOGGED: u64 = 8;

    pub fn note(&self) -> Option<Tally> {
        let count = self.0.fetch_add(1, Relaxed) + 1;
        (count <= Self::ALWAYS_LOGGED || count.is_power_of_two()).then_some(Tally(count))
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.0 {
            ..=Occasional::ALWAYS_LOGGED => Ok(()),
            count => write!(f, " ({count} such messages so far)"),
        }
    }
}

impl fmt::Display for FaultKind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Read(page) => write!(f, "a DMA read of {page:#x}"),
            Self::Write(page) => write!(f, "a DMA write to {page:#x}"),
            Self::Interrupt => f.write_str("an interrupt"),
        }
    }
}

impl Passthrough {
    pub(super) fn report(&self, fault: Fault) {
        let Fault { requester, kind, reason } = fault;
        let mut functions = self.inventory.functions.iter();
        let function = functions.find(|f| f.role == Role::Endpoint && f.requester() == requester);
        let owner = function.and_then(|function| function.owner());
        let owner = owner.map_or("no VM", |vm| self.inventory.name(vm));
        if let Some(count) = function.map_or(&self.stray_faults, |f| &f.faults).note() {
            log::warn!(
                "the IOMMU blocked {kind} by {requester} of {owner} (reason {reason:#x}){count}"
            );
        }
    }

    /// Lists the board's PCI functions, and then each VM's.
    pub fn describe_devices(&self, out: &mut dyn Write) -> fmt::Result {
        match &self.inventory.iommu {
            Ok(_) => writeln!(out, "IOMMU: on")?,
            Err(why) => writeln!(out, "IOMMU: off ({why})")?,
        }
        writeln!(out, "DEVICE   ID         CLASS   OWNER")?;
        for function in &self.inventory.functions {
            let owner = match (function.role, function.owner()) {
                (Role::Chipset, _) => "(chipset)",
                (Role::Reserved(what), _) => what,
                (Role::Endpoint, vm) => vm.map_or("(nobody)", |vm| self.inventory.name(vm)),
            };
            let id = function.read(registers::VENDOR, Width::Dword);
            let (address, vendor, device) = (function.address, id & 0xffff, id >> 16);
            let class = function.class;
            writeln!(out, "{address}  {vendor:04x}:{device:04x}  {class:06x}  {owner}")?;
        }
        writeln!(out, "VM               SLOT     KIND")?;
        for attachment in &self.attachments {
            let name = &attachment.config().name;
            for (slot, function) in attachment.bus.functions() {
                writeln!(out, "{name:15}  {}  {}", Bdf(slot), function.kind())?;
            }
        }
        Ok(())
    }

    /// Lists each physical interrupt that leads to a VM.
    pub fn describe_interrupts(&self, out: &mut dyn Write) -> fmt::Result {
        for attachment in &self.attachments {
            for (source, route) in attachment.routes.list() {
                write!(out, "{}: {source}", attachment.config().name)?;
                if let Some(aim) = route.aim {
                    write!(out, " -> CPU {} vector {:#x}", aim.cpu, aim.vector)?;
                }
                match route.target {
                    None => write!(out, " (masked)"),
                    Some(_) if route.aim.is_some_and(|aim| aim.direct) => write!(out, " (direct)"),
                    Some(Target::Pin(pin)) => write!(out, " -> pin {pin}"),
                    Some(Target::Message(msi)) => write!(out, " -> vector {:#x}", msi.vector()),
                }?;
                writeln!(out, ", {} taken by the hypervisor", route.count)?;
            }
        }
        Ok(())
    }
}
