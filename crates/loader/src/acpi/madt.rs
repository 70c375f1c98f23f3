//! The MADT: CPUs and interrupt controllers, by section 5.2.12 of the ACPI specification.

use alloc::vec::Vec;

use acpi_tables::{Aml, AmlSink, madt};
use bulkhead_devices::{AcpiPm, IoApic, Msi, TIMER_LINE};
use zerocopy::IntoBytes;

use crate::Cpu;

const LOCAL_APIC_ADDRESS: u32 = Msi::ADDRESS_BASE as u32;
const HAS_PICS: u32 = 1 << 0;

const LOCAL_APIC: u8 = 0;
const SOURCE_OVERRIDE: u8 = 2;
const LOCAL_APIC_NMI: u8 = 4;
const LOCAL_X2APIC: u8 = 9;

const ISA_BUS: u8 = 0;
const TIMER_IRQ: u8 = 0;
const AS_THE_BUS: u16 = 0;
const LEVEL_ACTIVE_HIGH: u16 = 0b1101;
const ALL_CPUS: u8 = 0xff;
const LINT1: u8 = 1;

pub fn body(cpus: &[Cpu]) -> Vec<u8> {
    let mut body: Vec<u8> = [LOCAL_APIC_ADDRESS, HAS_PICS].as_bytes().into();
    madt::IoApic::new(0, IoApic::BASE as u32, 0).to_aml_bytes(&mut body);
    let mut entry = |kind: u8, fields: &[&[u8]]| {
        let fields = fields.concat();
        body.vec(&[kind, 2 + fields.len() as u8]);
        body.vec(&fields);
    };
    for cpu in cpus {
        let enabled = u32::from(!cpu.absent);
        match u8::try_from(cpu.apic_id) {
            Ok(id) if id != ALL_CPUS => entry(LOCAL_APIC, &[&[cpu.uid, id], enabled.as_bytes()]),
            _ => entry(LOCAL_X2APIC, &[&[0; 2], [cpu.apic_id, enabled, cpu.uid.into()].as_bytes()]),
        }
    }
    let sci = AcpiPm::SCI_LINE;
    for (irq, gsi, mode) in [(TIMER_IRQ, TIMER_LINE, AS_THE_BUS), (sci, sci, LEVEL_ACTIVE_HIGH)] {
        entry(SOURCE_OVERRIDE, &[&[ISA_BUS, irq], u32::from(gsi).as_bytes(), mode.as_bytes()]);
    }
    entry(LOCAL_APIC_NMI, &[&[ALL_CPUS], AS_THE_BUS.as_bytes(), &[LINT1]]);
    body
}
