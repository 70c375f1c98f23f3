//! What CPUID tells a guest.
//!
//! Every leaf is worked out when the vCPU is made.

pub mod feature;
mod sgx;
mod topology;

use alloc::collections::BTreeMap;

use bulkhead_abi::{CPUID_SIGNATURE, GuestFlags};
use bulkhead_types::cpu_state::{CpuState, Register, gpr};
use bulkhead_types::{msr::AMD_DE_CFG, task::yield_now};
pub use feature::Feature;
use feature::{EAX, EBX, ECX, EDX};
use x86_64::registers::control::Cr4Flags;

use super::pvclock;
use crate::{lapic::timer::TICKS_PER_COUNT, vm::Vm};

const FEATURES: u32 = 1;
const CACHES: u32 = 4;
const MORE_FEATURES: u32 = 7;
const TOPOLOGY: u32 = 0xb;
const XSAVE: u32 = 0xd;
const SGX: u32 = 0x12;
const TSC_RATIO: u32 = 0x15;
const FREQUENCIES: u32 = 0x16;
const TLBS: u32 = 0x18;
const HYPERVISOR: u32 = 0x4000_0000;
const HYPERVISOR_TIMING: u32 = 0x4000_0010;
const EXTENDED: u32 = 0x8000_0000;
const EXTENDED_FEATURES: u32 = 0x8000_0001;
const SIZES: u32 = 0x8000_0008;
const AMD_CACHES: u32 = 0x8000_001d;
const AMD_TOPOLOGY: u32 = 0x8000_001e;
const AMD_MORE_FEATURES: u32 = 0x8000_0021;

const HAS_SUBLEAVES: [u32; 7] = [CACHES, MORE_FEATURES, TOPOLOGY, XSAVE, SGX, TLBS, AMD_CACHES];
/// Leaves that only describe the CPU: its vendor, name, caches and TLBs.
const COPIED: [u32; 8] =
    [0, 2, EXTENDED, 0x8000_0002, 0x8000_0003, 0x8000_0004, 0x8000_0005, 0x8000_0006];
/// AMD's TLBs for 1 GiB pages, and the width of its vector units.
const COPIED_FROM_AMD: [u32; 2] = [0x8000_0019, 0x8000_001a];
/// The bit of DE_CFG that makes LFENCE serialize.
pub const LFENCE_SERIALIZES: u64 = 1 << 1;
/// The legacy area and the header.
const XSAVE_BASE_SIZE: u32 = 576;
const ADDRESS_BITS: u32 = 48;
const SLOTS: usize = 128;

type Values = [u32; 4];

pub struct CpuidTable {
    /// The leaves that depend on neither ECX nor the vCPU's state, each where [`slot`] says.
    constants: [(u32, Values); SLOTS],
    leaves: BTreeMap<(u32, u32), Values>,
    apic_id: u32,
}

/// Keeps the first 32 basic, hypervisor and extended leaves apart.
#[inline(always)]
fn slot(leaf: u32) -> usize {
    (leaf | leaf >> 25) as usize % SLOTS
}

impl CpuidTable {
    pub async fn new(vm: &Vm, apic_id: u32) -> Self {
        let mut table = Self { constants: [(0, [0; 4]); SLOTS], leaves: BTreeMap::new(), apic_id };
        // Intel CPUs return the highest basic leaf for an out-of-range leaf, so return zeros instead.
        let host = |leaf: u32, subleaf| {
            let last = vm.env.host.cpuid(leaf & EXTENDED, 0)[EAX];
            if leaf <= last { vm.env.host.cpuid(leaf, subleaf) } else { [0; 4] }
        };
        for leaf in COPIED {
            *table.leaf(leaf, 0) = host(leaf, 0);
        }
        table.leaf(0, 0)[EAX] = FREQUENCIES;
        table.leaf(EXTENDED, 0)[EAX] = SIZES;
        yield_now().await;
        table.add_features(vm, host).await;
        yield_now().await;
        if table.is_amd() {
            table.add_amd_features(vm, host);
            yield_now().await;
        }
        table.add_xsave(host);
        yield_now().await;
        if let Some(epc) = &vm.config.settings.epc {
            table.add_sgx(epc, host);
            yield_now().await;
        }
        table.add_topology(vm, host).await;
        table.add_clocks_and_hypervisor(vm);
        yield_now().await;

        // Where two leaves want one slot, the lower gets it. Leaf 0 marks the slots that are unused.
        for (&(leaf, _), &values) in table.leaves.iter().rev() {
            if leaf != FEATURES && !HAS_SUBLEAVES.contains(&leaf) {
                table.constants[slot(leaf)] = (leaf, values);
            }
        }
        table
    }

