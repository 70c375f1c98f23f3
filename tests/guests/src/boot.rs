//! The way in, and what the Multiboot loader has handed over.

use core::ffi::CStr;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::{check, cpu::peek, interrupts, percpu, smp};

core::arch::global_asm!(
    include_str!("boot.s"),
    code32 = const percpu::CODE32,
    code64 = const percpu::KERNEL_CODE,
    data = const percpu::KERNEL_DATA,
    gdt = sym percpu::GDT,
    gdt_size = const size_of_val(&percpu::GDT),
    stacks = sym percpu::STACKS,
    stacks_size = const size_of::<percpu::Stacks>(),
    next_slot = sym smp::NEXT_SLOT,
    enter = sym enter,
    options(att_syntax),
);

/// Names the guest's main function.
#[macro_export]
macro_rules! guest {
    ($main:path) => {
        #[unsafe(no_mangle)]
        fn guest_main() {
            $main()
        }
    };
}

unsafe extern "Rust" {
    safe fn guest_main();
    safe static image_end: u8;
}

static INFORMATION: AtomicU64 = AtomicU64::new(0);

extern "C" fn enter(information: u32) -> ! {
    percpu::load_task_state();
    if percpu::slot() != 0 {
        interrupts::load_table();
        smp::run_task();
    }
    interrupts::fill_table();
    interrupts::load_table();
    INFORMATION.store(information.into(), SeqCst);
    guest_main();
    check::finish()
}

/// A field of the Multiboot information, if the flag with this number says that it is valid.
fn field(flag: u32, offset: u64) -> Option<u64> {
    let information = INFORMATION.load(SeqCst);
    (peek::<u32>(information) & 1 << flag != 0).then(|| peek::<u32>(information + offset).into())
}

fn string(address: u64) -> &'static str {
    // SAFETY: the loader has put a C string there, and the guest leaves it alone.
    unsafe { CStr::from_ptr(address as *const _) }.to_str().expect("a string in UTF-8")
}

pub fn command_line() -> &'static str {
    field(2, 16).map_or("", string)
}

/// The value of the word `name=value` on the command line.
pub fn argument(name: &str) -> Option<&'static str> {
    command_line().split(' ').find_map(|word| word.strip_prefix(name)?.strip_prefix('='))
}

/// An [`argument`] in decimal, or in hexadecimal after `0x`.
pub fn number(name: &str) -> Option<u64> {
    let text = argument(name)?;
    let number =
        text.strip_prefix("0x").map_or(text.parse(), |digits| u64::from_str_radix(digits, 16));
    Some(number.expect("a number"))
}

/// The string and the contents of each module.
pub fn modules() -> impl Iterator<Item = (&'static str, &'static [u8])> {
    let (count, table) = field(3, 20).zip(field(3, 24)).unwrap_or_default();
    (0..count).map(move |index| {
        let [start, end, name] = peek::<[u32; 3]>(table + 16 * index).map(u64::from);
        // SAFETY: the loader has put the module there, and the guest leaves it alone.
        (string(name), unsafe {
            core::slice::from_raw_parts(start as *const u8, (end - start) as usize)
        })
    })
}

/// The usable RAM of the memory map.
pub fn ram() -> impl Iterator<Item = Range<u64>> {
    const USABLE: u32 = 1;
    let (length, map) = field(6, 44).zip(field(6, 48)).expect("a memory map");
    let join = |low: u32, high: u32| u64::from(high) << 32 | u64::from(low);
    core::iter::successors(Some(map), |entry| Some(entry + 4 + u64::from(peek::<u32>(*entry))))
        .take_while(move |&entry| entry < map + length)
        .map(|entry| peek::<[u32; 5]>(entry + 4))
        .filter(|fields| fields[4] == USABLE)
        .map(move |fields| (join(fields[0], fields[1]), join(fields[2], fields[3])))
        .map(|(start, size)| start..start + size)
}

/// The first page above the guest's own image and its modules.
pub fn first_free_page() -> u64 {
    let ends = modules().map(|(_, bytes)| bytes.as_ptr_range().end as u64);
    ends.fold(&raw const image_end as u64, u64::max).next_multiple_of(4096)
}
