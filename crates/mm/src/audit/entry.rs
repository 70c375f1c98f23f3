//! What the hardware makes of an entry, written from the manuals.
//!
//! Nothing here comes from `table`, so that a mistake in one does not hide itself in the other.

use bulkhead_hal::TableFormat;

/// Bits 51:12, in every format.
const FRAME: u64 = (1 << 52) - (1 << 12);
/// PS, in all formats but AMD-Vi's. The lowest level gives this bit other meanings.
const PAGE_SIZE_BIT: u64 = 1 << 7;

/// SDM volume 3, "EPT Translation Mechanism": any one of the three rights makes an entry present.
const EPT_READ_WRITE_EXECUTE: u64 = 0b111;
const EPT_EXECUTE: u64 = 1 << 2;
/// APM volume 2, "Page-Translation-Table Entry Fields".
const NPT_P: u64 = 1 << 0;
const NPT_NX: u64 = 1 << 63;
/// VT-d specification, "Second-Stage Paging Entries": a page may be write-only.
const VTD_READ_WRITE: u64 = 0b11;
/// AMD I/O Virtualization Technology specification, "I/O Page Tables for Host Translations".
const AMD_VI_PR: u64 = 1 << 0;
const AMD_VI_NEXT_LEVEL_SHIFT: u32 = 9;

pub enum Entry {
    Absent,
    Level(u64),
    Page { start: u64, is_executable: bool },
}

/// How many bits of an address lie below the index into the level where a walk starts.
pub fn top_shift(format: TableFormat) -> u32 {
    match format {
        TableFormat::Ept | TableFormat::Npt | TableFormat::AmdVi => 39,
        TableFormat::Vtd { levels, .. } => 3 + 9 * u32::from(levels),
    }
}

/// Decodes an entry that covers `1 << shift` bytes. Reserved bits, and rights that a higher level
/// withholds, are ignored: they can only make the hardware reach less than this says.
#[inline]
pub fn decode(format: TableFormat, bits: u64, shift: u32) -> Entry {
    let (presence, is_executable) = match format {
        TableFormat::Ept => (EPT_READ_WRITE_EXECUTE, bits & EPT_EXECUTE != 0),
        TableFormat::Npt => (NPT_P, bits & NPT_NX == 0),
        TableFormat::Vtd { .. } => (VTD_READ_WRITE, false),
        TableFormat::AmdVi => return decode_amd_vi(bits, shift),
    };
    if bits & presence == 0 {
        Entry::Absent
    } else if shift == 12 || bits & PAGE_SIZE_BIT != 0 {
        Entry::Page { start: (bits & FRAME) >> shift << shift, is_executable }
    } else {
        Entry::Level(bits & FRAME)
    }
}

fn decode_amd_vi(bits: u64, shift: u32) -> Entry {
    let level_below = u64::from((shift - 12) / 9);
    let page = |start: u64| Entry::Page { start: start >> shift << shift, is_executable: false };
    match bits >> AMD_VI_NEXT_LEVEL_SHIFT & 0b111 {
        _ if bits & AMD_VI_PR == 0 => Entry::Absent,
        0 => page(bits & FRAME),
        next if next == level_below => Entry::Level(bits & FRAME),
        // It skips levels, or is a page of some other size. No VM owns the end of the address space.
        _ => page(FRAME),
    }
}