    fn leaf(&mut self, leaf: u32, subleaf: u32) -> &mut Values {
        self.leaves.entry((leaf, subleaf)).or_default()
    }

    fn get(&self, leaf: u32, subleaf: u32) -> Values {
        self.leaves.get(&(leaf, subleaf)).copied().unwrap_or_default()
    }

    fn show(&mut self, feature: Feature, bits: u32) {
        self.leaf(feature.leaf, feature.subleaf)[feature.register] |= feature.mask() & bits;
    }

    async fn add_features(&mut self, vm: &Vm, host: impl Fn(u32, u32) -> Values) {
        let capabilities = vm.env.capabilities;
        let supported = feature::PASSED.iter().filter(|(needs, _)| capabilities.contains(*needs));
        for &feature in supported.flat_map(|(_, features)| *features) {
            self.show(feature, host(feature.leaf, feature.subleaf)[feature.register]);
            yield_now().await;
        }
        feature::EMULATED.iter().for_each(|&feature| self.show(feature, u32::MAX));
        // The emulated APIC always has this mode. AMD's real ones lack it up to Zen 4.
        let has_real_apic = vm.config.flags.contains(GuestFlags::LAPIC_PASSTHROUGH);
        let timer_modes = if has_real_apic { host(FEATURES, 0)[ECX] } else { u32::MAX };
        self.show(feature::TSC_DEADLINE, timer_modes);
        if !vm.config.flags.contains(GuestFlags::HIDE_MTRR) {
            self.show(feature::MTRR, u32::MAX);
        }
        if self.get(MORE_FEATURES, 2) != [0; 4] {
            self.leaf(MORE_FEATURES, 0)[EAX] = 2;
        }
        for leaf in [FEATURES, EXTENDED_FEATURES] {
            self.leaf(leaf, 0)[EAX] = host(leaf, 0)[EAX];
        }
        // The size of a cache line.
        self.leaf(FEATURES, 0)[EBX] = host(FEATURES, 0)[EBX] & 0xff00;
        let physical_bits = (host(SIZES, 0)[EAX] & 0xff).clamp(36, ADDRESS_BITS);
        self.leaf(SIZES, 0)[EAX] = ADDRESS_BITS << 8 | physical_bits;
    }

    fn add_amd_features(&mut self, vm: &Vm, host: impl Fn(u32, u32) -> Values) {
        const ZEN_1_AND_2: u32 = 0x17;
        self.leaf(EXTENDED, 0)[EAX] = AMD_MORE_FEATURES;
        for leaf in COPIED_FROM_AMD {
            *self.leaf(leaf, 0) = host(leaf, 0);
        }
        let repeated = self.get(FEATURES, 0)[EDX] & feature::REPEATED_BY_AMD;
        self.leaf(EXTENDED_FEATURES, 0)[EDX] |= repeated;
        // On bare metal a kernel finds these two out for itself. As a guest it goes by CPUID.
        if vm.env.host.read_msr(AMD_DE_CFG).is_some_and(|bits| bits & LFENCE_SERIALIZES != 0) {
            self.show(feature::LFENCE_ALWAYS_SERIALIZING, u32::MAX);
        }
        if self.family() == ZEN_1_AND_2 && self.has(feature::AMD_IBPB) {
            self.show(feature::IBPB_BRTYPE, u32::MAX);
        }
    }

    fn add_xsave(&mut self, host: impl Fn(u32, u32) -> Values) {
        if self.has(feature::XSAVE) {
            let components = host(XSAVE, 0)[EAX] & feature::XSAVE_COMPONENTS;
            for component in (2..32).filter(|component| components >> component & 1 != 0) {
                *self.leaf(XSAVE, component) = host(XSAVE, component);
            }
            *self.leaf(XSAVE, 0) = [components, 0, self.xsave_sizes(components.into()).0, 0];
        }
    }

