//! The scenario as a boot module: a header, then the model in postcard's format.
//!
//! Decoding accepts any bytes without panicking, and allocates in proportion to their number.

use alloc::{format, string::String, vec::Vec};

use crate::{Emulator, Scenario, Vm};

/// The first bytes of a compiled scenario, by which it is found among the boot modules.
pub const MAGIC: [u8; 8] = *b"BULKSCEN";
/// Changes whenever a release changes the model.
pub const ENCODING_VERSION: u32 = 1;
pub const MAX_ENCODED_BYTES: usize = 256 * 1024;
const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("this is not a compiled scenario")]
    Magic,
    #[error(
        "the scenario has encoding {0}, not {ENCODING_VERSION}: use the matching bulkhead tool"
    )]
    Version(u32),
    #[error("the scenario has {0} bytes, but at most {MAX_ENCODED_BYTES} are allowed")]
    TooLarge(usize),
    #[error("the scenario is cut short after {0} bytes")]
    Truncated(usize),
    #[error("the scenario is corrupt: its checksum is {found:#010x}, not {expected:#010x}")]
    Checksum { expected: u32, found: u32 },
    #[error("the scenario is malformed: {0}")]
    Malformed(postcard::Error),
}

/// Compiles `scenario`, leaving out what only the tool needs.
pub fn encode(scenario: &Scenario) -> Vec<u8> {
    let scenario = Scenario { board: None, emulator: Emulator::default(), ..scenario.clone() };
    seal(&postcard::to_allocvec(&scenario).expect("every list in the model knows its length"))
}

/// Puts the header before `body`. Fuzzers use this to get past the checksum.
pub fn seal(body: &[u8]) -> Vec<u8> {
    let length = u32::try_from(body.len()).unwrap_or(u32::MAX);
    let header = [ENCODING_VERSION, length, CRC.checksum(body)].map(u32::to_le_bytes);
    [&MAGIC, header.as_flattened(), body].concat()
}

/// Reads a compiled scenario, which may be followed by padding. It is not yet validated.
pub fn decode(bytes: &[u8]) -> Result<Scenario, DecodeError> {
    let truncated = DecodeError::Truncated(bytes.len());
    let rest = bytes.strip_prefix(&MAGIC).ok_or(DecodeError::Magic)?;
    let &[version, length, checksum, ..] = rest.as_chunks().0 else {
        return Err(truncated);
    };
    let [version, length, expected] = [version, length, checksum].map(u32::from_le_bytes);
    if version != ENCODING_VERSION {
        return Err(DecodeError::Version(version));
    }
    let length = length as usize;
    if length > MAX_ENCODED_BYTES {
        return Err(DecodeError::TooLarge(length));
    }
    let body = rest[size_of::<[u32; 3]>()..].get(..length).ok_or(truncated)?;
    match CRC.checksum(body) {
        found if found != expected => Err(DecodeError::Checksum { expected, found }),
        _ => postcard::from_bytes(body).map_err(DecodeError::Malformed),
    }
}

/// Whether a boot module with this string is the image called `tag`: one of the string's words,
/// or the last path component of one, is the tag.
pub fn module_has_tag(module_string: &str, tag: &str) -> bool {
    module_string.split_whitespace().any(|word| word == tag || word.rsplit('/').next() == Some(tag))
}

/// A file that must be given to the hypervisor as a boot module.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Image {
    /// `NAME.kernel`, `NAME.initrd`, `NAME.module0` and so on, or `bulkhead.seed`.
    pub tag: String,
    /// What the scenario said: a path, or `builtin:` and a name.
    pub source: String,
}

impl Vm {
    /// The VM's files, each with its tag.
    pub fn images_mut(&mut self) -> impl Iterator<Item = (String, &mut String)> {
        let name = &self.name;
        let kernel = self.kernel.as_mut().map(|file| (format!("{name}.kernel"), file));
        let initrd = self.initrd.as_mut().map(|file| (format!("{name}.initrd"), file));
        let modules = self.modules.iter_mut().enumerate();
        let modules =
            modules.map(move |(n, module)| (format!("{name}.module{n}"), &mut module.file));
        kernel.into_iter().chain(initrd).chain(modules)
    }
}

impl Scenario {
    /// Replaces the name of each file that the hypervisor loads with its tag, and lists them.
    pub fn tag_images(&mut self) -> Vec<Image> {
        let seed = self.hypervisor.seed_file.as_mut().map(|file| ("bulkhead.seed".into(), file));
        let at_boot = self.vms.iter_mut().filter(|vm| vm.starts_at_boot());
        let replace =
            |(tag, file): (String, _)| Image { source: core::mem::replace(file, tag.clone()), tag };
        at_boot.flat_map(Vm::images_mut).chain(seed).map(replace).collect()
    }
}
