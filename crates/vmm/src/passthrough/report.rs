//! What passthrough tells the user: blocked accesses, and the shell's listings.

use core::fmt::{self, Write};

use bulkhead_devices::Width;
use bulkhead_devices::pci::registers;
use bulkhead_scenario::Bdf;

use super::physical::Role;
use super::routes::Target;
use super::{Fault, Passthrough};

impl Passthrough {
    pub(super) fn report(&self, fault: Fault) {
        let (inventory, Fault { requester, kind, reason }) = (self.inventory, fault);
        let mut functions = inventory.functions.iter();
        let function = functions.find(|f| f.role == Role::Endpoint && f.requester() == requester);
        let vm = function.and_then(|function| function.owner());
        let owner = vm.map_or("no VM", |vm| inventory.name(vm));
        inventory.complain(
            vm,
            format_args!("the IOMMU blocked {kind} by {requester} of {owner} (reason {reason:#x})"),
        );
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
