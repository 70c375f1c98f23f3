//! Runs the nested table on the workstation, against a plain list of what was asked of it.

extern crate alloc;

mod nested;
mod nested_entry;

use bulkhead_vmm::arch::{Caching, Mapping, NestedTable, OutOfFrames, Rights};
use host::frames::{FRAME_LIMIT, FRAMES_IN_USE};
use nested::{PageLimits, Table};
use nested_entry::{Entry, Ept, Format, Npt};
use page_table_multiarch::{GenericPTE, MappingFlags, PageSize};
use proptest::prelude::*;

const PAGE: usize = 1 << 12;
const MIB_2: usize = 1 << 21;
const GIB: usize = 1 << 30;
const SPACE: usize = 1 << 48;

/// Stands in for the machine's frames.
mod host {
    pub mod frames {
        use std::cell::Cell;

        use memory_addr::{PhysAddr, VirtAddr};

        thread_local! {
            pub static FRAMES_IN_USE: Cell<usize> = const { Cell::new(0) };
            pub static FRAME_LIMIT: Cell<usize> = const { Cell::new(usize::MAX) };
        }

        #[repr(align(4096))]
        struct Frame {
            _bytes: [u8; 4096],
        }

        pub struct TableFrames;

        impl page_table_multiarch::PagingHandler for TableFrames {
            fn alloc_frames(_: usize, _: usize) -> Option<PhysAddr> {
                (FRAMES_IN_USE.get() < FRAME_LIMIT.get()).then(|| {
                    FRAMES_IN_USE.set(FRAMES_IN_USE.get() + 1);
                    (Box::into_raw(Box::new(Frame { _bytes: [0; _] })) as usize).into()
                })
            }

            fn dealloc_frames(frame: PhysAddr, _: usize) {
                FRAMES_IN_USE.set(FRAMES_IN_USE.get() - 1);
                // SAFETY: a table frees only what `alloc_frames` gave it.
                drop(unsafe { Box::from_raw(frame.as_usize() as *mut Frame) });
            }

            fn phys_to_virt(frame: PhysAddr) -> VirtAddr {
                frame.as_usize().into()
            }
        }
    }
}

fn table<F: Format>(code: PageSize) -> Table<F> {
    Table::new(PageLimits { data: PageSize::Size1G, code }).unwrap()
}

fn ram(target: usize, rights: Rights) -> Mapping {
    Mapping { target: target.into(), rights, caching: Caching::WriteBack }
}

/// A range, and what it was mapped to or `None` if it was unmapped.
type Change = (usize, usize, Option<Mapping>);

/// Close to the boundaries of each page size.
fn address() -> impl Strategy<Value = usize> {
    (0..3usize, 0..3usize, 0..3usize)
        .prop_map(|(gib, large, small)| gib * GIB + large * MIB_2 + small * PAGE)
}

fn change() -> impl Strategy<Value = Change> {
    let mapping =
        (address(), any::<u8>(), any::<bool>()).prop_map(|(target, rights, cached)| Mapping {
            caching: if cached { Caching::WriteBack } else { Caching::Uncached },
            ..ram(target, Rights::from_bits_truncate(rights) | Rights::READ)
        });
    // An offset that no large page fits is kept to small ranges, which map quickly.
    (address(), address(), proptest::option::of(mapping)).prop_map(|(start, size, mapping)| {
        let small_pages =
            mapping.is_some_and(|mapping| (mapping.target.as_usize() ^ start) % MIB_2 != 0);
        (start, if small_pages { size % GIB } else { size }, mapping)
    })
}

