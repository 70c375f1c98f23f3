//! The one place where files become text, and text becomes files.
//!
//! Whatever an editor saved, the rest of the crate sees UTF-8 with LF line ends and no mark.

use std::{fs::File, io::Read, path::Path};

use bulkhead_scenario::Size;

use crate::{Diagnostics, PendingFile};

pub const LARGEST_TOML: Size = Size::mib(1);
const BYTE_ORDER_MARK: char = '\u{feff}';

/// Reads a text file of at most `limit` bytes.
pub fn read(path: &Path, limit: Size) -> Result<String, Diagnostics> {
    decode(path, &read_bytes(path, limit)?)
}

pub(crate) fn read_bytes(path: &Path, limit: Size) -> Result<Vec<u8>, Diagnostics> {
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(limit.0 + 1).read_to_end(&mut bytes)).map_err(
        |error| {
            Diagnostics::about(path, format!("cannot read the file: {error}"), "check the path")
        },
    )?;
    refuse_past(limit, path, &bytes)?;
    Ok(bytes)
}

pub(crate) fn refuse_past(limit: Size, path: &Path, bytes: &[u8]) -> Result<(), Diagnostics> {
    if bytes.len() as u64 > limit.0 {
        let cause = format!("the file is larger than the limit of {limit}");
        return Err(Diagnostics::about(path, cause, "check that this is the file you meant"));
    }
    Ok(())
}

/// Decodes UTF-8 or UTF-16. Code pages cannot be told apart, so they are refused.
pub(crate) fn decode(path: &Path, bytes: &[u8]) -> Result<String, Diagnostics> {
    // Without a mark, UTF-16 shows in the zero half of the first character, which is ASCII.
    let decoded = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes)
            .map(String::from)
            .map_err(|error| String::from_utf8_lossy(&bytes[..error.valid_up_to()]).into_owned()),
    };
    let valid_start = match decoded {
        Ok(text) => match text.split_once('\0') {
            None => {
                return Ok(text
                    .trim_start_matches(BYTE_ORDER_MARK)
                    .replace("\r\n", "\n")
                    .replace('\r', "\n"));
            }
            Some((start, _)) => start.into(),
        },
        Err(start) => start,
    };
    let end = valid_start.len();
    let cause = "the file is not text in UTF-8 or UTF-16";
    Err(Diagnostics::at(path, &valid_start, end..end, cause, "save it as UTF-8"))
}

/// On failure, gives the text up to the defect.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match character {
            Ok(character) => text.push(character),
            Err(_) => return Err(text),
        }
    }
    if odd_byte.is_empty() { Ok(text) } else { Err(text) }
}

/// Writes a whole file or, on failure, changes nothing.
pub fn write(path: &Path, text: &str, overwrite: bool) -> Result<(), Diagnostics> {
    PendingFile::new(path)?.fill(text.as_bytes())?.persist(overwrite)
}
