//! Writes caches back to RAM.

use core::arch::asm;

use bulkhead_types::ram::{Page, WORD};
use spin::Lazy;

use super::features;

/// CLFLUSH's line on every 64-bit CPU.
const LINE_BYTES: usize = 64;

/// CLFLUSHOPT does not wait for the line before, and so is many times as fast.
static HAS_CLFLUSHOPT: Lazy<bool> =
    Lazy::new(|| features().get_extended_feature_info().is_some_and(|it| it.has_clflushopt()));

pub fn flush_all() {
    // SAFETY: this changes the contents of no memory.
    unsafe { asm!("wbinvd", options(nostack, preserves_flags)) };
}

pub fn flush_page(page: &Page) {
    let has_clflushopt = *HAS_CLFLUSHOPT;
    // SAFETY: as in `flush_all`, and the page is mapped.
    unsafe {
        for line in page.iter().step_by(LINE_BYTES / WORD) {
            if has_clflushopt {
                asm!("clflushopt [{}]", in(reg) line, options(nostack, preserves_flags));
            } else {
                asm!("clflush [{}]", in(reg) line, options(nostack, preserves_flags));
            }
        }
        asm!("mfence", options(nostack, preserves_flags));
    }
}
