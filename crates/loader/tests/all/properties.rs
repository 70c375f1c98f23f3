use bulkhead_loader::{Image, MemoryMap, Platform, Raw, Region, layout, plan};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::samples::*;

/// A kernel of any format, with a few words changed and perhaps cut short.
fn damaged_kernel() -> impl Strategy<Value = Vec<u8>> {
    let kernels = vec![
        bzimage(),
        elf32(CODE),
        elf64(CODE),
        elf64(&multiboot_header(3, &[])),
        multiboot_header(1 << 16, &[0x10_0000, 0x10_0000, 0, 0x20_0000, 0x10_0020]),
        multiboot2_header(&[&[1, 6], &[2, 0x10_0000, 0x10_0000, 0, 0], &[3, 0x10_0020]]),
    ];
    let word = prop_oneof![select(&[0, 1, 0x8000_0000, 0xffff_f000, u32::MAX]), any::<u32>()];
    let changes = prop::collection::vec((any::<Index>(), word), 0..8);
    (select(kernels), changes, prop::option::weighted(0.1, any::<Index>())).prop_map(
        |(mut file, changes, cut)| {
            // A bzImage has nothing of interest outside its setup header.
            let header = if file.len() > 1000 { 0x1f0..0x270 } else { 0..file.len() };
            for (position, word) in changes {
                set(&mut file, header.start + 4 * position.index(header.len() / 4), word);
            }
            file.truncate(cut.map_or(usize::MAX, |cut| cut.index(file.len())));
            file
        },
    )
}

fn address() -> impl Strategy<Value = u64> {
    prop_oneof![4 => 0..64 * MIB, 1 => any::<u64>(), 1 => Just(u64::MAX)]
}

fn memory_map() -> impl Strategy<Value = MemoryMap> {
    let region = (address(), address(), any::<bool>()).prop_map(|(start, end, is_ram)| {
        if is_ram { Region::ram(start..end) } else { Region::reserved(start..end) }
    });
    prop::collection::vec(region, 0..4)
        .prop_map(|more| MemoryMap::new(more.into_iter().chain([Region::ram(0..48 * MIB)])))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_kernel_is_refused_or_planned_into_ram_without_overlap(
        kernel in damaged_kernel(),
        map in memory_map(),
        initrd in prop::option::of(0..20_000_usize),
        load_address in prop::option::weighted(0.1, address()),
    ) {
        let initrd = initrd.map(|size| vec![1; size]);
        let image = Image { initrd: initrd.as_deref(), raw: Raw::new(load_address, None), ..image(&kernel) };
        if let Ok(mut plan) = plan(&image, &map, &Platform::default()) {
            plan.chunks.sort_by_key(|chunk| chunk.address);
            let mut previous_end = 0;
            for chunk in &plan.chunks {
                let end = chunk.address + chunk.bytes.len() as u64;
                let mut allowed = map.ram().chain([layout::FIRMWARE]);
                prop_assert!(allowed.any(|ram| ram.start <= chunk.address && end <= ram.end));
                prop_assert!(previous_end <= chunk.address);
                previous_end = end;
            }
            prop_assert!(map.ram().any(|ram| ram.contains(&plan.entry.rip)));
        }
    }
}
