//! The hypervisor's own page tables.
//!
//! They map all RAM, and everything below 4 GiB, to itself. Only the image's code is executable,
//! and that is not writable. Mappings are added but never changed, so no TLB needs flushing.

use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bulkhead_platform::memory_map::{ADDRESS_LIMIT, Kind, MemoryMap};
use bulkhead_platform::ranges::{RangeSet, round_out};
use bulkhead_platform::{FirmwareMemory, PAGE};
use bulkhead_types::HostPhys;
use page_table_multiarch::x86_64::X64PageTable;
use page_table_multiarch::{MappingFlags, PageSize, PagingError, PagingResult};
use raw_cpuid::CpuId;
use spin::Mutex;

use super::frames::{self, EARLY_LIMIT};
use super::{image, kept::HeapFrames};
use crate::cpu::local;

/// The upper half of the address space repeats the lower. Guests' RAM is reached there, because
/// the Service VM's begins at 0, which Rust cannot point to.
const MIRROR: u64 = ADDRESS_LIMIT.wrapping_neg();
const LARGE_PAGE: u64 = PageSize::Size2M as u64;
const DATA: MappingFlags = MappingFlags::READ.union(MappingFlags::WRITE);
const DEVICE: MappingFlags = DATA.union(MappingFlags::DEVICE);
/// The power-on value: write-back first, uncached fourth.
const PAT: u64 = 0x0007_0406_0007_0406;

type Table = X64PageTable<HeapFrames>;

static TABLE: Mutex<Option<Table>> = Mutex::new(None);
/// The value for CR3, once the tables are complete.
pub static ROOT: AtomicU64 = AtomicU64::new(0);

/// Where an address is in the mirror.
#[inline]
pub fn mirrored(address: HostPhys) -> *mut u8 {
    (MIRROR + address.as_u64()) as *mut u8
}

/// Builds the tables and switches to them. `later` is left for [`map_blocks`].
pub(super) fn init(map: &MemoryMap, later: Range<u64>) -> PagingResult {
    // No large page holds both RAM and anything else, since the MTRRs would give it two types, and
    // the SDM leaves that undefined.
    let memory = map.regions().iter().filter(|r| r.kind != Kind::Reserved);
    let mut cached: RangeSet = (memory.map(|region| region.range.clone()))
        .chain([image::whole()])
        .map(|range| round_out(range, PAGE))
        .collect();
    // `map_device` takes a large page to be mapped whole or not at all.
    let around = cached.iter().map(|range| round_out(range, LARGE_PAGE));
    let mut uncached: RangeSet = around.chain(Some(0..EARLY_LIMIT)).collect();
    cached.iter().for_each(|range| uncached.remove(range));
    cached.remove(image::code().start..image::constants().end);
    cached.remove(later);
    local::guard_pages(image::boot_block()).for_each(|guard| cached.remove(guard));

    let mut table = Table::try_new()?;
    let code = MappingFlags::READ | MappingFlags::EXECUTE;
    let features = CpuId::new().get_extended_processor_and_feature_identifiers();
    let has_gigabyte_pages = features.is_some_and(|features| features.has_1gib_pages());
    let largest = if has_gigabyte_pages { PageSize::Size1G } else { PageSize::Size2M };
    (cached.iter().map(|range| (range, DATA)))
        .chain(uncached.iter().map(|range| (range, DEVICE)))
        .chain([(image::code(), code), (image::constants(), MappingFlags::READ)])
        .try_for_each(|(range, flags)| map_range(&mut table, range, flags, largest))?;

    mirror(&mut table);
    let root = table.root_paddr().as_usize() as u64;
    // SAFETY: the tables map all that is in use to itself.
    unsafe { x86::controlregs::cr3_write(root) };
    set_memory_types();
    ROOT.store(root, Relaxed);
    frames::set_mapped_limit(ADDRESS_LIMIT);
    *TABLE.lock() = Some(table);
    Ok(())
}

/// Brings the upper half of the root up to date. An entry there is either absent, or right already.
fn mirror(table: &mut Table) {
    let root = table.root_paddr().as_usize() as *const [[AtomicU64; 256]; 2];
    // SAFETY: the root is two such halves. Other CPUs only walk it.
    let [lower, upper] = unsafe { &*root };
    for (entry, copy) in lower.iter().zip(upper).filter(|(_, copy)| copy.load(Relaxed) == 0) {
        copy.store(entry.load(Relaxed), Relaxed);
    }
}

