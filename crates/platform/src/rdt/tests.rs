//! No emulator has cache allocation, so these tests make up the CPU.

use alloc::{string::ToString, vec, vec::Vec};

use bulkhead_types::ClassOfService;

use super::{Error, registers};

/// 11 ways of L3 in 16 classes, which can be split; no L2; bandwidth in steps of 10% in 8 classes.
fn server(leaf: u32, subleaf: u32) -> [u32; 4] {
    match (leaf, subleaf) {
        (0, _) => [0x16, 0, 0, 0],
        (7, 0) => [0, 1 << 15, 0, 0],
        (0x10, 0) => [0, 0b1010, 0, 0],
        (0x10, 1) => [10, 0, 1 << 2, 15],
        (0x10, 3) => [89, 0, 1 << 2, 7],
        _ => [0; 4],
    }
}

/// The class that limits nothing, and then these.
fn classes(limits: &[(Option<u32>, Option<u32>, Option<u8>)]) -> Vec<ClassOfService> {
    let class = |&(l3_mask, l2_mask, bandwidth)| ClassOfService { l2_mask, l3_mask, bandwidth };
    [(None, None, None)].iter().chain(limits).map(class).collect()
}

#[test]
fn each_class_gets_its_mask_and_at_least_its_bandwidth() {
    let classes = classes(&[(Some(0x00f), None, None), (Some(0x7f0), None, Some(35))]);
    let l3 = [(0xc81, 0), (0xc90, 0x7ff), (0xc91, 0x00f), (0xc92, 0x7f0)];
    let bandwidth = [(0xd50, 0), (0xd51, 0), (0xd52, 60), (0xc8f, 0)];
    assert_eq!(registers(&classes, server), Ok([l3, bandwidth].concat()));
}

#[test]
fn a_scenario_without_classes_touches_no_register() {
    let classes = classes(&[]);
    assert_eq!(registers(&classes, server), Ok(Vec::new()));
}

#[test]
fn all_that_the_cpu_cannot_do_is_named() {
    let mut limits: Vec<_> = (0..7).map(|way| (Some(1 << way), None, None)).collect();
    limits.push((Some(0xf00), Some(0x1), Some(5)));
    let errors = registers(&classes(&limits), server).unwrap_err();
    assert_eq!(
        errors.iter().map(Error::to_string).collect::<Vec<_>>(),
        [
            "the mask 0xf00 does not fit the 11 ways of the L3 cache",
            "the scenario allocates L2 cache, which this CPU cannot do",
            "the scenario needs 9 classes of service, and the memory bandwidth has 8",
            "memory bandwidth cannot be limited to 5%: the least is 10%",
        ]
    );
}

#[test]
fn leaves_beyond_the_last_are_not_believed() {
    let old = |leaf, subleaf| match leaf {
        0 => [0xd, 0, 0, 0],
        _ => server(leaf, subleaf),
    };
    let refused = registers(&classes(&[(Some(1), None, None)]), old);
    assert_eq!(refused, Err(vec![Error::Unsupported("L3 cache")]));
}
