//! What the Service VM may know of the hypervisor and the machine.

use alloc::vec::Vec;

use bulkhead_abi::{ApiVersion, HardwareInfo, MAX_VCPUS, PlatformInfo, pad_text};
use bulkhead_hal::Host;
use bulkhead_types::GuestPhys;
use zerocopy::{Immutable, IntoBytes};

use super::call::{Call, Outcome};
use super::lifecycle::bitmap;
use crate::table::VmTable;

/// What [`platform`] says of each post-launched VM.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct VmEntry {
    name: [u8; 16],
    flags: u64,
    cpus: u64,
}

pub fn version(call: &Call) -> Outcome {
    call.copy_to_guest(call.address(0), &ApiVersion::CURRENT)
}

pub fn hardware(call: &Call, host: &dyn Host) -> Outcome {
    let cpu_count = host.apic_ids().len() as u16;
    call.copy_to_guest(call.address(0), &HardwareInfo { cpu_count, ..HardwareInfo::default() })
}

pub fn platform(call: &Call, vms: &VmTable, host: &dyn Host) -> Outcome {
    let address = call.address(0);
    let vm_entries = call.copy_from_guest_for_update::<PlatformInfo>(address)?.vm_entries;
    let entry = |config: &bulkhead_scenario::Vm| VmEntry {
        name: pad_text(&config.name).unwrap_or_default(),
        flags: config.guest_flags().bits(),
        cpus: bitmap(&config.cpus),
    };
    let entries: Vec<_> = vms.post_launched().map(|(_, id)| entry(&vms.scenario.vms[id])).collect();
    if vm_entries != 0 {
        call.copy_to_guest(GuestPhys::new(vm_entries), entries.as_slice())?;
    }
    let ids = host.apic_ids();
    let info = PlatformInfo {
        cpu_count: ids.len() as u16,
        version: PlatformInfo::VERSION,
        l2_shift: cache_shift(host, 2),
        l3_shift: cache_shift(host, 3),
        apic_ids: core::array::from_fn(|cpu| ids.get(cpu).map_or(0, |&id| id as u8)),
        max_vcpus_per_vm: MAX_VCPUS as u16,
        max_vms: entries.len() as u16,
        vm_entry_size: size_of::<VmEntry>() as u32,
        vm_entries,
        ..PlatformInfo::default()
    };
    call.copy_to_guest(address, &info)
}

/// The binary logarithm of how many CPUs share a cache, from Intel's leaf for that or from AMD's.
fn cache_shift(host: &dyn Host, level: u32) -> u32 {
    let exists = |&leaf: &u32| leaf <= host.cpuid(leaf & 0x8000_0000, 0)[0];
    let leaves = [4, 0x8000_001d].into_iter().filter(exists);
    let mut caches = leaves.flat_map(|leaf| (0..8).map(move |index| host.cpuid(leaf, index)[0]));
    let cache = caches.find(|cache| cache & 0x1f != 0 && cache >> 5 & 0b111 == level);
    cache.map_or(0, |cache| ((cache >> 14 & 0xfff) + 1).next_power_of_two().ilog2())
}