/// Maps the RAM that `init` left out, now that it is known how much of it CPUs' `blocks` take.
pub(super) fn map_blocks(left_out: Range<u64>, blocks: Range<u64>) -> PagingResult {
    let mut ram = RangeSet::from_iter(Some(left_out));
    let guards = (blocks.step_by(local::BLOCK_SIZE as usize)).flat_map(local::guard_pages);
    guards.for_each(|guard| ram.remove(guard));
    let mut table = TABLE.lock();
    let table = table.as_mut().ok_or(PagingError::NotMapped)?;
    (ram.iter()).try_for_each(|range| map_range(table, range, DATA, PageSize::Size2M))
}

/// Gives this CPU the memory types that the tables assume.
pub fn set_memory_types() {
    // SAFETY: every 64-bit CPU has this MSR, and RAM stays write-back.
    unsafe { x86::msr::wrmsr(x86::msr::IA32_PAT, PAT) };
}

fn map_range(
    table: &mut Table,
    mut range: Range<u64>,
    flags: MappingFlags,
    largest: PageSize,
) -> PagingResult {
    let mut cursor = table.cursor();
    while !range.is_empty() {
        // The first MiB has the fixed MTRRs' many types, which no large page may span.
        let sizes = [largest, PageSize::Size2M].into_iter();
        let mut sizes = sizes.filter(|&size| range.start >= size as u64);
        let size = sizes.find(|&size| {
            range.start.is_multiple_of(size as u64) && range.end - range.start >= size as u64
        });
        let (address, size) = (range.start as usize, size.unwrap_or(PageSize::Size4K));
        cursor.map(address.into(), address.into(), size, flags)?;
        range.start += size as u64;
    }
    Ok(())
}

/// Makes a device's registers reachable at their physical address, and says whether they are.
pub fn map_device(start: HostPhys, size: u64) -> bool {
    let Some(end) = start.as_u64().checked_add(size) else { return false };
    let range = start.as_u64()..end;
    if range.end <= EARLY_LIMIT {
        return true;
    }
    let capacity = CpuId::new().get_processor_capacity_feature_info();
    let bits = capacity.map_or(32, |capacity| capacity.physical_address_bits());
    let mut table = TABLE.lock();
    let exists = range.end <= ADDRESS_LIMIT.min(1 << bits);
    let Some(table) = table.as_mut().filter(|_| exists) else {
        return false;
    };
    let mut pages = round_out(range, LARGE_PAGE).step_by(LARGE_PAGE as usize);
    let mut has_added = false;
    let is_mapped = pages.all(|page| {
        if table.query((page as usize).into()).is_ok() {
            return true;
        }
        has_added = true;
        map_range(table, page..page + LARGE_PAGE, DEVICE, PageSize::Size2M).is_ok()
    });
    if has_added {
        mirror(table);
    }
    is_mapped
}

/// Whether every page of a range is mapped with these rights.
pub fn allows(start: HostPhys, size: u64, rights: MappingFlags) -> bool {
    let Some(end) = start.as_u64().checked_add(size) else { return false };
    let range = start.as_u64()..end;
    let table = TABLE.lock();
    let Some(table) = table.as_ref() else {
        return range.end <= EARLY_LIMIT;
    };
    let allowed = |page: u64| {
        let entry = table.query((page as usize).into());
        entry.is_ok_and(|(_, flags, _)| flags.contains(rights))
    };
    range.end <= ADDRESS_LIMIT && round_out(range, PAGE).step_by(PAGE as usize).all(allowed)
}

/// The machine's memory, for reading what firmware and the boot loader left there.
pub struct Physical;

impl FirmwareMemory<'static> for Physical {
    fn bytes(&self, address: u64, length: usize) -> Option<&'static [u8]> {
        let (start, size) = (HostPhys::new(address), length as u64);
        let usable =
            address != 0 && map_device(start, size) && allows(start, size, MappingFlags::READ);
        // SAFETY: the range is mapped, and nothing writes to it before the VMs start.
        usable.then(|| unsafe { core::slice::from_raw_parts(address as *const u8, length) })
    }
}
