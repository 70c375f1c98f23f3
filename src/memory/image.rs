//! The hypervisor's own image: its layout, and its move out of low memory.

use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bulkhead_platform::multiboot::BootInfo;

use crate::cpu::{local, tsc};

unsafe extern "C" {
    static __image_start: u8;
    static __text_end: u8;
    static __data_start: u8;
    static __file_end: u8;
    static __boot_block: u8;
    static __image_end: u8;
    static trampoline_start: u8;
    static trampoline_end: u8;
    fn boot_again(magic: u32, information: u32, home: u64) -> !;
}

/// When the loader handed over. It starts non-zero, so that it is data, which moves with the image.
static ENTERED_AT: AtomicU64 = AtomicU64::new(u64::MAX);

pub fn whole() -> Range<u64> {
    &raw const __image_start as u64..&raw const __image_end as u64
}

pub fn code() -> Range<u64> {
    whole().start..&raw const __text_end as u64
}

pub fn constants() -> Range<u64> {
    code().end..&raw const __data_start as u64
}

pub fn boot_block() -> u64 {
    &raw const __boot_block as u64
}

pub fn trampoline() -> &'static [u8] {
    // SAFETY: the symbols enclose the trampoline, which only the entry code writes.
    unsafe {
        let length = (&raw const trampoline_end).addr() - (&raw const trampoline_start).addr();
        core::slice::from_raw_parts(&raw const trampoline_start, length)
    }
}

pub fn entered_at() -> u64 {
    ENTERED_AT.load(Relaxed)
}

/// Notes the time, for the boot report.
pub fn note_entry() {
    ENTERED_AT.fetch_min(tsc::now(), Relaxed);
}

/// Copies the image to where it will stay, and starts again there. Returns if it is there already.
///
/// # Safety
/// `info` is what the boot loader's two registers lead to. Nothing has changed a static that does
/// not start as zero, since the copy would inherit the change.
pub unsafe fn move_home(info: &BootInfo, magic: u32, information: u32) {
    let home = info.home_for(whole(), local::BLOCK_SIZE);
    if home != whole().start {
        let length = (&raw const __file_end).addr() - whole().start as usize;
        // SAFETY: `home` is unused RAM of the image's size that the early tables map, and the
        // entry code works at any such address.
        unsafe {
            core::ptr::copy_nonoverlapping(&raw const __image_start, home as *mut u8, length);
            boot_again(magic, information, home);
        }
    }
}
