//! The scenario as a boot module: a header, then the model.
//!
//! | Encoding | Body |
//! |---|---|
//! | 2 | CBOR maps with the keys of the TOML file, less those that are absent |
//! | 1 | the types of `v1`, in postcard's format |
//!
//! A reader refuses a key that it does not know, because ignoring one could weaken isolation. So a
//! key that is added to the model must be left out while it is unused: make it an `Option`, or give
//! it `skip_serializing_if`. Older readers then go on accepting the scenarios that they understand.
//!
//! Decoding accepts any bytes without panicking, and allocates in proportion to their number.

mod v1;

use alloc::{string::String, string::ToString, vec::Vec};

use ciborium::Value;
use serde::{Serialize, de::DeserializeOwned};

use crate::{Emulator, Hypervisor, Scenario};

/// The first bytes of a compiled scenario, by which it is found among the boot modules.
pub const MAGIC: [u8; 8] = *b"BULKSCEN";
/// The encoding that [`encode`] writes. A new key does not change it.
pub const ENCODING_VERSION: u32 = 2;
/// Has room for the longest lists that a valid scenario can have, with their keys' names.
pub const MAX_ENCODED_BYTES: usize = 512 * 1024;
const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("this is not a compiled scenario")]
    Magic,
    #[error(
        "the scenario has encoding {0}, and this program reads 1 to {ENCODING_VERSION}: \
         use the matching bulkhead tool"
    )]
    Version(u32),
    #[error("the scenario has {0} bytes, but at most {MAX_ENCODED_BYTES} are allowed")]
    TooLarge(usize),
    #[error("the scenario is cut short after {0} bytes")]
    Truncated(usize),
    #[error("the scenario is corrupt: its checksum is {found:#010x}, not {expected:#010x}")]
    Checksum { expected: u32, found: u32 },
    /// In encoding 1.
    #[error("the scenario is malformed: {0}")]
    Malformed(postcard::Error),
    #[error("the scenario has the key `{0}`, which needs a later release of Bulkhead")]
    UnknownKey(String),
    #[error("the scenario has the value \"{0}\", which needs a later release of Bulkhead")]
    UnknownValue(String),
    /// In encoding 2.
    #[error("the scenario is malformed: {0}")]
    Invalid(String),
}

/// Compiles `scenario`, leaving out what only the tool needs.
pub fn encode(scenario: &Scenario) -> Vec<u8> {
    seal(&to_cbor(&without_tool_keys(scenario)))
}

/// Compiles `scenario` for a hypervisor or device model of release 2c6ac8f. The error is what
/// that release would not understand.
pub fn encode_v1(scenario: &Scenario) -> Result<Vec<u8>, DecodeError> {
    let mut scenario = without_tool_keys(scenario);
    // The tool adds these to every scenario that has a board, and that release never had them.
    scenario.hypervisor.pci_lines.clear();
    let frozen: v1::Scenario = from_cbor(&to_cbor(&scenario))?;
    Ok(seal(&postcard::to_allocvec(&frozen).map_err(DecodeError::Malformed)?))
}

/// Compiles `scenario` in the oldest encoding that holds all of it. This is for files that only a
/// device model reads, since that is installed separately and may be older than the tool.
pub fn encode_oldest(scenario: &Scenario) -> Vec<u8> {
    encode_v1(scenario).unwrap_or_else(|_| encode(scenario))
}

fn without_tool_keys(scenario: &Scenario) -> Scenario {
    let hypervisor = Hypervisor { microcode: None, ..scenario.hypervisor.clone() };
    Scenario { board: None, emulator: Emulator::default(), hypervisor, ..scenario.clone() }
}

/// Puts the header before a `body` in either encoding. Fuzzers use this to get past the checksum.
pub fn seal(body: &[u8]) -> Vec<u8> {
    // Encoding 2 begins with a map, and encoding 1 with the file's version, a small number.
    const CBOR_MAP: u8 = 5;
    let is_cbor = body.first().is_some_and(|head| head >> 5 == CBOR_MAP);
    let version = if is_cbor { ENCODING_VERSION } else { 1 };
    let length = u32::try_from(body.len()).unwrap_or(u32::MAX);
    let header = [version, length, CRC.checksum(body)].map(u32::to_le_bytes);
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
    if !(1..=ENCODING_VERSION).contains(&version) {
        return Err(DecodeError::Version(version));
    }
    let length = length as usize;
    if length > MAX_ENCODED_BYTES {
        return Err(DecodeError::TooLarge(length));
    }
    let body = rest[size_of::<[u32; 3]>()..].get(..length).ok_or(truncated)?;
    let found = CRC.checksum(body);
    if found != expected {
        return Err(DecodeError::Checksum { expected, found });
    }
    if version == 1 {
        let frozen: v1::Scenario = postcard::from_bytes(body).map_err(DecodeError::Malformed)?;
        return from_cbor(&to_cbor(&frozen));
    }
    from_cbor(body)
}

fn to_cbor(model: &impl Serialize) -> Vec<u8> {
    let mut tree = Value::serialized(model).expect("CBOR can hold every type of the model");
    remove_absent_keys(&mut tree);
    let mut bytes = Vec::new();
    ciborium::into_writer(&tree, &mut bytes).expect("a vector takes every byte");
    bytes
}

fn remove_absent_keys(tree: &mut Value) {
    match tree {
        Value::Array(items) => items.iter_mut().for_each(remove_absent_keys),
        Value::Map(entries) => {
            entries.retain(|(_, value)| !value.is_null());
            entries.iter_mut().for_each(|(_, value)| remove_absent_keys(value));
        }
        _ => {}
    }
}

fn from_cbor<T: DeserializeOwned>(mut body: &[u8]) -> Result<T, DecodeError> {
    let model = ciborium::from_reader(&mut body).map_err(|error| match error {
        ciborium::de::Error::Semantic(_, message) => classify(message),
        _ => DecodeError::Invalid("it is not well-formed CBOR".into()),
    })?;
    if !body.is_empty() {
        return Err(DecodeError::Invalid("something follows its last key".into()));
    }
    Ok(model)
}

/// Serde gives the name of what it does not know only as part of its message.
fn classify(message: String) -> DecodeError {
    let name_after = |prefix| Some(message.strip_prefix(prefix)?.split_once('`')?.0.to_string());
    if let Some(key) = name_after("unknown field `") {
        DecodeError::UnknownKey(key)
    } else if let Some(value) = name_after("unknown variant `") {
        DecodeError::UnknownValue(value)
    } else {
        DecodeError::Invalid(message)
    }
}
