//! Linear to guest-physical addresses: 32-bit, PAE, four-level and five-level paging.
//!
//! Nothing is cached, so every walk reads the guest's tables as they are now. A table outside RAM
//! maps nothing.

use core::sync::atomic::Ordering::{AcqRel, Acquire};

use x86_64::{
    registers::control::{Cr0Flags, Cr4Flags, EferFlags},
    structures::{idt::PageFaultErrorCode as Code, paging::PageTableFlags as Flags},
};

use crate::{
    ram::{Ram, WORD, page_offset, page_room, read_page, word},
    state::{CpuState, Exception, Register},
};

const PRESENT: u64 = Flags::PRESENT.bits();
const ACCESSED: u64 = Flags::ACCESSED.bits();
const DIRTY: u64 = Flags::DIRTY.bits();
const LARGE: u64 = Flags::HUGE_PAGE.bits();
const NO_EXECUTE: u64 = Flags::NO_EXECUTE.bits();
const FRAME: u64 = 0x000f_ffff_ffff_f000;
/// The flags of a large page, which include its PAT bit.
const LARGE_FLAGS: u64 = 0x1fff;
/// The low reserved bits of a PAE page-directory pointer (PDPTE).
const POINTER_RESERVED: u64 = 0x1e6;
/// The part of CR3 that locates the four pointers.
const POINTER_TABLE: u64 = 0xffff_ffe0;

const SMALL_SHIFT: u32 = 12;
const LEVEL_BITS: u32 = 9;
const DIRECTORY_SHIFT: u32 = SMALL_SHIFT + LEVEL_BITS;
const GIGABYTE_SHIFT: u32 = DIRECTORY_SHIFT + LEVEL_BITS;
const MAX_LEVELS: usize = 5;

/// How often a walk starts over because another CPU changed an entry under it. After that it
/// keeps the last translation, as a TLB would.
const MAX_RETRIES: usize = 8;

const NOT_PRESENT: Code = Code::empty();
const RESERVED_BIT: Code = Code::PROTECTION_VIOLATION.union(Code::MALFORMED_TABLE);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    /// Also the read of a read-modify-write.
    Write,
    Fetch,
}

/// Who makes an access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Actor {
    User,
    Supervisor,
    /// The supervisor with RFLAGS.AC set, which lifts SMAP.
    SupervisorForUser,
}

/// The registers that decide how addresses are translated.
#[derive(Clone, Copy, Debug)]
pub struct Paging {
    pub cr0: Cr0Flags,
    pub cr3: u64,
    pub cr4: Cr4Flags,
    pub efer: EferFlags,
}

/// A page-table entry that a walk used.
#[derive(Clone, Copy, Default)]
struct Entry {
    address: u64,
    value: u64,
}

impl Paging {
    #[inline]
    pub fn of(cpu: &(impl CpuState + ?Sized)) -> Self {
        Self {
            cr0: Cr0Flags::from_bits_retain(cpu.get(Register::Cr0)),
            cr3: cpu.get(Register::Cr3),
            cr4: Cr4Flags::from_bits_retain(cpu.get(Register::Cr4)),
            efer: EferFlags::from_bits_retain(cpu.get(Register::Efer)),
        }
    }

    /// Where `linear` leads, whatever its page's rights. This changes nothing.
    pub fn lookup(&self, ram: &impl Ram, linear: u64) -> Option<u64> {
        self.is_canonical(linear).then(|| self.walk(ram, linear, |_| {}).ok())?
    }

    /// Reads as many of `bytes` as are mapped to RAM, and says how many. This changes nothing.
    pub fn read(&self, ram: &impl Ram, linear: u64, bytes: &mut [u8]) -> usize {
        let mut done = 0;
        while done < bytes.len() {
            let next = linear.wrapping_add(done as u64);
            let Some(page) = self.lookup(ram, next).and_then(|at| ram.page(at)) else {
                break;
            };
            let end = bytes.len().min(done + page_room(next));
            read_page(page, page_offset(next), &mut bytes[done..end]);
            done = end;
        }
        done
    }

    /// The four page-directory pointers that PAE paging loads from CR3, or the fault for bad ones.
    pub fn pdptes(&self, ram: &impl Ram) -> Result<[u64; 4], Exception> {
        let mut pointers = [0; 4];
        for (index, pointer) in (0..).zip(&mut pointers) {
            *pointer = self.pointer(ram, index).ok_or(Exception::GENERAL_PROTECTION)?;
        }
        Ok(pointers)
    }

    #[inline]
    pub(crate) fn is_long_mode(&self) -> bool {
        self.efer.contains(EferFlags::LONG_MODE_ACTIVE)
    }

    /// Whether the current mode has such a linear address.
    pub fn is_canonical(&self, linear: u64) -> bool {
        if !self.is_long_mode() {
            return u32::try_from(linear).is_ok();
        }
        let unused = u64::BITS - self.top_shift() - LEVEL_BITS;
        ((linear << unused) as i64 >> unused) as u64 == linear
    }

