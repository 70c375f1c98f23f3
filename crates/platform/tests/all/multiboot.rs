use bulkhead_platform::memory_map::Kind;
use bulkhead_platform::multiboot::{BootInfo, Error, MAGIC_V1, MAGIC_V2};
use bulkhead_platform::{GIB, MIB};
use proptest::prelude::*;

use crate::firmware::{Memory, messages, words};

const INFO: usize = 0x1000;
const M: u32 = 1 << 20;
/// 63 MiB from 1 MiB, and 64 GiB from 4 GiB.
const MAP: [[u32; 5]; 2] = [[0, 1, 0, 16, 1], [M, 0, 63 * M, 0, 1]];
const IMAGE: std::ops::Range<u64> = 2 * MIB..4 * MIB;

fn version_1(modules: &[(u32, u32)]) -> Memory {
    let mut memory = Memory::new();
    let count = modules.len() as u32;
    memory.put(INFO, &words(&[0x48, 0, 0, 0, 0, count, 0x2000, 0, 0, 0, 0, 48, 0x3000]));
    for (index, &(start, end)) in modules.iter().enumerate() {
        memory.put(0x2000 + 16 * index, &words(&[start, end, 0x4000]));
    }
    for (index, entry) in MAP.iter().enumerate() {
        memory.put(0x3000 + 24 * index, &[words(&[20]), words(entry)].concat());
    }
    memory.put(0x4000, b"kernel tag\0");
    memory
}

fn version_2(modules: &[(u32, u32)]) -> Memory {
    let mut tags = vec![(14, b"old".to_vec()), (15, b"new".to_vec()), (99, vec![1])];
    let entries = MAP.map(|entry| [words(&entry), words(&[0])].concat());
    tags.push((6, [words(&[24, 0]), entries.concat()].concat()));
    tags.push((8, words(&[0x8000_0000, 0, 4096, 1024, 768, 0x0120])));
    for &(start, end) in modules {
        tags.push((3, [&words(&[start, end])[..], b"kernel tag\0"].concat()));
    }
    let (mut memory, mut offset) = (Memory::new(), 8);
    for (tag, body) in tags.into_iter().chain([(0, Vec::new())]) {
        let tag = [words(&[tag, body.len() as u32 + 8]), body].concat();
        memory.put(INFO + offset, &tag);
        offset += tag.len().next_multiple_of(8);
    }
    memory.put(INFO, &words(&[offset as u32]));
    memory
}

fn read(memory: &Memory, magic: u32) -> Result<BootInfo, Error> {
    BootInfo::read(&memory, magic, INFO as u64)
}

#[test]
fn both_versions_give_the_same_memory_and_modules() {
    let modules = [(8 * M, 9 * M + 1)];
    let one = read(&version_1(&modules), MAGIC_V1).unwrap();
    let two = read(&version_2(&modules), MAGIC_V2).unwrap();
    assert_eq!(one.memory_map(), two.memory_map());
    assert_eq!(one.modules, two.modules);
    let ram = one.memory_map().of_kind(Kind::Ram);
    assert_eq!(Vec::from_iter(ram.iter()), [MIB..64 * MIB, 4 * GIB..68 * GIB]);
    assert_eq!(one.modules[0].range, 8 * MIB..9 * MIB + 1);
    assert_eq!(one.modules[0].string, "kernel tag");
    assert_eq!(two.rsdp.as_deref(), Some(&b"new"[..]));
    assert_eq!(two.display.unwrap().bytes_per_pixel, Some(4));
}

#[test]
fn a_loader_without_a_memory_map_still_gives_two_sizes() {
    let mut memory = Memory::new();
    memory.put(INFO, &words(&[1, 640, 1024]));
    let ram = read(&memory, MAGIC_V1).unwrap().memory_map().of_kind(Kind::Ram);
    assert_eq!(Vec::from_iter(ram.iter()), [0..640 << 10, MIB..2 * MIB]);
}

#[test]
fn the_image_moves_under_4_gib_and_around_modules_and_then_stays() {
    let info = read(&version_2(&[(63 * M, 64 * M), (60 * M, 62 * M)]), MAGIC_V2).unwrap();
    assert_eq!(info.home_for(IMAGE, MIB), 58 * MIB);
    assert_eq!(info.home_for(58 * MIB..60 * MIB, MIB), 58 * MIB);
}

#[test]
fn every_misplaced_module_is_named() {
    let modules =
        [(8 * M, 9 * M), (5 * M, 5 * M), (63 * M, 65 * M), (3 * M, 5 * M), (8 * M, 10 * M)];
    let info = read(&version_1(&modules), MAGIC_V1).unwrap();
    let expected = [
        "0x500000..0x500000 is empty",
        "0x3f00000..0x4100000 lies outside RAM",
        "0x300000..0x500000 overlaps the hypervisor or another module",
        "0x800000..0xa00000 overlaps the hypervisor or another module",
    ];
    let expected = expected.map(|defect| format!("boot module \"kernel tag\" at {defect}"));
    assert_eq!(messages(&info.misplaced_modules(IMAGE)), expected);
}

#[test]
fn broken_information_is_named() {
    let broken = |mut memory: Memory, address, word, magic| {
        memory.put(address, &words(&[word]));
        read(&memory, magic).unwrap_err().to_string()
    };
    assert!(broken(version_1(&[]), 0, 0, 7).contains("magic number 0x7"));
    assert!(broken(version_1(&[]), INFO, 0, MAGIC_V1).ends_with("shows no RAM"));
    assert!(broken(version_1(&[]), INFO + 48, M, MAGIC_V1).contains("map at 0x100000 cannot be"));
    assert!(broken(version_1(&[]), 0x3000, 0, MAGIC_V1).contains("entry has an impossible size"));
    assert!(broken(version_1(&[]), INFO + 20, 300, MAGIC_V1).ends_with("more than 256 modules"));
    assert!(broken(version_2(&[]), INFO + 12, 0, MAGIC_V2).contains("tag has an impossible size"));
}

proptest! {
    #[test]
    fn damaged_information_never_yields_a_module_in_free_ram(
        is_v2: bool,
        damage in prop::collection::vec((1..4_usize, 0..200_usize, any::<u8>()), 1..6),
    ) {
        let modules = [(8 * M, 9 * M)];
        let mut memory = if is_v2 { version_2(&modules) } else { version_1(&modules) };
        for (page, offset, byte) in damage {
            memory.put(page * 0x1000 + offset, &[byte]);
        }
        if let Ok(info) = read(&memory, if is_v2 { MAGIC_V2 } else { MAGIC_V1 }) {
            let free = info.free_ram(IMAGE);
            let errors = info.misplaced_modules(IMAGE);
            for module in info.modules.iter().filter(|m| !errors.iter().any(|e| e.is_about(m))) {
                prop_assert!(!free.contains(&(module.range.start..module.range.start + 1)));
            }
            prop_assert!(info.home_for(IMAGE, MIB) < 4 * GIB);
        }
    }
}
