//! The entries of EPT, NPT and VT-d's second-level tables.

use core::{fmt::Debug, marker::PhantomData};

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

#[derive(Clone, Copy, Debug)]
#[repr(transparent)]
pub struct Entry<F>(u64, PhantomData<F>);

impl<F: Format> Entry<F> {
    pub fn from_bits(bits: u64) -> Self {
        Self(bits, PhantomData)
    }
}

impl<F: Format> GenericPTE for Entry<F> {
    fn new_page(target: PhysAddr, flags: MappingFlags, is_huge: bool) -> Self {
        let pick = |flag, yes, no| if flags.contains(flag) { yes } else { no };
        Self::from_bits(
            target.as_usize() as u64 & ADDRESS
                | F::ALWAYS
                | pick(MappingFlags::WRITE, WRITABLE, 0)
                | pick(MappingFlags::EXECUTE, F::EXECUTABLE, F::NOT_EXECUTABLE)
                | pick(MappingFlags::UNCACHED, F::UNCACHED, F::WRITE_BACK)
                | if is_huge { LARGE } else { 0 },
        )
    }

    fn new_table(table: PhysAddr) -> Self {
        Self::from_bits(table.as_usize() as u64 | F::ALWAYS | WRITABLE | F::EXECUTABLE)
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
