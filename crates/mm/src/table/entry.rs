//! The entries of EPT, NPT, VT-d's second-level tables and AMD-Vi's host tables.

use core::{fmt::Debug, marker::PhantomData};

use bulkhead_types::PAGE_SIZE;
use memory_addr::PhysAddr;
use page_table_multiarch::{GenericPTE, MappingFlags};

const PRESENT: u64 = 1 << 0;
const WRITABLE: u64 = 1 << 1;
const LARGE: u64 = 1 << 7;
const ADDRESS: u64 = 0x000f_ffff_ffff_f000;

/// The bits in which the formats differ.
pub trait Format: Debug + Copy + Send + Sync + 'static {
    const ALWAYS: u64;
    const EXECUTABLE: u64;
    const NOT_EXECUTABLE: u64;
    const WRITE_BACK: u64;
    const UNCACHED: u64;
    /// Whether the hardware sees entries that are still in the CPU's caches.
    const WALKER_SNOOPS: bool = true;
    /// What lets the hardware write, beside bit 1.
    const ALSO_WRITABLE: u64 = 0;

    /// What says that an entry leads to a table of this level, where 1 is the lowest.
    fn next_level(_level: u32) -> u64 {
        0
    }
}

/// SDM volume 3, section 29.3.2.
#[derive(Clone, Copy, Debug)]
pub struct Ept;

impl Format for Ept {
    const ALWAYS: u64 = PRESENT;
    const EXECUTABLE: u64 = 1 << 2;
    const NOT_EXECUTABLE: u64 = 0;
    const WRITE_BACK: u64 = 6 << 3;
    const UNCACHED: u64 = 0;
}

/// Ordinary long-mode entries, which the CPU walks as user mode (APM volume 2, section 15.25.5).
#[derive(Clone, Copy, Debug)]
pub struct Npt;

impl Npt {
    const USER: u64 = 1 << 2;
}

impl Format for Npt {
    const ALWAYS: u64 = PRESENT | Self::USER;
    const EXECUTABLE: u64 = 0;
    const NOT_EXECUTABLE: u64 = 1 << 63;
    const WRITE_BACK: u64 = 0;
    /// PCD alone selects UC-, which the guest's PAT can turn into write-combining.
    const UNCACHED: u64 = 1 << 4;
}

/// VT-d specification, section 9.8. DMA has no memory type, and executes nothing.
#[derive(Clone, Copy, Debug)]
pub struct Vtd<const SNOOP: bool>;

impl<const SNOOP: bool> Format for Vtd<SNOOP> {
    const ALWAYS: u64 = PRESENT;
    const EXECUTABLE: u64 = 0;
    const NOT_EXECUTABLE: u64 = 0;
    /// SNP overrides a device's "no snoop", with which it could read what RAM held before it was
    /// scrubbed.
    const WRITE_BACK: u64 = if SNOOP { 1 << 11 } else { 0 };
    const UNCACHED: u64 = 0;
    const WALKER_SNOOPS: bool = false;
}

/// AMD I/O Virtualization Technology specification, section 2.2.3. The hardware ignores bits 1 and 7,
/// so they mean to the walker here what they do in the other formats.
#[derive(Clone, Copy, Debug)]
pub struct AmdVi;

impl Format for AmdVi {
    /// With IR.
    const ALWAYS: u64 = PRESENT | 1 << 61;
    const EXECUTABLE: u64 = 0;
    const NOT_EXECUTABLE: u64 = 0;
    /// FC, which does what VT-d's SNP does.
    const WRITE_BACK: u64 = 1 << 60;
    const UNCACHED: u64 = 0;
    /// IW.
    const ALSO_WRITABLE: u64 = 1 << 62;

    fn next_level(level: u32) -> u64 {
        u64::from(level) << 9
    }
}

#[derive(Clone, Copy, Debug)]
#[repr(transparent)]
pub struct Entry<F>(u64, PhantomData<F>);

impl<F: Format> Entry<F> {
    pub fn from_bits(bits: u64) -> Self {
        Self(bits, PhantomData)
    }

    /// An entry that covers `span` bytes, and leads to `table`.
    pub fn leading_to(table: PhysAddr, span: usize) -> Self {
        let level = (span / PAGE_SIZE).ilog(512);
        Self::from_bits(Self::new_table(table).0 | F::next_level(level))
    }
}

impl<F: Format> GenericPTE for Entry<F> {
    fn new_page(target: PhysAddr, flags: MappingFlags, is_huge: bool) -> Self {
        let pick = |flag, yes, no| if flags.contains(flag) { yes } else { no };
        Self::from_bits(
            target.as_usize() as u64 & ADDRESS
                | F::ALWAYS
                | pick(MappingFlags::WRITE, WRITABLE | F::ALSO_WRITABLE, 0)
                | pick(MappingFlags::EXECUTE, F::EXECUTABLE, F::NOT_EXECUTABLE)
                | pick(MappingFlags::UNCACHED, F::UNCACHED, F::WRITE_BACK)
                | if is_huge { LARGE } else { 0 },
        )
    }

    /// Only [`Entry::leading_to`] makes it whole.
    fn new_table(table: PhysAddr) -> Self {
        Self::from_bits(
            table.as_usize() as u64 | F::ALWAYS | WRITABLE | F::ALSO_WRITABLE | F::EXECUTABLE,
        )
    }

    fn paddr(&self) -> PhysAddr {
        PhysAddr::from_usize((self.0 & ADDRESS) as usize)
    }

    fn flags(&self) -> MappingFlags {
        let is = |yes, no| self.0 & (yes | no) == yes;
        let mut flags = MappingFlags::READ;
        flags.set(MappingFlags::WRITE, is(WRITABLE, 0));
        flags.set(MappingFlags::EXECUTE, is(F::EXECUTABLE, F::NOT_EXECUTABLE));
        flags.set(MappingFlags::UNCACHED, !is(F::WRITE_BACK, F::UNCACHED));
        flags
    }

    fn set_paddr(&mut self, target: PhysAddr) {
        self.0 = self.0 & !ADDRESS | target.as_usize() as u64 & ADDRESS;
    }

    fn set_flags(&mut self, flags: MappingFlags, is_huge: bool) {
        *self = Self::new_page(self.paddr(), flags, is_huge);
    }

    fn bits(self) -> usize {
        self.0 as usize
    }

    fn is_unused(&self) -> bool {
        self.0 == 0
    }

    fn is_present(&self) -> bool {
        self.0 & PRESENT != 0
    }

    fn is_huge(&self) -> bool {
        self.0 & LARGE != 0
    }

    fn clear(&mut self) {
        self.0 = 0;
    }
}