fn follows<F: Format>(changes: &[Change]) {
    let mut table = table::<F>(PageSize::Size1G);
    for &(start, size, mapping) in changes {
        match mapping {
            Some(mapping) => table.map(start.into(), size, mapping).unwrap(),
            None => table.unmap(start.into(), size).unwrap(),
        }
    }
    let expected = |address: usize| {
        let (start, _, mapping) =
            changes.iter().rfind(|(start, size, _)| (*start..start + size).contains(&address))?;
        mapping.map(|mapping| Mapping { target: mapping.target + (address - start), ..mapping })
    };
    let edges: Vec<_> =
        changes.iter().flat_map(|&(start, size, _)| [start, start + size]).collect();
    for address in edges.iter().flat_map(|&edge| [edge.saturating_sub(1), edge, edge + PAGE + 5]) {
        assert_eq!(
            table.lookup(address.into()).map(|(mapping, _)| mapping),
            expected(address),
            "at {address:#x}"
        );
        let later = edges.iter().copied().filter(|&edge| edge > address).chain([address]);
        let next = later.filter(|&edge| expected(edge).is_some()).min();
        assert_eq!(table.next_mapped(address.into()), next.map(Into::into), "from {address:#x}");
    }
    drop(table);
    assert_eq!(FRAMES_IN_USE.get(), 0);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_table_maps_what_was_last_asked_and_frees_every_frame(changes in prop::collection::vec(change(), 1..8)) {
        follows::<Ept>(&changes);
        follows::<Npt>(&changes);
    }
}

#[test]
fn entries_have_the_bits_that_the_manuals_give() {
    let (target, all) =
        (MIB_2.into(), MappingFlags::READ | MappingFlags::WRITE | MappingFlags::EXECUTE);
    let device = MappingFlags::READ | MappingFlags::UNCACHED;
    assert_eq!(Entry::<Ept>::new_page(target, all, true).bits(), 0x20_00b7);
    assert_eq!(Entry::<Ept>::new_page(target, device, false).bits(), 0x20_0001);
    assert_eq!(Entry::<Npt>::new_page(target, all, true).bits(), 0x20_0087);
    assert_eq!(Entry::<Npt>::new_page(target, device, false).bits(), 0x8000_0000_0020_0015);
}

#[test]
fn the_largest_page_that_fits_is_used_but_never_for_code_on_a_cpu_with_the_multihit_erratum() {
    let mut table = table::<Ept>(PageSize::Size4K);
    table.map(0usize.into(), GIB + MIB_2 + PAGE, ram(GIB, Rights::READ)).unwrap();
    table.map((2 * GIB).into(), MIB_2, ram(0, Rights::all())).unwrap();
    let sizes =
        [0, GIB, GIB + MIB_2, 2 * GIB].map(|address| table.lookup(address.into()).unwrap().1);
    assert_eq!(sizes, [GIB, MIB_2, PAGE, PAGE]);
}

#[test]
fn a_mapping_that_keeps_moving_does_not_grow_the_table() {
    let mut table = table::<Npt>(PageSize::Size1G);
    for place in (0..SPACE).step_by(SPACE / 128 + GIB + MIB_2) {
        table.map(place.into(), PAGE, ram(0, Rights::READ)).unwrap();
        table.unmap(0usize.into(), SPACE).unwrap();
        assert_eq!(FRAMES_IN_USE.get(), 4);
    }
}

#[test]
fn addresses_past_48_bits_do_not_wrap_around() {
    let mut table = table::<Ept>(PageSize::Size1G);
    table.map(0usize.into(), PAGE, ram(GIB, Rights::READ)).unwrap();
    table.map(SPACE.into(), PAGE, ram(0, Rights::READ)).unwrap();
    table.unmap((SPACE - PAGE).into(), usize::MAX).unwrap();
    assert_eq!(table.lookup(SPACE.into()), None);
    assert_eq!(table.lookup(0usize.into()), Some((ram(GIB, Rights::READ), PAGE)));
}

#[test]
fn a_large_page_that_cannot_be_split_stays_mapped() {
    let mut table = table::<Ept>(PageSize::Size1G);
    table.map(0usize.into(), GIB, ram(0, Rights::READ)).unwrap();
    FRAME_LIMIT.set(FRAMES_IN_USE.get() + 1);
    assert_eq!(table.unmap(PAGE.into(), PAGE), Err(OutOfFrames));
    assert_eq!(table.lookup(PAGE.into()), Some((ram(PAGE, Rights::READ), MIB_2 - PAGE)));
}
