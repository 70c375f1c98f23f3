//! Checks that no CPU and no device can reach what its VM has no right to.

mod report;

use bulkhead_hal::DmaContext;
use bulkhead_mm::{Allowance, DmaTable, Walker};
use bulkhead_scenario::{Bdf, VmKind};
use bulkhead_types::VmSet;
use bulkhead_types::task::{wait_until, yield_now};
use bulkhead_vmm::vm::State;
pub use report::AuditReport;

use crate::system::Vmm;

pub async fn audit(vmm: &'static Vmm) -> AuditReport {
    let report = check_everything(vmm).await;
    let Some(service) = vmm.vms.service().filter(|_| !report.has_passed()) else { return report };
    // A device that changes hands has its new owner a few pieces before it has left the old one's
    // tables. That happens under this lock, which an audit that finds nothing keeps from nobody.
    let _no_handover = vmm.management.lock_of(service).lock().await;
    // The exception is the end of the Service VM, which takes its borrowers apart. It cannot
    // create new ones meanwhile, so this loop ends.
    loop {
        wait_until(|| !matches!(service.state(), State::Draining(_))).await;
        let count = vmm.vms.iter().count();
        let report = check_everything(vmm).await;
        if vmm.vms.iter().count() == count {
            return report;
        }
    }
}

async fn check_everything(vmm: &'static Vmm) -> AuditReport {
    let mut report = AuditReport::new(vmm.vms);
    let rmrrs = vmm.pci.passthrough.rmrrs().await;
    let service = vmm.vms.service().map(|vm| vm.config.id);
    for id in 0..vmm.scenario.vms.len() {
        yield_now().await;
        // Holding the whole VM would leave it to the audit to drop one that is destroyed meanwhile.
        let Some(space) = vmm.vms.get(id).map(|vm| vm.memory.clone()) else { continue };
        let allowance = Allowance {
            lender: service.filter(|_| !vmm.scenario.vms[id].starts_at_boot()),
            rmrrs: if service == Some(id) { &rmrrs } else { &[] },
        };
        for walker in [Walker::NormalWorld, Walker::SecureWorld, Walker::Devices] {
            let note = |violation| report.bad_entry(Some(id), walker, violation);
            let tally = space.audit(walker, allowance, note).await;
            report.count(tally);
        }
    }
    let note = |violation| report.bad_entry(None, Walker::Devices, violation);
    let tally = vmm.memory.audit_firmware(&rmrrs, note).await;
    report.count(tally);

    for contexts in vmm.pci.passthrough.iommu().into_iter().flat_map(|iommu| iommu.contexts()) {
        yield_now().await;
        for context in contexts {
            check_context(vmm, context, &mut report);
            yield_now().await;
        }
    }
    report
}

/// A context entry must lead to a table that has been walked, and to its owner's.
fn check_context(vmm: &Vmm, context: DmaContext, report: &mut AuditReport) {
    report.contexts += 1;
    let (requester, domain, root, levels) = match context {
        DmaContext::Translated { requester, domain, root, levels } => {
            (Bdf(requester), domain, root, levels)
        }
        DmaContext::Untranslated { requester } => {
            return report.add(format_args!("the DMA of {} is not translated", Bdf(requester)));
        }
        DmaContext::Unknown => {
            return report.add(format_args!("an IOMMU does not use the hypervisor's tables"));
        }
    };
    let is_it = |table: DmaTable| {
        (table.domain, table.root, table.format.levels()) == (domain, root, levels)
    };
    let owners = vmm.pci.passthrough.owners_of(requester);
    let sole_owner = owners.iter().next().filter(|&vm| owners == VmSet::only(vm));
    let own_table = sole_owner.and_then(|vm| vmm.vms.get(vm)?.memory.dma_table());
    // Firmware's table has the RMRRs, which no VM but the Service VM may be given.
    let is_service = |vm: usize| vmm.scenario.vms[vm].kind == VmKind::Service;
    let firmware_table = vmm.memory.firmware_table().filter(|_| owners.iter().all(is_service));
    if ![own_table, firmware_table].into_iter().flatten().any(is_it) {
        let owner = sole_owner.map_or("no single VM", |vm| &vmm.scenario.vms[vm].name);
        report.add(format_args!(
            "{requester} belongs to {owner}, but has another's DMA table or domain ({domain})"
        ));
    }
}
