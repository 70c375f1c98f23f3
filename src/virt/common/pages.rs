//! Pages that the hardware reads by their physical address.

use core::{
    ops::{Deref, DerefMut},
    ptr::NonNull,
};

use bulkhead_hal::{ApicMode, IoRegion, MsrAccess, OutOfFrames};
use bulkhead_types::{HostPhys, PAGE_SIZE, Space};
use zerocopy::FromZeros;

use crate::memory::{frames, kept};

/// A `T` at the start of frames of its own, which never moves.
pub struct Pages<T>(NonNull<T>);

impl<T> Pages<T> {
    const BYTES: u64 = size_of::<T>().next_multiple_of(PAGE_SIZE) as u64;

    pub fn zeroed() -> Result<Self, OutOfFrames>
    where
        T: FromZeros,
    {
        let address = kept::allocate(Self::BYTES)?;
        NonNull::new(address.as_usize() as *mut T).map(Self).ok_or(OutOfFrames)
    }

    /// As the hardware takes it.
    #[inline(always)]
    pub fn address(&self) -> u64 {
        self.0.as_ptr() as u64
    }

    /// Gives the frames to the hardware for good.
    pub fn leak(self) -> u64 {
        core::mem::ManuallyDrop::new(self).address()
    }
}

impl<T> Deref for Pages<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: the frames are identity-mapped and ours alone, and began as a valid `T`.
        unsafe { self.0.as_ref() }
    }
}

impl<T> DerefMut for Pages<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as for `deref`.
        unsafe { self.0.as_mut() }
    }
}

impl<T> Drop for Pages<T> {
    fn drop(&mut self) {
        // SAFETY: the frames came from `allocate`, and whoever gave them to the hardware has taken
        // them back.
        unsafe { frames::free(HostPhys::new(self.address()), Self::BYTES) };
    }
}

/// One bit for each port, or for each way to access an MSR. A set bit makes the access exit.
pub struct Intercepts<const BYTES: usize>(Pages<[u8; BYTES]>);

impl<const BYTES: usize> Intercepts<BYTES> {
    pub fn all() -> Result<Self, OutOfFrames> {
        let mut bits = Pages::<[u8; BYTES]>::zeroed()?;
        bits.fill(u8::MAX);
        Ok(Self(bits))
    }

    pub fn address(&self) -> u64 {
        self.0.address()
    }

    pub fn pass(&mut self, bit: usize, pass: bool) {
        let (byte, mask) = (&mut self.0[bit / 8], 1 << (bit % 8));
        *byte = if pass { *byte & !mask } else { *byte | mask };
    }

    /// For a bitmap of ports.
    pub fn pass_ports(&mut self, region: &IoRegion) {
        if region.range().space == Space::Port {
            region.range().range().for_each(|port| self.pass(port as usize, true));
        }
    }
}

/// Which of the APIC's MSRs a vCPU's bitmap lets through. Rewriting them all takes thousands of
/// instructions, and mostly nothing changes.
pub struct ApicMsrs {
    mode: ApicMode,
    has_tsc_offset: bool,
}

impl ApicMsrs {
    pub const ALL_INTERCEPTED: Self = Self { mode: ApicMode::Emulated, has_tsc_offset: false };

    /// What must be written to the bitmap for a new mode.
    pub fn change_to(
        &mut self,
        mode: ApicMode,
        tsc_offset: u64,
    ) -> impl Iterator<Item = MsrAccess> + use<> {
        let mode =
            if mode == (ApicMode::Apicv { x2apic: false }) { ApicMode::Emulated } else { mode };
        let has_tsc_offset = mode == ApicMode::Passthrough && tsc_offset != 0;
        let is_new = (mode, has_tsc_offset) != (self.mode, self.has_tsc_offset);
        *self = Self { mode, has_tsc_offset };
        is_new.then(|| mode.msr_access(tsc_offset)).into_iter().flatten()
    }
}

/// An MSR's position in a map that covers 8,192 MSRs from each of `bases`. Others always exit.
pub fn msr_position(msr: u32, bases: &[u32]) -> Option<usize> {
    const RANGE: u32 = 0x2000;
    let range = bases.iter().position(|&base| base == msr - msr % RANGE)?;
    Some(range * RANGE as usize + (msr % RANGE) as usize)
}
