//! The one place where files become text, and text becomes files.
//!
//! Whatever an editor saved, the rest of the crate sees UTF-8 with LF line ends and no mark.

use std::{
    fs::{self, File, Permissions},
    io::{self, Read, Write},
    os::unix::fs::PermissionsExt,
    path::Path,
};

use bulkhead_scenario::Size;

use crate::Diagnostics;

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
    write_bytes(path, text.as_bytes(), overwrite, 0o666)
}

/// `mode` is for a new file; one that is replaced keeps its own.
pub(crate) fn write_bytes(
    path: &Path,
    bytes: &[u8],
    overwrite: bool,
    mode: u32,
) -> Result<(), Diagnostics> {
    let attempt = || -> io::Result<()> {
        let folder = folder_of(path);
        let mut file = tempfile::Builder::new()
            .permissions(Permissions::from_mode(mode))
            .tempfile_in(folder)?;
        if let Ok(old) = fs::metadata(path) {
            file.as_file().set_permissions(old.permissions())?;
        }
        file.write_all(bytes)?;
        file.as_file().sync_all()?;
        if overwrite {
            file.persist(path)?
        } else {
            file.persist_noclobber(path)?
        };
        File::open(folder)?.sync_all()
    };
    attempt().map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => already_exists(path),
        kind => Diagnostics::about(
            path,
            format!("cannot write the file: {kind}"),
            "check that its folder exists, has room and may be written",
        ),
    })
}

pub(crate) fn already_exists(path: &Path) -> Diagnostics {
    Diagnostics::about(
        path,
        "the file exists already",
        "choose another place, or pass --force to replace it",
    )
}

pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
