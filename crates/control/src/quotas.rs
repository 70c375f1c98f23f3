//! Divides the frames for page tables among the VMs, so that none can use up another's.

use alloc::vec::Vec;

use bulkhead_mm::Memory;
use bulkhead_scenario::Flag;
use bulkhead_types::PAGE_SIZE;

use crate::table::VmTable;

const ENTRIES_IN_LEVEL: usize = 512;
/// For a table's upper levels, for RAM that lies in several ranges, and for a secure world's image.
const SPARE_FOR_TABLE: usize = 32;
/// Wherever the guest moves them, the BARs of a function need at most this many in one table.
const SPARE_FOR_FUNCTION: usize = 16;
/// What a vCPU and its share of a VM take from the same pool. That is a fixed amount.
const FRAMES_FOR_VCPU: usize = 32;

/// Gives each VM what it can need, and shares what is left among those that borrow their memory,
/// since only the Service VM knows how that is scattered. The VMs that start at boot have been built.
pub fn divide_frames(memory: &Memory, vms: &VmTable, has_iommu: bool) {
    let scenario = vms.scenario;
    let need = |(id, vm): (usize, &bulkhead_scenario::Vm)| {
        let has_secure_world = usize::from(vm.has(Flag::SecureWorld));
        let tables = 1 + usize::from(has_iommu) + has_secure_world;
        let (for_ram, functions) = match vms.get(id) {
            // Only a secure world's table is still to be filled.
            Some(built) => (has_secure_world * memory.quota(id).used(), built.pci.function_count()),
            None => {
                let mapped = vm.memory_bytes() + vm.epc_bytes();
                (tables * levels_for(mapped), scenario.pci_functions(vm).len())
            }
        };
        for_ram + tables * SPARE_FOR_TABLE + (1 + has_secure_world) * functions * SPARE_FOR_FUNCTION
    };
    let needs = Vec::from_iter(scenario.vms.iter().enumerate().map(need));
    let vcpus: usize = scenario.vms.iter().map(|vm| vm.cpus.len()).sum();
    let needed = needs.iter().sum::<usize>() + vcpus * FRAMES_FOR_VCPU;
    let available = memory.available_frames();
    if needed > available {
        let missing = (needed - available) * PAGE_SIZE / 1024;
        log::warn!(
            "warning: {missing} KiB of RAM are missing for the page tables that the VMs may need, \
             so one could use up another's; give a VM less memory"
        );
    }
    let borrowers = scenario.vms.iter().filter(|vm| !vm.starts_at_boot()).count();
    let share = available.saturating_sub(needed) / borrowers.max(1);
    for ((id, vm), need) in scenario.vms.iter().enumerate().zip(needs) {
        let quota = memory.quota(id);
        quota.set_limit(quota.used() + need + if vm.starts_at_boot() { 0 } else { share });
    }
}

/// The levels of one table that maps so much in small pages.
fn levels_for(bytes: u64) -> usize {
    let lowest = (bytes as usize).div_ceil(PAGE_SIZE * ENTRIES_IN_LEVEL);
    lowest + lowest.div_ceil(ENTRIES_IN_LEVEL)
}
