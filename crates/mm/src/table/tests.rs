//! Runs the table on the workstation, against a plain list of what was asked of it.

extern crate std;

use core::cell::{Cell, RefCell};
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{boxed::Box, collections::BTreeMap, thread_local, vec::Vec};

use bulkhead_hal::*;
use bulkhead_types::GuestPhys;
use memory_addr::{PhysAddr, VirtAddr};
use page_table_multiarch::{GenericPTE, MappingFlags};
use proptest::prelude::*;

use super::PageTable;
use super::entry::{AmdVi, Entry, Ept, Npt, Vtd};
use crate::{Caching, Mapping, Quota};

const PAGE: usize = 1 << 12;
const MIB_2: usize = 1 << 21;
const GIB: usize = 1 << 30;
const SPACE: usize = 1 << 48;

thread_local! {
    static FRAMES_IN_USE: Cell<usize> = const { Cell::new(0) };
    static FRAME_LIMIT: Cell<usize> = const { Cell::new(usize::MAX) };
    /// Each entry that has left the CPU's caches, by its address.
    static WRITTEN_BACK: RefCell<BTreeMap<usize, usize>> = RefCell::default();
}

#[repr(align(4096))]
struct Frame {
    _bytes: [u8; 4096],
}

struct HeapFrames;

impl PagingHandler for HeapFrames {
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

// SAFETY: each frame is a zeroed box of its own, at that very address.
unsafe impl TableMemory for HeapFrames {
    fn available() -> usize {
        FRAME_LIMIT.get() - FRAMES_IN_USE.get()
    }

    fn write_back(entries: &[AtomicU64]) {
        let entries = entries.iter().map(|it| (it.as_ptr() as usize, it.load(Relaxed) as usize));
        WRITTEN_BACK.with_borrow_mut(|seen| seen.extend(entries));
    }
}

fn table(format: TableFormat, largest_code_page: PageSize) -> Box<dyn PageTable> {
    let layout = TableLayout { format, largest_page: PageSize::Size1G, largest_code_page };
    super::new::<HeapFrames>(layout, Box::leak(Box::new(Quota::unlimited()))).unwrap()
}

fn next_mapped(table: &dyn PageTable, from: usize) -> Option<GuestPhys> {
    table.first_run(from.into()..SPACE.into()).map(|run| run.start)
}

fn range(start: usize, size: usize) -> Range<GuestPhys> {
    start.into()..start.saturating_add(size).into()
}

fn ram(target: usize, permissions: Permissions) -> Mapping {
    Mapping { target: target.into(), permissions, caching: Caching::WriteBack }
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
            ..ram(target, Permissions::from_bits_truncate(rights) | Permissions::READ)
        });
    // An offset that no large page fits is kept to small ranges, which map quickly.
    (address(), address(), proptest::option::of(mapping)).prop_map(|(start, size, mapping)| {
        let small_pages =
            mapping.is_some_and(|mapping| (mapping.target.as_usize() ^ start) % MIB_2 != 0);
        (start, if small_pages { size % GIB } else { size }, mapping)
    })
}

