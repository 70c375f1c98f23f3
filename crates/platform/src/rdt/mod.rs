//! Resource Director Technology (RDT): caches and memory bandwidth for each class of service (CLOS).
//!
//! The registers are those of Intel's SDM, volume 3, 18.19. AMD's L3 allocation shares them.

#[cfg(test)]
mod tests;

use alloc::vec::Vec;

use bulkhead_types::{ClassOfService, msr::IA32_PQR_ASSOC};

use crate::cpu::{Cpu, Identity, intel};
use crate::processor::topology::intel_cache;

const FEATURES_LEAF: u32 = 0x7;
const HAS_ALLOCATION: u32 = 1 << 15;
const ALLOCATION_LEAF: u32 = 0x10;
/// In ECX of a cache's subleaf: with code and data prioritization, the two have masks of their own.
const HAS_CDP: u32 = 1 << 2;
/// In ECX of the bandwidth's subleaf: a delay is a percentage.
const IS_LINEAR: u32 = 1 << 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Resource {
    name: &'static str,
    /// Its subleaf, and its bit in subleaf 0.
    id: u32,
    /// The MSR of class 0. The others follow.
    first_msr: u32,
    /// The MSR that splits a cache's masks into code and data.
    cdp_msr: Option<u32>,
}

const L3: Resource = Resource { name: "L3 cache", id: 1, first_msr: 0xc90, cdp_msr: Some(0xc81) };
const L2: Resource = Resource { name: "L2 cache", id: 2, first_msr: 0xd10, cdp_msr: Some(0xc82) };
const BANDWIDTH: Resource =
    Resource { name: "memory bandwidth", id: 3, first_msr: 0xd50, cdp_msr: None };

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the scenario allocates {0}, which this CPU cannot do")]
    Unsupported(&'static str),
    #[error("the scenario needs {needed} classes of service, and the {name} has {available}")]
    TooManyClasses { name: &'static str, needed: usize, available: usize },
    #[error("the mask {mask:#x} does not fit the {ways} ways of the {name}")]
    Mask { name: &'static str, mask: u32, ways: u32 },
    #[error("memory bandwidth cannot be limited to {percent}%: the least is {least}%")]
    Bandwidth { percent: u8, least: u32 },
}

/// [`registers_for`] a CPU on which every class is used.
pub fn registers(
    classes: &[ClassOfService],
    cpuid: impl Fn(u32, u32) -> [u32; 4],
) -> Result<Vec<(u32, u64)>, Vec<Error>> {
    registers_for(classes, &Vec::from_iter(0..classes.len()), cpuid)
}

/// The MSRs, with their values, that give one CPU the scenario's classes; or every reason why it
/// cannot have those whose numbers are `used` on it. Ask on each CPU, since cores of different
/// types have different caches.
///
/// A class that is not used here is still set if it fits, because a CPU that shares the cache may
/// use it, and has the same MSRs.
pub fn registers_for(
    classes: &[ClassOfService],
    used: &[usize],
    cpuid: impl Fn(u32, u32) -> [u32; 4],
) -> Result<Vec<(u32, u64)>, Vec<Error>> {
    if classes.len() == 1 {
        return Ok(Vec::new());
    }
    let can_allocate =
        cpuid(0, 0)[0] >= ALLOCATION_LEAF && cpuid(FEATURES_LEAF, 0)[1] & HAS_ALLOCATION != 0;
    let (mut writes, mut errors) = (Vec::new(), Vec::new());
    for resource in [L3, L2, BANDWIDTH] {
        let name = resource.name;
        let leaf = cpuid(ALLOCATION_LEAF, resource.id);
        let is_usable = can_allocate
            && cpuid(ALLOCATION_LEAF, 0)[1] & 1 << resource.id != 0
            && (resource != BANDWIDTH || leaf[2] & IS_LINEAR != 0);
        let is_wanted = used.iter().any(|&number| resource.limit(&classes[number]).is_some());
        if !is_usable {
            errors.extend(is_wanted.then_some(Error::Unsupported(name)));
            continue;
        }
        // One number selects the class of every resource, so each must have that many.
        let needed = used.iter().max().map_or(0, |number| number + 1);
        let available = (leaf[3] & 0xffff) as usize + 1;
        if needed > available {
            errors.push(Error::TooManyClasses { name, needed, available });
        }
        let split = resource.cdp_msr.filter(|_| leaf[2] & HAS_CDP != 0);
        writes.extend(split.map(|msr| (msr, 0)));
        for (number, class) in classes.iter().enumerate().take(needed.max(available)) {
            match resource.encode(class, leaf[0]) {
                Ok(value) => writes.push((resource.first_msr + number as u32, value.into())),
                Err(error) if used.contains(&number) => errors.push(error),
                Err(_) => {}
            }
        }
    }
    if can_allocate {
        writes.push((IA32_PQR_ASSOC, 0));
    }
    errors.is_empty().then_some(writes).ok_or(errors)
}

/// CPUID as it would be if it announced the L3 cache's masks. Some of Intel's client CPUs have them
/// and say nothing. Intel's own library finds them as this does: by reading until a read faults.
pub fn cpuid_with_unannounced_l3(
    cpu: &impl Cpu,
    has_msr: impl Fn(u32) -> bool,
) -> impl Fn(u32, u32) -> [u32; 4] {
    use intel::*;
    const MOST_CLASSES: usize = 16;
    let may_have = [
        ELKHART_LAKE,
        TIGER_LAKE,
        TIGER_LAKE_L,
        ALDER_LAKE,
        ALDER_LAKE_L,
        GRACEMONT,
        RAPTOR_LAKE,
        RAPTOR_LAKE_P,
        RAPTOR_LAKE_S,
    ];
    let id = Identity::of(cpu);
    let is_announced = cpu.cpuid(ALLOCATION_LEAF, 0)[1] & 1 << L3.id != 0;
    let is_worth_probing = id.is_intel(&may_have) && !id.is_nested && !is_announced;
    let found = intel_cache(cpu, 3).filter(|_| is_worth_probing).and_then(|cache| {
        let masks = (L3.first_msr..).take(MOST_CLASSES).take_while(|&msr| has_msr(msr));
        let (highest_way, highest_class) = (cache[1] >> 22, masks.count().checked_sub(1)?);
        Some([highest_way, 0, 0, highest_class as u32])
    });
    move |leaf, subleaf| {
        let mut values = cpu.cpuid(leaf, subleaf);
        match (found, leaf, subleaf) {
            (Some(_), FEATURES_LEAF, 0) => values[1] |= HAS_ALLOCATION,
            (Some(_), ALLOCATION_LEAF, 0) => values[1] |= 1 << L3.id,
            (Some(l3), ALLOCATION_LEAF, subleaf) if subleaf == L3.id => values = l3,
            _ => {}
        }
        values
    }
}

impl Resource {
    fn limit(self, class: &ClassOfService) -> Option<u32> {
        match self {
            L3 => class.l3_mask,
            L2 => class.l2_mask,
            _ => class.bandwidth.map(u32::from),
        }
    }

    /// `extent` is EAX of the subleaf: one less than the number of ways, or the longest delay.
    fn encode(self, class: &ClassOfService, extent: u32) -> Result<u32, Error> {
        if self == BANDWIDTH {
            // Delays come in steps as large as the least bandwidth. Never give less than asked.
            let least = 100_u32.saturating_sub((extent & 0xfff) + 1).max(1);
            let percent = class.bandwidth.unwrap_or(100);
            let delay = 100_u32.saturating_sub(percent.into()) / least * least;
            let is_possible = u32::from(percent) >= least;
            return (is_possible.then_some(delay)).ok_or(Error::Bandwidth { percent, least });
        }
        let (name, ways) = (self.name, (extent & 0x1f) + 1);
        let all = u32::MAX >> (u32::BITS - ways);
        let mask = self.limit(class).unwrap_or(all);
        (mask & !all == 0).then_some(mask).ok_or(Error::Mask { name, mask, ways })
    }
}
