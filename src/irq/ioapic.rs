//! The physical IOAPICs, addressed by global system interrupt (GSI).

use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use bulkhead_hal::{IrqTarget, Line, LineMasks, MaskRegisters};
use bulkhead_platform::acpi::Madt;
use bulkhead_types::{HostPhys, Msi};
use spin::{Mutex, Once};

use crate::cpu::local;

const IOWIN: usize = 0x10;
const IOAPICVER: u32 = 0x01;
const IOREDTBL: u32 = 0x10;
const DELIVERY_MODE: u64 = 0b111 << 8;
const SMI: u64 = 0b010 << 8;
const ACTIVE_LOW: u64 = 1 << 13;
const LEVEL_TRIGGERED: u64 = 1 << 15;
const MASKED: u64 = 1 << 16;
/// No IOAPIC has this GSI.
const NO_LINE: u32 = u32::MAX;

static IOAPICS: Once<Vec<Controller>> = Once::new();

struct Controller {
    lines: Range<u32>,
    chip: LineMasks<IoApic>,
    pins: Vec<Pin>,
}

#[derive(Default)]
struct Pin {
    /// It leads to a real-time or safety VM.
    is_critical: AtomicBool,
    /// The entry of a CPU's `level_lines` that names it.
    noted_at: Mutex<Option<&'static AtomicU32>>,
}

/// The address of an IOAPIC's IOREGSEL.
struct IoApic(HostPhys);

impl IoApic {
    fn window(&mut self, index: u32) -> *mut u32 {
        // SAFETY: the MADT says that an IOAPIC is here, and all below 4 GiB is mapped.
        unsafe { (self.0.as_usize() as *mut u32).write_volatile(index) };
        (self.0 + IOWIN).as_usize() as *mut u32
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

impl MaskRegisters for IoApic {
    fn set_masked(&mut self, pin: u8, masked: bool) {
        let others = u64::from(self.read(low_half(pin))) & !MASKED;
        self.write(low_half(pin), (others | if masked { MASKED } else { 0 }) as u32);
    }
}

/// The register with the low half of a pin's redirection entry.
fn low_half(pin: u8) -> u32 {
    IOREDTBL + 2 * u32::from(pin)
}

/// Masks every line of every IOAPIC, but for those by which firmware gets its SMIs.
pub fn init(madt: &Madt) {
    let found = madt.ioapics.iter().filter_map(|ioapic| {
        let mut chip = IoApic(HostPhys::new(ioapic.address));
        let version = chip.read(IOAPICVER);
        if version == 0 || version == u32::MAX {
            log::warn!("warning: the IOAPIC at {:#x} does not answer", ioapic.address);
            return None;
        }
        let pins = (version >> 16 & 0xff) + 1;
        let lines = ioapic.first_gsi..ioapic.first_gsi.saturating_add(pins);
        let pins = lines.clone().map(|_| Pin::default()).collect();
        Some(Controller { lines, chip: LineMasks::new(chip), pins })
    });
    IOAPICS.call_once(|| found.collect());
    let is_firmwares = |gsi| read(gsi).is_some_and(|entry| entry & DELIVERY_MODE == SMI);
    lines().filter(|&gsi| !is_firmwares(gsi)).for_each(|gsi| write(gsi, MASKED));
}

pub fn lines() -> impl Iterator<Item = u32> {
    (IOAPICS.get().into_iter().flatten()).flat_map(|controller| controller.lines.clone())
}

/// The redirection entry, if the machine has this line.
pub fn read(gsi: u32) -> Option<u64> {
    with_entry(gsi, |chip, low| u64::from(chip.read(low + 1)) << 32 | u64::from(chip.read(low)))
}

/// Replaces the redirection entry. The line is masked while its halves disagree.
fn write(gsi: u32, entry: u64) {
    with_entry(gsi, |chip, low| {
        chip.write(low, (entry | MASKED) as u32);
        chip.write(low + 1, (entry >> 32) as u32);
        chip.write(low, entry as u32);
    });
}

pub fn set_masked(gsi: u32, masked: bool) {
    let Some((controller, pin)) = find(gsi) else { return };
    if controller.pins[usize::from(pin)].is_critical.load(SeqCst) {
        controller.chip.post(pin, masked);
    } else {
        // If it posted too, a critical VM's CPU could be left to make this VM's changes.
        controller.chip.with(|chip| chip.set_masked(pin, masked));
    }
}

/// Makes a line send a message that leads to a target, or nothing, and leaves it masked.
pub fn route(line: Line, route: Option<(IrqTarget, Msi)>) {
    // Passing through edge mode clears an interrupt that a guest left unacknowledged.
    write(line.gsi, MASKED);
    let Some((controller, pin)) = find(line.gsi) else { return };
    let pin = &controller.pins[usize::from(pin)];
    pin.is_critical.store(route.is_some_and(|(target, _)| target.is_critical), SeqCst);
    if let Some(noted) = pin.noted_at.lock().take() {
        // Another line may have got that vector since.
        _ = noted.compare_exchange(line.gsi, NO_LINE, SeqCst, SeqCst);
    }
    let Some((target, Msi { address, .. })) = route else { return };
    if line.level_triggered
        && !target.direct
        && let Some(cpu) = local::get(target.cpu)
    {
        let lines = cpu.level_lines.call_once(|| (0..=u8::MAX).map(|_| NO_LINE.into()).collect());
        let noted = &lines[usize::from(target.vector)];
        noted.store(line.gsi, SeqCst);
        *pin.noted_at.lock() = Some(noted);
    }
    // In either format of message, bits 63:48 of an entry are bits 19:4 of the address. No
    // remapping table is so long that it needs bit 2.
    let destination = address >> 4 << 48;
    let trigger = if line.level_triggered { LEVEL_TRIGGERED } else { 0 };
    let polarity = if line.active_low { ACTIVE_LOW } else { 0 };
    write(line.gsi, destination | MASKED | trigger | polarity | u64::from(target.vector));
}

/// Keeps a line that is still asserted from interrupting this CPU again right after the EOI.
#[inline]
pub(super) fn mask_if_level(vector: u8) {
    if let Some(lines) = local::current().level_lines.get() {
        set_masked(lines[usize::from(vector)].load(SeqCst), true);
    }
}

fn with_entry<T>(gsi: u32, access: impl FnOnce(&mut IoApic, u32) -> T) -> Option<T> {
    let (controller, pin) = find(gsi)?;
    Some(controller.chip.with(|chip| access(chip, low_half(pin))))
}

fn find(gsi: u32) -> Option<(&'static Controller, u8)> {
    let controller = IOAPICS.get()?.iter().find(|controller| controller.lines.contains(&gsi))?;
    Some((controller, (gsi - controller.lines.start) as u8))
}