fn follows(format: TableFormat, changes: &[Change]) {
    let mut table = table(format, PageSize::Size1G);
    for &(start, size, mapping) in changes {
        match mapping {
            Some(mapping) => table.map(range(start, size), mapping).unwrap(),
            None => table.unmap(range(start, size)).unwrap(),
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
        assert_eq!(next_mapped(&*table, address), next.map(Into::into), "from {address:#x}");
    }
    drop(table);
    assert_eq!(FRAMES_IN_USE.get(), 0);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_table_maps_what_was_last_asked_and_frees_every_frame(changes in prop::collection::vec(change(), 1..8)) {
        follows(TableFormat::Ept, &changes);
        follows(TableFormat::Npt, &changes);
        // DMA has neither a memory type nor a permission to execute.
        let for_dma = |it: Mapping| ram(it.target.as_usize(), it.permissions | Permissions::EXECUTE);
        let changes = Vec::from_iter(changes.iter().map(|&(start, size, it)| (start, size, it.map(for_dma))));
        follows(TableFormat::Vtd { levels: 4, snoop: true }, &changes);
        follows(TableFormat::Vtd { levels: 3, snoop: false }, &changes);
        follows(TableFormat::AmdVi, &changes);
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
    assert_eq!(Entry::<Vtd<true>>::new_page(target, all, true).bits(), 0x20_0883);
    assert_eq!(Entry::<Vtd<false>>::new_page(target, MappingFlags::READ, false).bits(), 0x20_0001);
    assert_eq!(Entry::<Vtd<true>>::new_table(target).bits(), 0x20_0003);
    assert_eq!(Entry::<AmdVi>::new_page(target, all, true).bits(), 0x7000_0000_0020_0083);
    assert_eq!(
        Entry::<AmdVi>::new_page(target, MappingFlags::READ, false).bits(),
        0x3000_0000_0020_0001
    );
    assert_eq!(Entry::<AmdVi>::leading_to(target, 1 << 30).bits(), 0x6000_0000_0020_0403);
}

#[test]
fn the_largest_page_that_fits_is_used_but_never_for_code_on_a_cpu_with_the_multihit_erratum() {
    let mut table = table(TableFormat::Ept, PageSize::Size4K);
    table.map(range(0, GIB + MIB_2 + PAGE), ram(GIB, Permissions::READ)).unwrap();
    table.map(range(2 * GIB, MIB_2), ram(0, Permissions::all())).unwrap();
    let sizes =
        [0, GIB, GIB + MIB_2, 2 * GIB].map(|address| table.lookup(address.into()).unwrap().1);
    assert_eq!(sizes, [GIB, MIB_2, PAGE, PAGE]);
}

#[test]
fn a_mapping_that_keeps_moving_does_not_grow_the_table() {
    let mut table = table(TableFormat::Npt, PageSize::Size1G);
    for place in (0..SPACE).step_by(SPACE / 128 + GIB + MIB_2) {
        table.map(range(place, PAGE), ram(0, Permissions::READ)).unwrap();
        table.unmap(range(0, SPACE)).unwrap();
        assert_eq!(FRAMES_IN_USE.get(), 4);
    }
}

#[test]
fn addresses_past_48_bits_do_not_wrap_around() {
    let mut table = table(TableFormat::Ept, PageSize::Size1G);
    table.map(range(0, PAGE), ram(GIB, Permissions::READ)).unwrap();
    table.map(range(SPACE, PAGE), ram(0, Permissions::READ)).unwrap();
    table.unmap(range(SPACE - PAGE, usize::MAX)).unwrap();
    assert_eq!(table.lookup(SPACE.into()), None);
    assert_eq!(table.lookup(0usize.into()), Some((ram(GIB, Permissions::READ), PAGE)));
}

#[test]
fn a_large_page_that_cannot_be_split_stays_mapped() {
    let mut table = table(TableFormat::Ept, PageSize::Size1G);
    table.map(range(0, GIB), ram(0, Permissions::READ)).unwrap();
    FRAME_LIMIT.set(FRAMES_IN_USE.get() + 1);
    assert_eq!(table.unmap(range(PAGE, PAGE)), Err(OutOfFrames));
    assert_eq!(table.lookup(PAGE.into()), Some((ram(PAGE, Permissions::READ), MIB_2 - PAGE)));
}

#[test]
fn a_table_that_must_lose_a_page_drops_the_large_one_that_it_cannot_split() {
    let mut table = table(TableFormat::Vtd { levels: 4, snoop: false }, PageSize::Size1G);
    table.map(range(0, 2 * MIB_2), ram(0, Permissions::all())).unwrap();
    FRAME_LIMIT.set(FRAMES_IN_USE.get());
    table.unmap_at_least(range(PAGE, PAGE));
    assert_eq!(next_mapped(&*table, 0), Some(MIB_2.into()));
}

/// Walks a table as an IOMMU that does not snoop would: it sees only what was written back.
fn walk(table: &dyn PageTable, levels: u8, address: usize) -> Option<usize> {
    let (mut frame, mut span) = (table.root().as_usize(), PAGE << (9 * (levels - 1)));
    loop {
        let entry = WRITTEN_BACK.with_borrow(|seen| seen[&(frame + address / span % 512 * 8)]);
        frame = (entry & 1 != 0).then_some(entry & 0x000f_ffff_ffff_f000)?;
        if span == PAGE || entry & 0x80 != 0 {
            return Some(frame + address % span);
        }
        span /= 512;
    }
}

#[test]
fn an_iommu_that_does_not_snoop_sees_every_change_with_three_levels_or_four() {
    for levels in [3, 4] {
        let mut table = table(TableFormat::Vtd { levels, snoop: false }, PageSize::Size1G);
        for _ in 0..2 {
            assert_eq!(walk(&*table, levels, GIB), None);
            table.map(range(GIB, GIB), ram(4 * GIB, Permissions::all())).unwrap();
            table.unmap(range(GIB + PAGE, PAGE)).unwrap();
            let seen = [0, PAGE, 2 * PAGE, MIB_2].map(|offset| walk(&*table, levels, GIB + offset));
            assert_eq!(
                seen,
                [Some(4 * GIB), None, Some(4 * GIB + 2 * PAGE), Some(4 * GIB + MIB_2)]
            );
            table.unmap(range(0, SPACE)).unwrap();
        }
    }
}
