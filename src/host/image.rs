//! The hypervisor's own image: its entry code, its layout, and its move out of low memory.

use core::arch::global_asm;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bulkhead_platform::multiboot::BootInfo;

use super::paging::{self, Physical};
use super::{clock, cpu, smp};

global_asm!(
    include_str!("../../boot/multiboot.S"),
    include_str!("../../boot/entry.S"),
    include_str!("../../boot/trampoline.S"),
    boot_cpu = sym boot_cpu,
    other_cpu = sym smp::other_cpu,
    page_table_root = sym paging::ROOT,
    next_block = sym smp::NEXT_BLOCK,
    block_size = const cpu::BLOCK_SIZE,
    options(att_syntax),
);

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

/// The first Rust code. Before the move it must change no static that does not start as zero,
/// since the copy would inherit the change.
extern "C" fn boot_cpu(magic: u32, information: u32) -> ! {
    ENTERED_AT.fetch_min(clock::now(), Relaxed);
    let info = BootInfo::read(&Physical, magic, information.into());
    let (image, align) = (whole(), cpu::BLOCK_SIZE);
    let home = info.as_ref().map(|i| i.home_for(image.clone(), align));
    if let Some(home) = home.ok().filter(|&home| home != image.start) {
        let length = (&raw const __file_end).addr() - image.start as usize;
        // SAFETY: `home` is unused RAM of the image's size that the early tables map, and the
        // entry code works at any such address.
        unsafe {
            core::ptr::copy_nonoverlapping(&raw const __image_start, home as *mut u8, length);
            boot_again(magic, information, home);
        }
    }
    // SAFETY: the entry code put this CPU on the boot block's stack.
    unsafe { cpu::init(0) };
    crate::main(info)
}