    /// The sizes of an XSAVE area with these components: in the standard form, and compacted.
    fn xsave_sizes(&self, components: u64) -> (u32, u32) {
        let (mut standard, mut compacted) = (XSAVE_BASE_SIZE, XSAVE_BASE_SIZE);
        for (&(_, component), &[size, offset, ..]) in self.leaves.range((XSAVE, 2)..(XSAVE, 32)) {
            if components >> component & 1 != 0 {
                (standard, compacted) = (standard.max(offset + size), compacted + size);
            }
        }
        (standard, compacted)
    }

    fn add_clocks_and_hypervisor(&mut self, vm: &Vm) {
        let hertz = vm.env.host.ticks_per_second();
        let megahertz = (hertz / 1_000_000) as u32;
        // A guest takes the crystal for the APIC timer's clock, which is wrong for a real APIC.
        if !vm.config.flags.contains(GuestFlags::LAPIC_PASSTHROUGH) {
            *self.leaf(TSC_RATIO, 0) =
                [1, TICKS_PER_COUNT as u32, (hertz / TICKS_PER_COUNT) as u32, 0];
        }
        *self.leaf(FREQUENCIES, 0) = [megahertz, megahertz, 100, 0];
        *self.leaf(HYPERVISOR, 0) =
            [HYPERVISOR_TIMING, CPUID_SIGNATURE, CPUID_SIGNATURE, CPUID_SIGNATURE];
        self.leaf(HYPERVISOR + 1, 0)[EAX] = vm.config.is_service().into();
        self.leaf(HYPERVISOR_TIMING, 0)[EAX] = (hertz / 1000) as u32;
        if pvclock::is_offered(vm) {
            self.leaves.extend(pvclock::LEAVES.map(|(leaf, values)| ((leaf, 0), values)));
        }
    }

    #[inline(always)]
    pub fn constant(&self, leaf: u32) -> Option<Values> {
        let (held, values) = self.constants[slot(leaf)];
        (held == leaf).then_some(values)
    }

    /// Whether the guest is shown the feature.
    pub fn has(&self, feature: Feature) -> bool {
        self.get(feature.leaf, feature.subleaf)[feature.register] & feature.mask() != 0
    }

    pub fn is_amd(&self) -> bool {
        [*b"Auth", *b"Hygo"].contains(&self.get(0, 0)[EBX].to_le_bytes())
    }

    /// The family, model and stepping.
    pub fn signature(&self) -> u32 {
        self.get(FEATURES, 0)[EAX]
    }

    pub fn family(&self) -> u32 {
        match self.signature() >> 8 & 0xf {
            0xf => 0xf + (self.signature() >> 20 & 0xff),
            family => family,
        }
    }

    pub fn address_bits(&self) -> u8 {
        self.get(SIZES, 0)[EAX] as u8
    }

    /// The bits that XCR0 may have.
    pub fn xsave_components(&self) -> u64 {
        self.get(XSAVE, 0)[EAX].into()
    }

    /// A leaf that is not among the table's constants. One that does not exist is all zeros.
    pub fn computed(&self, leaf: u32, cpu: &dyn CpuState, apic_is_disabled: bool) -> Values {
        let subleaf = if HAS_SUBLEAVES.contains(&leaf) { cpu.gpr(gpr::RCX) as u32 } else { 0 };
        let mut values = self.get(leaf, subleaf);
        let xsave_sizes = || self.xsave_sizes(cpu.get(Register::Xcr0));
        match (leaf, subleaf) {
            (FEATURES, _) => {
                if cpu.get(Register::Cr4) & Cr4Flags::OSXSAVE.bits() != 0 {
                    values[ECX] |= feature::OSXSAVE.mask();
                }
                if apic_is_disabled {
                    values[EDX] &= !feature::APIC.mask();
                }
            }
            (TOPOLOGY, 2..) => values = [0, 0, subleaf & 0xff, self.apic_id],
            (XSAVE, 0) if values[EAX] != 0 => values[EBX] = xsave_sizes().0,
            (XSAVE, 1) if values[EAX] != 0 => values[EBX] = xsave_sizes().1,
            _ => {}
        }
        values
    }
}
