//! The DSDT: how to power off, and the devices that a guest cannot find by probing.

use alloc::{format, vec, vec::Vec};
use core::ops::Range;

use acpi_tables::aml::{
    self, AddressSpace, AddressSpaceCacheable, EISAName, IO, Name, Package, ResourceTemplate,
};
use acpi_tables::{Aml, AmlSink};
use bulkhead_devices::{AcpiPm, rtc::registers as rtc};

use super::{encode, pci, processor};
use crate::{Error, Platform, SerialPort};

/// Encoded AML, so that lists of terms of several types can be built piece by piece.
#[derive(Default)]
pub struct Terms(pub Vec<u8>);

impl Terms {
    pub fn add(&mut self, term: impl Aml) -> &mut Self {
        term.to_aml_bytes(&mut self.0);
        self
    }

    pub fn name(&mut self, name: &str, value: impl Aml) -> &mut Self {
        self.add(Name::new(name.into(), &value))
    }

    pub fn device(&mut self, name: &str, contents: &Terms) {
        self.add(aml::Device::new(name.into(), vec![contents]));
    }

    pub fn memory(&mut self, range: &Range<u64>) {
        if !range.is_empty() {
            let uncached = AddressSpaceCacheable::NotCacheable;
            self.add(AddressSpace::new_memory(uncached, true, range.start, range.end - 1, None));
        }
    }
}

impl Aml for Terms {
    fn to_aml_bytes(&self, sink: &mut dyn AmlSink) {
        sink.vec(&self.0);
    }
}

/// A package of `items`, which are named `what` if there are too many.
pub fn package(what: &'static str, items: impl Iterator<Item = Vec<u8>>) -> Result<Terms, Error> {
    let items: Vec<Terms> = items.map(Terms).collect();
    Error::check_count(what, items.len(), u8::MAX.into())?;
    Ok(Terms(encode(&Package::new(items.iter().map(|item| item as _).collect()))))
}

pub fn body(platform: &Platform) -> Result<Vec<u8>, Error> {
    let mut bus = Terms::default();
    for cpu in platform.cpus.iter().filter(|cpu| !cpu.absent) {
        bus.device(&format!("CP{:02X}", cpu.uid), &processor::describe(cpu)?);
    }
    bus.device("RTC_", &isa_device("PNP0B00", 0, rtc::INDEX_PORT, 2, rtc::IRQ));
    for (number, &SerialPort { port, irq }) in (1..=u8::MAX).zip(&platform.serial_ports) {
        bus.device(&format!("UA{number:02X}"), &isa_device("PNP0501", number, port, 8, irq));
    }
    if let Some(root) = &platform.pci {
        pci::add_roots(&mut bus, root)?;
    }
    if let Some(ecam) = platform.ecam() {
        // The PCI firmware specification has this range reserved as a resource of the motherboard.
        let mut resources = Terms::default();
        let size = (ecam.range().end - ecam.base) as u32;
        match u32::try_from(ecam.base) {
            Ok(base) => _ = resources.add(aml::Memory32Fixed::new(true, base, size)),
            Err(_) => resources.memory(&ecam.range()),
        }
        bus.device("ECAM", &plug_and_play("PNP0C02", 0, &resources));
    }
    if let Some(epc) = &platform.epc {
        // Linux goes by CPUID, and Windows loads its SGX driver for this device.
        let mut resources = Terms::default();
        resources.memory(epc);
        bus.device("EPC_", &plug_and_play("INT0E0C", 0, &resources));
    }
    let mut body = Terms::default();
    body.name("_S5_", Package::new(vec![&AcpiPm::SLEEP_TYPE_S5, &aml::ZERO]));
    body.add(aml::Scope::new("\\_SB_".into(), vec![&bus]));
    Ok(body.0)
}

fn isa_device(id: &str, uid: u8, port: u16, ports: u8, irq: u8) -> Terms {
    /// Only this short descriptor lets the MADT's overrides apply.
    const IRQ_WITHOUT_FLAGS: u8 = 0x22;
    let mut resources = Terms::default();
    resources.add(IO::new(port, port, 1, ports));
    match 1_u16.checked_shl(irq.into()).map(u16::to_le_bytes) {
        Some([low, high]) => resources.0.extend([IRQ_WITHOUT_FLAGS, low, high]),
        None => _ = resources.add(aml::Interrupt::new(true, true, false, false, irq.into())),
    }
    plug_and_play(id, uid, &resources)
}

pub fn plug_and_play(id: &str, uid: u8, resources: &Terms) -> Terms {
    let mut device = Terms::default();
    device.name("_HID", EISAName::new(id)).name("_UID", uid);
    device.name("_CRS", ResourceTemplate::new(vec![resources]));
    device
}
