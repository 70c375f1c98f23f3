//! A guest's x87, SSE and other XSAVE state, with its XCR0.

use alloc::vec::Vec;
use core::arch::asm;

use bulkhead_hal::OutOfFrames;
use bulkhead_types::msr::IA32_XSS;
use raw_cpuid::cpuid;
use x86_64::registers::{
    control::{Cr0, Cr0Flags, Cr4, Cr4Flags},
    xcontrol::XCr0,
};
use zerocopy::FromZeros;

const XSAVE_LEAF: u32 = 0xd;
/// XCR0 after a reset: x87 only.
const INITIAL_XCR0: u64 = 1;

/// The image that FXSAVE writes, which an XSAVE area also begins with.
#[derive(Clone, Copy, FromZeros)]
#[repr(C, align(64))]
struct Image {
    control_word: u16,
    _x87_status: [u16; 11],
    mxcsr: u32,
    _mxcsr_mask: u32,
    _x87_registers: [u128; 8],
    xmm: [u128; 16],
    _reserved: [u128; 6],
}

impl Image {
    fn of_this_cpu() -> Self {
        let mut image = Self::new_zeroed();
        // SAFETY: the image has the size and alignment that the instruction needs.
        unsafe { asm!("fxsave64 [{}]", in(reg) &raw mut image, options(nostack, preserves_flags)) };
        image
    }

    fn load(&self) {
        // SAFETY: MXCSR is the initial value or one that the CPU saved, and we use no FPU state.
        unsafe { asm!("fxrstor64 [{}]", in(reg) self, options(nostack, preserves_flags)) };
    }
}

/// How this machine saves the state.
#[derive(Clone, Copy)]
pub struct Format {
    /// Every component that XCR0 can enable, or `None` without XSAVE.
    components: Option<u64>,
    bytes: usize,
}

impl Format {
    pub fn detect() -> Self {
        if !crate::cpu::features().get_feature_info().is_some_and(|it| it.has_xsave()) {
            return Self { components: None, bytes: size_of::<Image>() };
        }
        let leaf = cpuid!(XSAVE_LEAF, 0);
        let components = u64::from(leaf.edx) << 32 | u64::from(leaf.eax);
        Self { components: Some(components), bytes: leaf.ecx as usize }
    }

    /// Lets this CPU run the instructions below.
    pub fn enable(self) {
        // SAFETY: these bits only allow instructions, and no supervisor state is in use.
        unsafe {
            Cr0::update(|cr0| cr0.remove(Cr0Flags::EMULATE_COPROCESSOR | Cr0Flags::TASK_SWITCHED));
            Cr4::update(|cr4| {
                cr4.insert(Cr4Flags::OSFXSR);
                cr4.set(Cr4Flags::OSXSAVE, self.components.is_some());
            });
            crate::cpu::msr::try_write(IA32_XSS, 0);
        }
    }
}

/// One vCPU's state, as of when it last left the CPU.
pub struct Fpu {
    /// An XSAVE area, in units that give it its alignment.
    area: Vec<Image>,
    components: Option<u64>,
    saved_xcr0: u64,
}

impl Fpu {
    pub fn new(format: Format) -> Result<Self, OutOfFrames> {
        let area = Image::new_vec_zeroed(format.bytes.div_ceil(size_of::<Image>()));
        let area = area.map_err(|_| OutOfFrames)?;
        let mut fpu = Self { area, components: format.components, saved_xcr0: INITIAL_XCR0 };
        fpu.reset();
        Ok(fpu)
    }

    /// Makes the next [`Fpu::load`] give every component its initial state.
    pub fn reset(&mut self) {
        self.area.fill(Image::new_zeroed());
        self.area[0].control_word = 0x37f;
        self.area[0].mxcsr = 0x1f80;
        self.saved_xcr0 = INITIAL_XCR0;
    }

    /// Loads every component, even those that the guest has off: it could turn them on and look.
    pub fn load(&self) {
        // SAFETY: we use no FPU state. AMD's restores leave the last instruction's addresses alone.
        unsafe { asm!("fninit", options(nostack, preserves_flags)) };
        let Some(all) = self.components else {
            return self.area[0].load();
        };
        self.set_xcr0(all);
        // SAFETY: the area is aligned, as large as CPUID asks, and either initial or saved by the CPU.
        unsafe {
            asm!("xrstor64 [{}]", in(reg) self.area.as_ptr(), in("eax") u32::MAX, in("edx") u32::MAX,
                options(nostack, preserves_flags));
        }
        self.set_xcr0(self.saved_xcr0);
    }

    pub fn save(&mut self) {
        let Some(all) = self.components else {
            return self.area[0] = Image::of_this_cpu();
        };
        self.saved_xcr0 = self.xcr0();
        self.set_xcr0(all);
        // SAFETY: the area is aligned and as large as CPUID asks.
        unsafe {
            asm!("xsave64 [{}]", in(reg) self.area.as_mut_ptr(), in("eax") u32::MAX, in("edx") u32::MAX,
                options(nostack, preserves_flags));
        }
    }

    pub fn xcr0(&self) -> u64 {
        self.components.map_or(INITIAL_XCR0, |_| XCr0::read_raw())
    }

    pub fn set_xcr0(&self, value: u64) {
        if self.components.is_some() {
            // SAFETY: the value is CPUID's own, or has passed the VMM's checks of XSETBV.
            unsafe { XCr0::write_raw(value) };
        }
    }

    pub fn xmm(&self, index: usize) -> u128 {
        Image::of_this_cpu().xmm[index]
    }

    /// Leaves the upper halves of the wider registers alone, as an SSE move does.
    pub fn set_xmm(&mut self, index: usize, value: u128) {
        let mut image = Image::of_this_cpu();
        image.xmm[index] = value;
        image.load();
    }
}
