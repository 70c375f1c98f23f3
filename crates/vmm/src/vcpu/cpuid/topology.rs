//! The leaves that describe cores, caches and TLBs. A VM is one package with a core for each vCPU.

use bulkhead_types::task::yield_now;

use super::feature::{self, EAX, EBX, ECX, EDX};
use super::{
    AMD_CACHES, AMD_TOPOLOGY, CACHES, CpuidTable, FEATURES, SIZES, TLBS, TOPOLOGY, Values,
};
use crate::vm::Vm;

/// More caches or TLBs than any CPU lists.
const MAX_SUBLEAVES: u32 = 16;
/// What a cache or a TLB is. The bits above these count the CPUs that share it.
const DESCRIPTION: u32 = 0x3fff;
const CACHE_TYPE: u32 = 0x1f;

impl CpuidTable {
    pub(super) async fn add_topology(&mut self, vm: &Vm, host: impl Fn(u32, u32) -> Values) {
        let (count, id) = (vm.vcpus.len() as u32, self.apic_id);
        let id_limit =
            vm.vcpus.iter().map(|vcpu| vcpu.apic_id + 1).max().unwrap_or(1).next_power_of_two();
        let core_bits = id_limit.ilog2();
        self.leaf(FEATURES, 0)[EBX] |= id << 24 | id_limit.min(128) << 16;
        if id_limit > 1 {
            self.show(feature::HTT, u32::MAX);
            // Without this bit, what leaf 1 counts on AMD are the threads of one core.
            self.show(feature::CMP_LEGACY, if self.is_amd() { u32::MAX } else { 0 });
        }
        // The levels are the thread and the core.
        *self.leaf(TOPOLOGY, 0) = [0, 1, 1 << 8, id];
        *self.leaf(TOPOLOGY, 1) = [core_bits, count, 2 << 8 | 1, id];
        self.leaf(SIZES, 0)[ECX] = core_bits << 12 | (count - 1);
        yield_now().await;
        if !self.is_amd() {
            // Only Intel's leaf also counts the package's cores.
            self.add_caches(CACHES, id_limit, (id_limit.min(64) - 1) << 26, &host).await;
            self.add_tlbs(&host).await;
        } else if self.has(feature::TOPOLOGY_EXTENSIONS) {
            // From Zen 2 on, leaf 0x8000_0006 refers to this one for the ways of the L3.
            self.add_caches(AMD_CACHES, id_limit, 0, &host).await;
            *self.leaf(AMD_TOPOLOGY, 0) = [id, id & 0xff, 0, 0];
        }
    }

    async fn add_caches(
        &mut self,
        leaf: u32,
        id_limit: u32,
        cores: u32,
        host: impl Fn(u32, u32) -> Values,
    ) {
        let caches = (0..MAX_SUBLEAVES).map(|index| (index, host(leaf, index)));
        for (index, mut cache) in caches.take_while(|(_, cache)| cache[EAX] & CACHE_TYPE != 0) {
            // The last level is common to all cores.
            let sharers = if cache[EAX] >> 5 & 0b111 >= 3 { id_limit.min(4096) } else { 1 };
            cache[EAX] = cache[EAX] & DESCRIPTION | (sharers - 1) << 14 | cores;
            *self.leaf(leaf, index) = cache;
            yield_now().await;
        }
    }

    /// From Ice Lake on, leaf 2 describes no TLB, and refers to this leaf.
    async fn add_tlbs(&mut self, host: impl Fn(u32, u32) -> Values) {
        let first = host(TLBS, 0);
        if first == [0; 4] {
            return;
        }
        let last = first[EAX].min(MAX_SUBLEAVES - 1);
        for index in 0..=last {
            *self.leaf(TLBS, index) = host(TLBS, index);
            self.leaf(TLBS, index)[EDX] &= DESCRIPTION;
            yield_now().await;
        }
        self.leaf(TLBS, 0)[EAX] = last;
        self.leaf(0, 0)[EAX] = TLBS;
    }
}
