//! Finds a CPU's update in microcode as its vendor publishes it.
//!
//! The bytes are any number of Intel's updates (SDM volume 3, 11.11) and AMD's containers (Linux's
//! `amd-ucode` files), one after another. The CPU itself checks an update's signature.

use alloc::vec::Vec;

use super::{Identity, Vendor};
use crate::{bytes::Fields, cpu::Cpu};

/// The tag of the boot module.
pub const MODULE_TAG: &str = "bulkhead.microcode";

const IA32_PLATFORM_ID: u32 = 0x17;
const IA32_BIOS_UPDT_TRIG: u32 = 0x79;
const AMD_PATCH_LOADER: u32 = 0xc001_0020;

const INTEL_HEADER_VERSION: u32 = 1;
const AMD_CONTAINER_MAGIC: u32 = 0x0041_4d44;
const AMD_TABLE_SECTION: u32 = 0;
const AMD_PATCH_SECTION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the microcode at byte {offset} {defect}")]
pub struct Error {
    pub offset: usize,
    pub defect: Defect,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Defect {
    #[error("is in neither Intel's format nor AMD's")]
    Format,
    #[error("is cut short")]
    Truncated,
    #[error("has sizes that do not add up")]
    Sizes,
    #[error("has a wrong checksum")]
    Checksum,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Update<'a> {
    pub vendor: Vendor,
    pub revision: u32,
    /// What the CPU is given the address of. Intel's must be aligned to 16 bytes.
    pub data: &'a [u8],
    /// The CPUs that it is for: a signature, and a mask of Intel's platform IDs.
    targets: Vec<(u32, u32)>,
    /// The oldest revision on top of which it can be loaded.
    least_revision: u32,
    /// The part that adds up to zero, and where it starts.
    summed: (usize, &'a [u8]),
}

impl Update<'_> {
    /// The MSR to which the address of [`Self::data`] is written.
    pub fn trigger(&self) -> u32 {
        if self.vendor == Vendor::Amd { AMD_PATCH_LOADER } else { IA32_BIOS_UPDT_TRIG }
    }

    /// Whether this CPU should load it.
    pub fn suits(&self, cpu: &impl Cpu) -> bool {
        let id = Identity::of(cpu);
        if id.vendor != self.vendor || id.is_nested {
            return false;
        }
        let is_amd = id.vendor == Vendor::Amd;
        let platform = if is_amd { 1 } else { 1 << (cpu.msr(IA32_PLATFORM_ID) >> 50 & 7) };
        let is_target = |&(signature, platforms): &(u32, u32)| {
            signature == id.signature && platforms & platform != 0
        };
        let current = id.microcode(cpu);
        // An AMD thread shows its sibling's new revision, though part of an update is its own.
        let is_new = self.revision > current || is_amd && self.revision == current;
        is_new && current >= self.least_revision && self.targets.iter().any(is_target)
    }

    /// What stays true of it once the bytes that it was found in are gone.
    pub fn without_data(self) -> Update<'static> {
        let Self { vendor, revision, targets, least_revision, .. } = self;
        Update { vendor, revision, data: &[], targets, least_revision, summed: (0, &[]) }
    }

    /// Reads every byte, so the hypervisor does this only for the update that it will load.
    pub fn verify(&self) -> Result<(), Error> {
        let (offset, bytes) = self.summed;
        let words = bytes.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word));
        match words.fold(0, u32::wrapping_add) {
            0 => Ok(()),
            _ => Err(Error { offset, defect: Defect::Checksum }),
        }
    }
}

/// The newest update that suits this CPU, if there is one.
pub fn newest_for<'a>(bytes: &'a [u8], cpu: &impl Cpu) -> Result<Option<Update<'a>>, Error> {
    let suitable = parse(bytes)?.into_iter().filter(|update| update.suits(cpu));
    let newest = suitable.max_by_key(|update| update.revision);
    newest.iter().try_for_each(Update::verify)?;
    Ok(newest)
}

/// Every update in `bytes`.
pub fn parse(bytes: &[u8]) -> Result<Vec<Update<'_>>, Error> {
    let (mut updates, mut offset) = (Vec::new(), 0);
    while offset < bytes.len() {
        let rest = &bytes[offset..];
        let length = match rest.u32_at(0) {
            INTEL_HEADER_VERSION => intel_update(rest, offset, &mut updates),
            AMD_CONTAINER_MAGIC => amd_container(rest, &mut updates),
            _ => Err(Defect::Format),
        };
        offset += length.map_err(|defect| Error { offset, defect })?;
    }
    Ok(updates)
}

