//! Classes of service: numbered tables in v2, and a policy for each vCPU since.

use bulkhead_scenario::{CacheAllocation, Vm};

use super::{
    Draft,
    xml::{Element, number},
};
use crate::board::Board;

pub fn convert(hv: &Element, board: Option<&Board>, drafts: &mut [Draft]) {
    // While this is off, the masks have no effect, and they are only listed.
    if !hv.is_on("FEATURES/RDT/RDT_ENABLED") {
        return;
    }
    numbered(hv, board, drafts);
    for cache in hv.all("CACHE_REGION/CACHE_ALLOCATION") {
        let Some(level @ (2 | 3)) = cache.number("CACHE_LEVEL") else {
            continue;
        };
        cache.text("CACHE_ID");
        for policy in cache.all("POLICY") {
            if let Some(index) =
                policy.get("VM", |name| drafts.iter().position(|draft| draft.acrn_name == name))
                && let vm = &mut drafts[index].vm
                && let Some(cpu) =
                    policy.get("VCPU", |vcpu| vm.cpus.get(number::<usize>(vcpu)?).copied())
                && let Some(mask) = policy.number("CLOS_MASK")
            {
                policy.dismiss();
                allow(entry(vm, cpu), level, mask);
            }
        }
    }
    drafts.iter_mut().for_each(|draft| merge(&mut draft.vm));
}

fn numbered(hv: &Element, board: Option<&Board>, drafts: &mut [Draft]) {
    let divisible = board.and_then(|board| {
        board.caches.iter().filter(|cache| cache.mask_bits > 0).map(|cache| cache.level).max()
    });
    let (masks, delays) = (hv.all("FEATURES/RDT/CLOS_MASK"), hv.all("FEATURES/RDT/MBA_DELAY"));
    // With code and data prioritization, a class has a mask for each.
    let masks_per_class =
        if hv.get("FEATURES/RDT/CDP_ENABLED", |text| (text == "y").then_some(())).is_some() {
            2
        } else {
            1
        };
    for draft in drafts {
        if masks_per_class == 2 {
            draft.note("code and data are not told apart in the cache: each vCPU gets the ways of both its masks");
        }
        for (class, cpu) in
            draft.sources[0].all("clos/vcpu_clos").into_iter().zip(draft.vm.cpus.clone())
        {
            let is_defined =
                |class: &usize| *class < masks.len().div_ceil(masks_per_class).max(delays.len());
            let Some(class) = class.convert(|text| number(text).filter(is_defined)) else {
                continue;
            };
            let entry = entry(&mut draft.vm, cpu);
            for mask in masks
                .chunks(masks_per_class)
                .nth(class)
                .unwrap_or_default()
                .iter()
                .filter_map(|mask| mask.convert(number))
            {
                allow(entry, divisible.unwrap_or(3), mask);
            }
            entry.bandwidth = delays
                .get(class)
                .and_then(|delay| {
                    delay.convert(|text| number(text).filter(|delay| (1..=90).contains(delay)))
                })
                .map(|delay: u8| 100 - delay);
        }
    }
}

fn entry(vm: &mut Vm, cpu: usize) -> &mut CacheAllocation {
    match vm.cache.iter().position(|entry| entry.cpus == [cpu]) {
        Some(index) => &mut vm.cache[index],
        None => {
            vm.cache.push_mut(CacheAllocation { cpus: vec![cpu], ..CacheAllocation::default() })
        }
    }
}

fn allow(entry: &mut CacheAllocation, level: u8, ways: u32) {
    *(if level == 2 { &mut entry.l2_mask } else { &mut entry.l3_mask }).get_or_insert(0) |= ways;
}

/// Leaves one table for each class.
fn merge(vm: &mut Vm) {
    for entry in std::mem::take(&mut vm.cache)
        .into_iter()
        .filter(|entry| entry.class() != Default::default())
    {
        match vm.cache.iter_mut().find(|other| other.class() == entry.class()) {
            Some(other) => other.cpus.extend(entry.cpus),
            None => vm.cache.push(entry),
        }
    }
}
