//! Which CPUs share a core or a clock, by their APIC IDs.

use alloc::vec::Vec;

use super::Identity;
use crate::cpu::{Cpu, EAX, EBX, ECX, Feature};

const CACHE_LEAF: u32 = 4;
const TOPOLOGY_LEAF: u32 = 0xb;
const AMD_TOPOLOGY: Feature = Feature::new(0x8000_0001, 0, ECX, 22);
const AMD_CORE_LEAF: u32 = 0x8000_001e;

/// CPUs belong together if their APIC IDs differ only in some low bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Group {
    low_bits: u32,
}

impl Group {
    /// The threads of a core.
    pub fn core(cpu: &impl Cpu) -> Self {
        let has_leaf = cpu.cpuid(0, 0)[EAX] >= TOPOLOGY_LEAF;
        let threads = cpu.cpuid(TOPOLOGY_LEAF, 0);
        if has_leaf && threads[EBX] != 0 {
            Self { low_bits: threads[EAX] & 0x1f }
        } else if AMD_TOPOLOGY.is_in(cpu) {
            Self::of_size((cpu.cpuid(AMD_CORE_LEAF, 0)[EBX] >> 8 & 0xff) + 1)
        } else {
            Self::of_size(1)
        }
    }

    /// The CPUs that run at this one's frequency: its core's threads, or the four E-cores that share
    /// an L2 cache.
    pub fn clock(cpu: &impl Cpu) -> Self {
        let core = Self::core(cpu);
        if Identity::of(cpu).amd_family().is_some() {
            return core;
        }
        let l2 = intel_cache(cpu, 2).map_or(core, |l2| Self::of_size((l2[EAX] >> 14 & 0xfff) + 1));
        Self { low_bits: core.low_bits.max(l2.low_bits) }
    }

    fn of_size(ids: u32) -> Self {
        Self { low_bits: ids.next_power_of_two().ilog2() }
    }

    pub fn has_both(self, apic_id: u32, other: u32) -> bool {
        apic_id >> self.low_bits == other >> self.low_bits
    }

    /// Two VMs that can run at once on different CPUs of one group, each as its index and its CPU.
    /// `vms` has each VM's CPUs, which are indexes of `apic_ids`.
    pub fn first_shared(self, apic_ids: &[u32], vms: &[&[usize]]) -> Option<[(usize, usize); 2]> {
        let mut places = Vec::new();
        for (vm, cpus) in vms.iter().enumerate() {
            places.extend(cpus.iter().filter(|&&cpu| cpu < apic_ids.len()).map(|&cpu| (vm, cpu)));
        }
        places.iter().find_map(|&(vm, cpu)| {
            let is_neighbour = |&&(other_vm, other_cpu): &&(usize, usize)| {
                other_vm > vm
                    && other_cpu != cpu
                    && self.has_both(apic_ids[cpu], apic_ids[other_cpu])
            };
            Some([(vm, cpu), *places.iter().find(is_neighbour)?])
        })
    }
}

/// The subleaf of leaf 4 that describes the cache of this level.
pub(crate) fn intel_cache(cpu: &impl Cpu, level: u32) -> Option<[u32; 4]> {
    const MOST_CACHES: u32 = 8;
    let count = if cpu.cpuid(0, 0)[EAX] >= CACHE_LEAF { MOST_CACHES } else { 0 };
    let caches = (0..count).map(|subleaf| cpu.cpuid(CACHE_LEAF, subleaf));
    caches.take_while(|cache| cache[EAX] & 0x1f != 0).find(|cache| cache[EAX] >> 5 & 7 == level)
}