    /// [`Self::lookup`] for an address that the CPU has just used, and whose entries it has thus
    /// checked. A guest that has changed them since can only redirect it within its own RAM.
    #[inline(always)]
    pub(crate) fn follow(&self, ram: &impl Ram, linear: u64) -> Option<u64> {
        if !self.is_long_mode() || self.cr4.contains(Cr4Flags::L5_PAGING) {
            return self.lookup(ram, linear);
        }
        let mut entry = self.cr3;
        for shift in [GIGABYTE_SHIFT + LEVEL_BITS, GIGABYTE_SHIFT, DIRECTORY_SHIFT, SMALL_SHIFT] {
            let address = (entry & FRAME) + index(linear, shift) * WORD as u64;
            entry = check(load(ram, address), 0).ok()?;
            if shift == SMALL_SHIFT || entry & LARGE != 0 {
                return Some(within(entry, shift, linear));
            }
        }
        None
    }

    /// Translates as the CPU does: with its checks, and setting the accessed and dirty bits.
    pub(crate) fn translate(
        &self,
        ram: &impl Ram,
        linear: u64,
        access: Access,
        actor: Actor,
    ) -> Result<u64, Exception> {
        let fault = |cause| Exception::page_fault(linear, self.error_code(cause, access, actor));
        let mut retries = 0;
        loop {
            let mut entries = [Entry::default(); MAX_LEVELS];
            let mut depth = 0;
            let record = |entry| {
                entries[depth] = entry;
                depth += 1;
            };
            let physical = self.walk(ram, linear, record).map_err(fault)?;
            let Some((leaf, tables)) = entries[..depth].split_last() else {
                return Ok(physical);
            };
            if !self.allows(&entries[..depth], access, actor) {
                return Err(fault(Code::PROTECTION_VIOLATION));
            }
            let dirty = if access == Access::Write { DIRTY } else { 0 };
            let marked = tables.iter().all(|entry| self.mark(ram, entry, ACCESSED))
                && self.mark(ram, leaf, ACCESSED | dirty);
            if marked || retries == MAX_RETRIES {
                return Ok(physical);
            }
            retries += 1;
        }
    }

    #[inline(always)]
    fn walk(&self, ram: &impl Ram, linear: u64, mut visit: impl FnMut(Entry)) -> Result<u64, Code> {
        let mut reserved = beyond_memory(ram);
        let (mut table, mut shift) = if self.is_long_mode() {
            reserved &= FRAME;
            (self.cr3, self.top_shift())
        } else if !self.cr0.contains(Cr0Flags::PAGING) {
            return Ok(linear);
        } else if self.has_wide_entries() {
            reserved &= !NO_EXECUTE;
            let pointer = self.pointer(ram, linear >> GIGABYTE_SHIFT & 3);
            (check(pointer.ok_or(RESERVED_BIT)?, 0)?, DIRECTORY_SHIFT)
        } else {
            return self.walk_32_bit(ram, linear, visit);
        };
        if !self.efer.contains(EferFlags::NO_EXECUTE_ENABLE) {
            reserved |= NO_EXECUTE;
        }
        loop {
            let address = (table & FRAME) + index(linear, shift) * WORD as u64;
            let value = check(load(ram, address), reserved)?;
            visit(Entry { address, value });
            if shift == SMALL_SHIFT || value & LARGE != 0 {
                let offset = (1 << shift) - 1;
                if shift > GIGABYTE_SHIFT || value & offset & !LARGE_FLAGS != 0 {
                    return Err(RESERVED_BIT);
                }
                return Ok(within(value, shift, linear));
            }
            table = value;
            shift -= LEVEL_BITS;
        }
    }

    #[inline(never)]
    fn walk_32_bit(
        &self,
        ram: &impl Ram,
        linear: u64,
        mut visit: impl FnMut(Entry),
    ) -> Result<u64, Code> {
        const LARGE_SHIFT: u32 = 22;
        const LARGE_OFFSET: u64 = (1 << LARGE_SHIFT) - 1;
        /// Bit 21 of a 4 MiB page is reserved, and bits 20 to 13 are address bits 39 to 32.
        const LARGE_RESERVED: u64 = 1 << 21;
        const HIGH_SHIFT: u32 = 32 - 13;

        let mut step = |table: u64, shift: u32| {
            let address = u64::from(table as u32) & FRAME | (linear >> shift & 0x3ff) << 2;
            let value = u64::from((load(ram, address) >> half_shift(address)) as u32);
            visit(Entry { address, value });
            check(value, 0)
        };
        let directory = step(self.cr3, LARGE_SHIFT)?;
        if directory & LARGE == 0 || !self.cr4.contains(Cr4Flags::PAGE_SIZE_EXTENSION) {
            return Ok(step(directory, SMALL_SHIFT)? & FRAME | page_offset(linear) as u64);
        }
        let high = (directory & LARGE_OFFSET & !LARGE_FLAGS) << HIGH_SHIFT;
        if directory & LARGE_RESERVED != 0 || high & beyond_memory(ram) != 0 {
            return Err(RESERVED_BIT);
        }
        Ok(high | directory & !LARGE_OFFSET | linear & LARGE_OFFSET)
    }

