//! Rules for the `[emulator]` table.

use bulkhead_scenario::{EmulatedKind, IommuKind, MAX_CPUS, Report, Scenario, placed};

/// The slots of QEMU's unit, and of the requester ID that it gives the IOAPIC.
const AMD_VI_ITSELF: u8 = 0x01;
const AMD_VI_IOAPIC: u8 = 0x14;

pub fn check(scenario: &Scenario, report: &mut Report) {
    let emulator = &scenario.emulator;
    if let Some(cpus) = emulator.cpus.filter(|cpus| !(1..=MAX_CPUS).contains(cpus)) {
        report
            .error("emulator.cpus", format!("the emulator cannot have {cpus} CPUs"))
            .help(format!("choose 1 to {MAX_CPUS}, or remove `cpus`"));
    }
    if emulator.iommu_kind.is_some() && !emulator.iommu {
        report
            .error("emulator.iommu_kind", "the emulated board has no IOMMU")
            .help("set iommu = true");
    }
    for (index, (at, device)) in placed("emulator.device", &emulator.devices).enumerate() {
        let address = device.address;
        let is_free_slot = address.bus() == 0 && (0x01..0x1f).contains(&address.device());
        if !is_free_slot || emulator.devices[..index].iter().any(|other| other.address == address) {
            report
                .error(
                    format!("{at}.address"),
                    format!("the emulated board has no free slot at {address}"),
                )
                .help("give each device its own address from 00:01.0 to 00:1e.0");
        }
        let is_amds = [AMD_VI_ITSELF, AMD_VI_IOAPIC].contains(&address.device());
        if is_amds && emulator.iommu_kind == Some(IommuKind::AmdVi) {
            report
                .error(
                    format!("{at}.address"),
                    format!("the emulated AMD-Vi needs the slot of {address}"),
                )
                .help("use a slot other than 00:01 and 00:14");
        }
        let is_disk = matches!(device.kind, EmulatedKind::Nvme | EmulatedKind::VirtioBlk);
        let given = usize::from(device.file.is_some()) + usize::from(device.size.is_some());
        if given > usize::from(is_disk) {
            report
                .error(at, "only a disk takes `file` or `size`, and only one of them")
                .help("remove the other");
        }
    }
}
