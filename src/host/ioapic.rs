//! The physical IOAPICs, addressed by global system interrupt (GSI).

use alloc::vec::Vec;
use core::ops::Range;

use bulkhead_platform::acpi::Madt;
use spin::{Mutex, Once};

use super::port;

const WINDOW: u64 = 0x10;
const VERSION: u32 = 0x01;
const FIRST_ENTRY: u32 = 0x10;
pub const MASKED: u64 = 1 << 16;
const PIC_MASKS: [u16; 2] = [0x21, 0xa1];

static IOAPICS: Once<Vec<(Range<u32>, Mutex<Registers>)>> = Once::new();

/// The address of an IOAPIC's index register.
struct Registers(u64);

impl Registers {
    fn window(&mut self, index: u32) -> *mut u32 {
        // SAFETY: the MADT says that an IOAPIC is here, and all below 4 GiB is mapped.
        unsafe { (self.0 as *mut u32).write_volatile(index) };
        (self.0 + WINDOW) as *mut u32
    }

    fn read(&mut self, index: u32) -> u32 {
        // SAFETY: as in `window`.
        unsafe { self.window(index).read_volatile() }
    }

    fn write(&mut self, index: u32, value: u32) {
        // SAFETY: as in `window`.
        unsafe { self.window(index).write_volatile(value) }
    }
}

/// Masks every line of every IOAPIC, and of the PICs.
pub fn init(madt: &Madt) {
    PIC_MASKS.iter().for_each(|&pic| port::write(pic, u8::MAX));
    let found = madt.ioapics.iter().filter_map(|ioapic| {
        let mut registers = Registers(ioapic.address);
        let version = registers.read(VERSION);
        if version == 0 || version == u32::MAX {
            log::warn!("warning: the IOAPIC at {:#x} does not answer", registers.0);
            return None;
        }
        let pins = (version >> 16 & 0xff) + 1;
        let lines = ioapic.first_gsi..ioapic.first_gsi.saturating_add(pins);
        Some((lines, Mutex::new(registers)))
    });
    IOAPICS.call_once(|| found.collect());
    lines().for_each(|gsi| write(gsi, MASKED));
}

pub fn lines() -> impl Iterator<Item = u32> {
    (IOAPICS.get().into_iter().flatten()).flat_map(|(lines, _)| lines.clone())
}

/// The redirection entry, if the machine has this line.
pub fn read(gsi: u32) -> Option<u64> {
    with_entry(gsi, |registers, low| {
        u64::from(registers.read(low + 1)) << 32 | u64::from(registers.read(low))
    })
}

/// Replaces the redirection entry. The line is masked while its halves disagree.
pub fn write(gsi: u32, entry: u64) {
    with_entry(gsi, |registers, low| {
        registers.write(low, (entry | MASKED) as u32);
        registers.write(low + 1, (entry >> 32) as u32);
        registers.write(low, entry as u32);
    });
}

pub fn set_masked(gsi: u32, masked: bool) {
    with_entry(gsi, |registers, low| {
        let others = u64::from(registers.read(low)) & !MASKED;
        registers.write(low, (others | if masked { MASKED } else { 0 }) as u32);
    });
}

fn with_entry<T>(gsi: u32, access: impl FnOnce(&mut Registers, u32) -> T) -> Option<T> {
    let (lines, registers) = (IOAPICS.get()?.iter()).find(|(lines, _)| lines.contains(&gsi))?;
    let low = FIRST_ENTRY + 2 * (gsi - lines.start);
    Some(access(&mut registers.lock(), low))
}
