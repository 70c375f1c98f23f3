//! The MSI-X capability, with its table and pending bits.
//!
//! A signal is never lost to a race with an unmask: both sides first publish their change, and then
//! whoever sees the vector both pending and unmasked claims it.

use alloc::boxed::Box;
use core::ops::Range;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed, Ordering::SeqCst};

use super::{Bar, BarKind, Command, ConfigSpace, registers::capability};
use crate::{Board, Msi, Width};

/// The dwords of a table entry: address, upper address, data, control.
const AT_RESET: [u32; 4] = [0, 0, 0, Msix::VECTOR_MASKED];
const WRITABLE: [u32; 4] = [!0b11, u32::MAX, u32::MAX, Msix::VECTOR_MASKED];

const TABLE_SIZE: u32 = 0x7ff;
const BAR_INDEX: u32 = 0b111;

pub struct Msix {
    /// The offset of the control register.
    control: u16,
    table_at: u32,
    pending_at: u32,
    table: Box<[[AtomicU32; 4]]>,
    pending: Box<[AtomicU32]>,
}

impl Msix {
    pub const CAPABILITY_SIZE: u16 = 12;
    pub const ENTRY_SIZE: u64 = 16;
    /// In the control register.
    pub const ENABLE: u32 = 1 << 15;
    const FUNCTION_MASKED: u32 = 1 << 14;
    /// In the last dword of an entry.
    pub const VECTOR_MASKED: u32 = 1 << 0;

    /// Adds the capability for 1 to 2048 vectors, and a 32-bit BAR that holds nothing else.
    pub fn add(config: &mut ConfigSpace, vectors: u16, bar: usize) -> Self {
        let last = u32::from(vectors.saturating_sub(1)) & TABLE_SIZE;
        let half = ((last + 1) * Self::ENTRY_SIZE as u32).next_power_of_two();
        let half = half.max(0x800);
        config.add_bar(bar, Bar::new(BarKind::Memory32, (2 * half).into()));
        let offset = config.add_capability(capability::MSIX, &[0; 10]);
        config.define(offset + 2, Width::Word, last, 0);
        config.define(offset + 4, Width::Dword, bar as u32, 0);
        config.define(offset + 8, Width::Dword, half | bar as u32, 0);
        Self::adopt(config, offset)
    }

    /// Emulates the capability that `config` describes at `offset`. It starts disabled.
    pub fn adopt(config: &mut ConfigSpace, offset: u16) -> Self {
        let control = offset + 2;
        let last = config.read(control, Width::Word) & TABLE_SIZE;
        let writable = Self::ENABLE | Self::FUNCTION_MASKED;
        config.define(control, Width::Word, last, writable);
        Self {
            control,
            table_at: config.read(offset + 4, Width::Dword),
            pending_at: config.read(offset + 8, Width::Dword),
            table: (0..=last).map(|_| AT_RESET.map(AtomicU32::new)).collect(),
            // The pending bits come in whole qwords.
            pending: (0..2 * (last / 64 + 1)).map(|_| 0.into()).collect(),
        }
    }

    pub fn vectors(&self) -> u16 {
        self.table.len() as u16
    }

    /// The offset of the control register in configuration space.
    pub fn control(&self) -> u16 {
        self.control
    }

    /// The table's BAR, and its offsets there.
    pub fn table(&self) -> (usize, Range<u64>) {
        place(self.table_at, size_of_val(&*self.table))
    }

    pub fn is_enabled(&self, config: &ConfigSpace) -> bool {
        config.read(self.control, Width::Word) & Self::ENABLE != 0
    }

    /// A vector's message, while the function may send it.
    pub fn message(&self, config: &ConfigSpace, vector: u16) -> Option<Msi> {
        let [low, high, data, control] = self.table.get(usize::from(vector))?;
        let state = config.read(self.control, Width::Word) & !TABLE_SIZE;
        let open = state == Self::ENABLE
            && control.load(SeqCst) & Self::VECTOR_MASKED == 0
            && config.command().contains(Command::BUS_MASTER);
        open.then(|| Msi {
            address: u64::from(high.load(SeqCst)) << 32 | u64::from(low.load(SeqCst)),
            data: data.load(SeqCst),
        })
    }

    /// Sends a vector now, or when it is unmasked. Does nothing while MSI-X is off.
    pub fn signal(&self, config: &ConfigSpace, board: &dyn Board, vector: u16) {
        if vector < self.vectors() && self.is_enabled(config) {
            self.pending[usize::from(vector / 32)].fetch_or(1 << (vector % 32), SeqCst);
            self.send_if_due(config, board, vector);
        }
    }

    fn send_if_due(&self, config: &ConfigSpace, board: &dyn Board, vector: u16) {
        let (pending, bit) = (&self.pending[usize::from(vector / 32)], 1 << (vector % 32));
        if pending.load(SeqCst) & bit != 0
            && let Some(message) = self.message(config, vector)
            && pending.fetch_and(!bit, SeqCst) & bit != 0
        {
            board.send_msi(message);
        }
    }

    /// Sends every pending vector that is no longer masked.
    pub(super) fn flush(&self, config: &ConfigSpace, board: &dyn Board) {
        (0..self.vectors()).for_each(|vector| self.send_if_due(config, board, vector));
    }

    /// Reads, if the access touches the table.
    pub fn read_table(&self, bar: usize, offset: u64, width: Width) -> Option<u64> {
        let dwords = covered(self.table(), bar, offset, width)?;
        Some(gather(self.table.as_flattened(), dwords))
    }

    pub(super) fn read_pending(&self, bar: usize, offset: u64, width: Width) -> Option<u64> {
        let pending = place(self.pending_at, size_of_val(&*self.pending));
        Some(gather(&self.pending, covered(pending, bar, offset, width)?))
    }

    /// Writes, if the access touches the table, and says which vector's entry that was.
    pub fn write_table(&self, bar: usize, offset: u64, width: Width, value: u64) -> Option<u16> {
        let dwords = covered(self.table(), bar, offset, width)?;
        for (index, half) in dwords.clone().zip([value as u32, (value >> 32) as u32]) {
            self.table.as_flattened()[index].store(half & WRITABLE[index % 4], SeqCst);
        }
        Some((dwords.start / 4) as u16)
    }

    pub fn reset(&self) {
        for (dword, &value) in (self.table.as_flattened().iter()).zip(AT_RESET.iter().cycle()) {
            // There may be thousands, and the stores below order them all.
            dword.store(value, Relaxed);
        }
        self.pending.iter().for_each(|bits| bits.store(0, SeqCst));
    }
}

fn place(register: u32, size: usize) -> (usize, Range<u64>) {
    let start = u64::from(register & !BAR_INDEX);
    ((register & BAR_INDEX) as usize, start..start + size as u64)
}

/// The dwords of a structure that an access covers, if it touches it at all. The specification
/// allows only aligned dwords and qwords; any other access covers none.
fn covered(
    (home, structure): (usize, Range<u64>),
    bar: usize,
    offset: u64,
    width: Width,
) -> Option<Range<usize>> {
    let size = width.bytes() as u64;
    if bar != home || offset >= structure.end || offset + size <= structure.start {
        return None;
    }
    let allowed = width >= Width::Dword && offset.is_multiple_of(size);
    let first = (offset.saturating_sub(structure.start) / 4) as usize;
    Some(first..first + usize::from(allowed) * width.bytes() / 4)
}

fn gather(structure: &[AtomicU32], dwords: Range<usize>) -> u64 {
    let from_the_top = structure[dwords].iter().rev();
    from_the_top.fold(0, |value, dword| value << 32 | u64::from(dword.load(SeqCst)))
}
