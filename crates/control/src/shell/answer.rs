//! What commands print: lines, tables and dumps of memory.

use alloc::{boxed::Box, format, string::String};

use bulkhead_types::task::Task;
use bulkhead_vmm::vcpu::HexBytes;

use super::arguments::Error;

/// Text, in short pieces that are each made when they are asked for.
pub type Text = Box<dyn Iterator<Item = String>>;
pub type Outcome = Result<Answer, Error>;

/// What a command prints.
pub enum Answer {
    Text(Text),
    /// Work that takes long, or that another CPU does, has yet to provide it.
    Later(Task<Answer>),
}

pub fn lines(lines: impl IntoIterator<Item = String, IntoIter: 'static>) -> Answer {
    Answer::Text(Box::new(lines.into_iter().map(|line| line + "\n")))
}

pub fn later(work: impl Future<Output = Answer> + 'static) -> Answer {
    Answer::Later(Box::pin(work))
}

/// Memory in rows of 16 bytes, up to the first row that `read` refuses. Rows are aligned, so each
/// lies in one page.
pub fn hex_dump(
    start: u64,
    length: Option<u32>,
    read: impl Fn(u64, &mut [u8]) -> Option<()> + 'static,
) -> Answer {
    const ROW: u64 = 16;
    const DEFAULT_LENGTH: u32 = 128;
    let mut range = start..start.saturating_add(length.unwrap_or(DEFAULT_LENGTH).into());
    lines(core::iter::from_fn(move || {
        let address = range.clone().next()?;
        let size = (ROW - address % ROW).min(range.end - address);
        let row = &mut [0; ROW as usize][..size as usize];
        if read(address, row).is_none() {
            range.start = range.end;
            return Some(format!("error: {}", Error::Unmapped(address)));
        }
        range.start += size;
        let hex = HexBytes(row);
        let shown = |&byte: &u8| if byte.is_ascii_graphic() { byte.into() } else { '.' };
        let text: String = row.iter().map(shown).collect();
        Some(format!("{address:016x} {hex:48}  {text}"))
    }))
}

/// Redirection entries with their lines.
pub fn ioapic_table(entries: impl IntoIterator<Item = (u32, u64), IntoIter: 'static>) -> Answer {
    let row = |(line, bits)| {
        let entry = bulkhead_devices::RedirectionEntry(bits);
        let trigger = if entry.is_level_triggered() { "level" } else { "edge" };
        let polarity = if entry.is_active_low() { "low" } else { "high" };
        let mask = if entry.is_masked() { "masked" } else { "open" };
        let vector = entry.vector();
        format!("{line:>4}  {bits:016x}  {vector:#04x}    {trigger:7}  {polarity:6}  {mask}")
    };
    table("LINE  ENTRY             VECTOR  TRIGGER  ACTIVE  MASK", entries.into_iter().map(row))
}

pub fn table(heading: &str, rows: impl Iterator<Item = String> + 'static) -> Answer {
    lines([heading.into()].into_iter().chain(rows))
}

/// A line with a cell for each CPU or vCPU. There may be many, so each is a piece of its own.
pub fn row_of_cells(
    title: String,
    columns: usize,
    cell: impl Fn(usize) -> String,
) -> impl Iterator<Item = String> {
    [title].into_iter().chain((0..columns).map(cell)).chain(["\n".into()])
}