/// Returns its length.
fn intel_update<'a>(
    bytes: &'a [u8],
    offset: usize,
    updates: &mut Vec<Update<'a>>,
) -> Result<usize, Defect> {
    const REVISION: usize = 4;
    const SIGNATURE: usize = 12;
    const LOADER_VERSION: usize = 20;
    const PLATFORMS: usize = 24;
    const DATA_SIZE: usize = 28;
    const TOTAL_SIZE: usize = 32;
    const HEADER_BYTES: usize = 48;
    const TABLE_HEADER_BYTES: usize = 20;
    const TABLE_ENTRY_BYTES: usize = 12;
    /// What the sizes are in an update that gives none.
    const OLD_SIZES: (usize, usize) = (2000, 2048);

    let header = bytes.get(..HEADER_BYTES).ok_or(Defect::Truncated)?;
    if header.u32_at(LOADER_VERSION) != 1 {
        return Err(Defect::Format);
    }
    let (data_size, total_size) = match header.u32_at(DATA_SIZE) {
        0 => OLD_SIZES,
        size => (size as usize, header.u32_at(TOTAL_SIZE) as usize),
    };
    let whole = bytes.get(..total_size).ok_or(Defect::Truncated)?;
    let (main, table) = whole.split_at_checked(HEADER_BYTES + data_size).ok_or(Defect::Sizes)?;

    // The extended signature table names further CPUs that take the same update.
    let mut targets = Vec::from([(header.u32_at(SIGNATURE), header.u32_at(PLATFORMS))]);
    if !table.is_empty() {
        if table.len() != TABLE_HEADER_BYTES + table.u32_at(0) as usize * TABLE_ENTRY_BYTES {
            return Err(Defect::Sizes);
        }
        let entries = table[TABLE_HEADER_BYTES..].chunks_exact(TABLE_ENTRY_BYTES);
        targets.extend(entries.map(|entry| (entry.u32_at(0), entry.u32_at(4))));
    }
    updates.push(Update {
        vendor: Vendor::Intel,
        revision: header.u32_at(REVISION),
        data: &main[HEADER_BYTES..],
        targets,
        least_revision: 0,
        // The table adds up to zero by itself.
        summed: (offset, whole),
    });
    Ok(total_size)
}

/// A table from signatures to equivalence IDs, then patches that each name such an ID. Returns its
/// length, which no field gives.
fn amd_container<'a>(bytes: &'a [u8], updates: &mut Vec<Update<'a>>) -> Result<usize, Defect> {
    const TABLE_ENTRY_BYTES: usize = 16;
    const ENTRY_ID: usize = 12;
    const PATCH_REVISION: usize = 4;
    const PATCH_LEAST_REVISION: usize = 12;
    const PATCH_ID: usize = 24;
    const PATCH_HEADER_BYTES: usize = 32;

    let mut rest = &bytes[size_of_val(&AMD_CONTAINER_MAGIC)..];
    if rest.u32_at(0) != AMD_TABLE_SECTION {
        return Err(Defect::Format);
    }
    let table = take_section(&mut rest)?;
    while rest.u32_at(0) == AMD_PATCH_SECTION && !is_intel_header(rest) {
        let patch = take_section(&mut rest)?;
        if patch.len() < PATCH_HEADER_BYTES {
            return Err(Defect::Sizes);
        }
        let entries = table.chunks_exact(TABLE_ENTRY_BYTES);
        let entries = entries.filter(|entry| entry.u16_at(ENTRY_ID) == patch.u16_at(PATCH_ID));
        let (revision, least) = (patch.u32_at(PATCH_REVISION), patch.u32_at(PATCH_LEAST_REVISION));
        updates.push(Update {
            vendor: Vendor::Amd,
            revision,
            data: patch,
            targets: entries.map(|entry| (entry.u32_at(0), u32::MAX)).collect(),
            // Older patches have a checksum there. A revision differs only in its last byte.
            least_revision: if least >> 8 == revision >> 8 { least } else { 0 },
            summed: (0, &[]),
        });
    }
    Ok(bytes.len() - rest.len())
}

/// Intel's header begins with the same number as a section of AMD's. In its place for the loader's
/// version, which is 1, AMD's patch has a checksum, a revision or 0.
fn is_intel_header(bytes: &[u8]) -> bool {
    bytes.u32_at(20) == 1
}

/// A section is its type, its length and its contents.
fn take_section<'a>(rest: &mut &'a [u8]) -> Result<&'a [u8], Defect> {
    let length = rest.u32_at(4) as usize;
    let (section, after) = rest.split_at_checked(8 + length).ok_or(Defect::Truncated)?;
    *rest = after;
    Ok(&section[8..])
}
