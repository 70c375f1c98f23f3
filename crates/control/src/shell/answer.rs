//! What commands print: lines, tables and dumps of memory.

use alloc::{boxed::Box, format, string::String, vec::Vec};

use super::arguments::Error;

/// What a command prints, piece by piece. An empty piece means that the next is not ready yet.
pub type Answer = Box<dyn Iterator<Item = String> + Send>;
pub type Outcome = Result<Answer, Error>;

/// An answer that is complete already.
pub fn lines(lines: impl IntoIterator<Item = String>) -> Answer {
    Box::new(Vec::from_iter(lines.into_iter().map(|line| line + "\n")).into_iter())
}

/// An answer that another CPU has yet to provide.
pub fn later(mut poll: impl FnMut() -> Option<Answer> + Send + 'static) -> Answer {
    let mut answer = None;
    Box::new(core::iter::from_fn(move || {
        answer = answer.take().or_else(&mut poll);
        answer.as_mut().map_or(Some(String::new()), Iterator::next)
    }))
}

/// Memory in rows of 16 bytes, up to the first row that `read` refuses. Rows are aligned, so each
/// lies in one page.
pub fn hex_dump(
    start: u64,
    length: Option<u32>,
    read: impl Fn(u64, &mut [u8]) -> Option<()> + Send + 'static,
) -> Answer {
    const ROW: u64 = 16;
    const DEFAULT_LENGTH: u32 = 128;
    let mut range = start..start.saturating_add(length.unwrap_or(DEFAULT_LENGTH).into());
    Box::new(core::iter::from_fn(move || {
        let address = range.clone().next()?;
        let size = (ROW - address % ROW).min(range.end - address);
        let row = &mut [0; ROW as usize][..size as usize];
        if read(address, row).is_none() {
            range.start = range.end;
            return Some(format!("error: {}\n", Error::Unmapped(address)));
        }
        range.start += size;
        let hex: String = row.iter().map(|byte| format!(" {byte:02x}")).collect();
        let shown = |&byte: &u8| if byte.is_ascii_graphic() { byte.into() } else { '.' };
        let text: String = row.iter().map(shown).collect();
        Some(format!("{address:016x} {hex:48}  {text}\n"))
    }))
}

/// Redirection entries with their lines.
pub fn ioapic_table(entries: impl IntoIterator<Item = (u32, u64)>) -> Answer {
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

pub fn table(heading: &str, rows: impl Iterator<Item = String>) -> Answer {
    lines([heading.into()].into_iter().chain(rows))
}
