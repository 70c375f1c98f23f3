//! Turns Linux's IRQ numbers into GSIs. The two are the same only on the first IOAPIC.

use bulkhead_platform::acpi::Madt;

use super::probe::Probe;

const MADT: &str = "sys/firmware/acpi/tables/APIC";

pub struct IoApics {
    /// In the MADT's order, by which Linux numbers them.
    first_gsis: Vec<u32>,
}

impl IoApics {
    pub fn of(probe: &mut Probe) -> Self {
        let table = probe.exists(MADT).then(|| probe.require("IOAPICs", MADT)).flatten();
        let madt = table.and_then(|table| Madt::parse(&table, &mut Vec::new()).ok());
        let ioapics = madt.into_iter().flat_map(|madt| madt.ioapics);
        Self { first_gsis: ioapics.map(|ioapic| ioapic.first_gsi).collect() }
    }

    pub fn gsi(&self, probe: &Probe, irq: u32) -> Option<u32> {
        let others = Vec::from_iter(self.first_gsis.iter().copied().filter(|&first| first != 0));
        if others.iter().all(|&first| irq < first) {
            return Some(irq);
        }
        let pin: u32 = probe.number(format!("sys/kernel/irq/{irq}/hwirq"))?;
        let first = match others[..] {
            [only] => only,
            // Only debugfs says which of several it is.
            _ => {
                let text = probe.text(format!("sys/kernel/debug/irq/irqs/{irq}"))?;
                let (_, rest) = text.split_once("IO-APIC-")?;
                let index: usize = rest.lines().next()?.trim().parse().ok()?;
                *self.first_gsis.get(index)?
            }
        };
        first.checked_add(pin)
    }
}