    /// A PAE page-directory pointer, unless it is present with a reserved bit set.
    fn pointer(&self, ram: &impl Ram, index: u64) -> Option<u64> {
        let mut value = load(ram, (self.cr3 & POINTER_TABLE) + index * WORD as u64);
        if ram.has_accessed_pdptes() {
            value &= !ACCESSED;
        }
        (check(value, POINTER_RESERVED | beyond_memory(ram)) != Err(RESERVED_BIT)).then_some(value)
    }

    fn allows(&self, entries: &[Entry], access: Access, actor: Actor) -> bool {
        let all = |flag: Flags| entries.iter().all(|entry| entry.value & flag.bits() != 0);
        let user_page = all(Flags::USER_ACCESSIBLE);
        let reachable = match (actor, access) {
            (Actor::User, _) => user_page,
            (_, Access::Fetch) => !(user_page && self.has_smep()),
            (Actor::Supervisor, _) => {
                !(user_page && self.cr4.contains(Cr4Flags::SUPERVISOR_MODE_ACCESS_PREVENTION))
            }
            (Actor::SupervisorForUser, _) => true,
        };
        let protects = actor == Actor::User || self.cr0.contains(Cr0Flags::WRITE_PROTECT);
        reachable
            && match access {
                Access::Read => true,
                Access::Write => !protects || all(Flags::WRITABLE),
                Access::Fetch => entries.iter().all(|entry| entry.value & NO_EXECUTE == 0),
            }
    }

    /// Sets `bits` in an entry. Fails if the entry has become something else meanwhile.
    fn mark(&self, ram: &impl Ram, entry: &Entry, bits: u64) -> bool {
        let page = ram.writable_page(entry.address);
        let Some(page) = page.filter(|_| entry.value & bits != bits) else {
            return true;
        };
        let shift = half_shift(entry.address);
        let width = if self.has_wide_entries() { u64::MAX } else { u32::MAX.into() };
        let update = |now: u64| {
            let changed = (now >> shift ^ entry.value) & width & !(ACCESSED | DIRTY);
            (changed == 0).then_some(now | bits << shift)
        };
        word(page, entry.address).try_update(AcqRel, Acquire, update).is_ok()
    }

    fn error_code(&self, mut code: Code, access: Access, actor: Actor) -> u32 {
        let has_nx = self.has_wide_entries() && self.efer.contains(EferFlags::NO_EXECUTE_ENABLE);
        let tells_fetches = has_nx || self.has_smep();
        code.set(Code::CAUSED_BY_WRITE, access == Access::Write);
        code.set(Code::USER_MODE, actor == Actor::User);
        code.set(Code::INSTRUCTION_FETCH, access == Access::Fetch && tells_fetches);
        code.bits() as u32
    }

    #[inline]
    fn top_shift(&self) -> u32 {
        if self.cr4.contains(Cr4Flags::L5_PAGING) {
            GIGABYTE_SHIFT + 2 * LEVEL_BITS
        } else {
            GIGABYTE_SHIFT + LEVEL_BITS
        }
    }

    #[inline]
    fn has_wide_entries(&self) -> bool {
        self.cr4.contains(Cr4Flags::PHYSICAL_ADDRESS_EXTENSION)
    }

    fn has_smep(&self) -> bool {
        self.cr4.contains(Cr4Flags::SUPERVISOR_MODE_EXECUTION_PROTECTION)
    }
}

/// The place of `linear` in a table whose entries each span `1 << shift` bytes.
#[inline]
fn index(linear: u64, shift: u32) -> u64 {
    (linear >> shift) % (1 << LEVEL_BITS)
}

/// Where `linear` lies in the page of `1 << shift` bytes that `entry` maps.
#[inline]
fn within(entry: u64, shift: u32, linear: u64) -> u64 {
    let offset = (1 << shift) - 1;
    entry & FRAME & !offset | linear & offset
}

#[inline]
fn load(ram: &impl Ram, address: u64) -> u64 {
    ram.page(address).map_or(0, |page| word(page, address).load(Acquire))
}

#[inline]
fn check(entry: u64, reserved: u64) -> Result<u64, Code> {
    match entry & (reserved | PRESENT) {
        PRESENT => Ok(entry),
        bits if bits & PRESENT == 0 => Err(NOT_PRESENT),
        _ => Err(RESERVED_BIT),
    }
}

/// The bits above the guest's physical addresses.
#[inline]
fn beyond_memory(ram: &impl Ram) -> u64 {
    u64::MAX << ram.address_bits()
}

/// Where a 32-bit entry lies in its word.
fn half_shift(address: u64) -> u32 {
    (address as usize % WORD) as u32 * u8::BITS
}
