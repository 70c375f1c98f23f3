//! The controls of Intel's VMX that Bulkhead sets, from the capability MSRs (SDM volume 3,
//! appendix A).

use alloc::vec::Vec;

use bitflags::{Flags, bitflags};
use x86::msr;

use super::{Cpu, Feature, Missing, VT_X_SETTING};
use crate::cpu::EAX;

bitflags! {
    /// IA32_FEATURE_CONTROL.
    #[derive(Clone, Copy)]
    pub struct FeatureControl: u64 {
        const LOCKED = 1 << 0;
        const VMX_INSIDE_SMX = 1 << 1;
        const VMX_OUTSIDE_SMX = 1 << 2;
        const LMCE = 1 << 20;
    }

    /// The pin-based execution controls.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Pin: u32 {
        const EXTERNAL_INTERRUPT_EXITING = 1 << 0;
        const NMI_EXITING = 1 << 3;
        const VIRTUAL_NMIS = 1 << 5;
        const PREEMPTION_TIMER = 1 << 6;
    }

    /// The primary processor-based execution controls.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Primary: u32 {
        const INTERRUPT_WINDOW_EXITING = 1 << 2;
        const TSC_OFFSETTING = 1 << 3;
        const HLT_EXITING = 1 << 7;
        const MWAIT_EXITING = 1 << 10;
        const RDPMC_EXITING = 1 << 11;
        const CR8_LOAD_EXITING = 1 << 19;
        const CR8_STORE_EXITING = 1 << 20;
        const TPR_SHADOW = 1 << 21;
        const NMI_WINDOW_EXITING = 1 << 22;
        const MOV_DR_EXITING = 1 << 23;
        const IO_BITMAPS = 1 << 25;
        const MSR_BITMAPS = 1 << 28;
        const MONITOR_EXITING = 1 << 29;
        const SECONDARY_CONTROLS = 1 << 31;
    }

    /// The secondary processor-based execution controls.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Secondary: u32 {
        const EPT = 1 << 1;
        const RDTSCP = 1 << 3;
        const X2APIC_VIRTUALIZATION = 1 << 4;
        const VPID = 1 << 5;
        const WBINVD_EXITING = 1 << 6;
        const UNRESTRICTED_GUEST = 1 << 7;
        const APIC_REGISTER_VIRTUALIZATION = 1 << 8;
        const VIRTUAL_INTERRUPT_DELIVERY = 1 << 9;
        const INVPCID = 1 << 12;
        const ENCLS_EXITING = 1 << 15;
        const XSAVES = 1 << 20;
        const BUS_LOCK_DETECTION = 1 << 30;
        /// An exit when the guest has kept the CPU from taking any event for too long.
        const INSTRUCTION_TIMEOUT = 1 << 31;
    }

    /// The exit controls.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct OnExit: u32 {
        const SAVE_DEBUG_CONTROLS = 1 << 2;
        const HOST_64_BIT = 1 << 9;
        const ACKNOWLEDGE_INTERRUPT = 1 << 15;
        const SAVE_PAT = 1 << 18;
        const LOAD_HOST_PAT = 1 << 19;
        const SAVE_EFER = 1 << 20;
        const LOAD_HOST_EFER = 1 << 21;
        const SAVE_PREEMPTION_TIMER = 1 << 22;
    }

    /// The entry controls.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct OnEntry: u32 {
        const LOAD_DEBUG_CONTROLS = 1 << 2;
        const GUEST_64_BIT = 1 << 9;
        const LOAD_GUEST_PAT = 1 << 14;
        const LOAD_GUEST_EFER = 1 << 15;
    }

    /// IA32_VMX_EPT_VPID_CAP.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Paging: u64 {
        const FOUR_LEVELS = 1 << 6;
        const WRITE_BACK = 1 << 14;
        const PAGES_2M = 1 << 16;
        const PAGES_1G = 1 << 17;
        const INVEPT_ONE_CONTEXT = 1 << 25;
        const INVEPT_ALL_CONTEXTS = 1 << 26;
    }
}

impl Secondary {
    /// With these, the CPU runs most of a guest's x2APIC by itself.
    pub const VIRTUAL_APIC: Self = Self::X2APIC_VIRTUALIZATION
        .union(Self::APIC_REGISTER_VIRTUALIZATION)
        .union(Self::VIRTUAL_INTERRUPT_DELIVERY);
}

/// The bit of IA32_VMX_BASIC that announces the "true" capability MSRs.
pub(super) const TRUE_CONTROLS: u64 = 1 << 55;
const SGX1: Feature = Feature::new(0x12, 0, EAX, 0);
const REVISION: u64 = 0x7fff_ffff;
pub(super) const BOCHS_REVISION: u32 = 0x2b;

/// What one control field may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allowed<F> {
    forced: u32,
    available: F,
}

impl<F: Flags<Bits = u32> + Copy> Allowed<F> {
    /// Reads a capability MSR, and names each control that is neither there nor `optional`.
    fn new(capability: u64, optional: F, missing: &mut Vec<Missing>) -> Self {
        let available = F::from_bits_truncate((capability >> 32) as u32);
        let absent = F::all().difference(available).difference(optional);
        missing.extend(absent.iter_names().map(|(name, _)| Missing::Control(name)));
        Self { forced: capability as u32, available }
    }

    pub fn has(&self, controls: F) -> bool {
        self.available.contains(controls)
    }

    /// The field's value with as many of `wanted` as the CPU has, and the bits that must be 1.
    pub fn with(&self, wanted: F) -> u32 {
        self.available.intersection(wanted).bits() | self.forced
    }
}

/// The bits of a control register that VMX operation fixes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FixedBits {
    pub ones: u64,
    pub allowed: u64,
}

impl FixedBits {
    fn read(cpu: &impl Cpu, ones: u32, allowed: u32) -> Self {
        Self { ones: cpu.msr(ones), allowed: cpu.msr(allowed) }
    }

    pub fn apply(self, value: u64) -> u64 {
        (value | self.ones) & self.allowed
    }
}

/// What this CPU's VMX can do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capabilities {
    pub revision: u32,
    pub pin: Allowed<Pin>,
    pub primary: Allowed<Primary>,
    pub secondary: Allowed<Secondary>,
    pub on_exit: Allowed<OnExit>,
    pub on_entry: Allowed<OnEntry>,
    pub paging: Paging,
    pub cr0: FixedBits,
    pub cr4: FixedBits,
}

impl Capabilities {
    pub fn is_bochs(&self) -> bool {
        self.revision == BOCHS_REVISION
    }

    /// Whether the preemption timer must stand in for interrupts. In Bochs, a guest that is entered
    /// with IF clear keeps the host's interrupts out until it next changes that flag.
    pub fn needs_interrupt_polling(&self) -> bool {
        self.is_bochs() && self.on_exit.has(OnExit::SAVE_PREEMPTION_TIMER)
    }

    pub(super) fn detect(cpu: &impl Cpu) -> Result<Self, Vec<Missing>> {
        let mut missing = Vec::from_iter(firmware_objection(cpu));
        let basic = cpu.msr(msr::IA32_VMX_BASIC);
        let to_true = msr::IA32_VMX_TRUE_PINBASED_CTLS - msr::IA32_VMX_PINBASED_CTLS;
        let controls =
            |index| cpu.msr(if basic & TRUE_CONTROLS == 0 { index } else { index + to_true });

        let primary = controls(msr::IA32_VMX_PROCBASED_CTLS);
        let primary = Allowed::new(primary, Primary::TPR_SHADOW, &mut missing);
        let secondary = if primary.has(Primary::SECONDARY_CONTROLS) {
            cpu.msr(msr::IA32_VMX_PROCBASED_CTLS2)
        } else {
            0
        };
        let needed = Secondary::EPT | Secondary::UNRESTRICTED_GUEST | Secondary::WBINVD_EXITING;
        let mut secondary = Allowed::new(secondary, !needed, &mut missing);
        let paging = if secondary.has(Secondary::EPT) {
            ept_capabilities(cpu, &mut missing)
        } else {
            Paging::empty()
        };
        // The parts of the virtual APIC are of use only together. Without them, software emulates it.
        if !primary.has(Primary::TPR_SHADOW) || !secondary.has(Secondary::VIRTUAL_APIC) {
            secondary.available -= Secondary::VIRTUAL_APIC;
        }
        // ENCLS then gives #UD by itself, and some CPUs announce the control but refuse it.
        if !SGX1.is_in(cpu) {
            secondary.available -= Secondary::ENCLS_EXITING;
        }

        let capabilities = Self {
            revision: (basic & REVISION) as u32,
            pin: Allowed::new(
                controls(msr::IA32_VMX_PINBASED_CTLS),
                Pin::PREEMPTION_TIMER,
                &mut missing,
            ),
            primary,
            secondary,
            on_exit: Allowed::new(
                controls(msr::IA32_VMX_EXIT_CTLS),
                OnExit::SAVE_PREEMPTION_TIMER,
                &mut missing,
            ),
            on_entry: Allowed::new(
                controls(msr::IA32_VMX_ENTRY_CTLS),
                OnEntry::empty(),
                &mut missing,
            ),
            paging,
            cr0: FixedBits::read(cpu, msr::IA32_VMX_CR0_FIXED0, msr::IA32_VMX_CR0_FIXED1),
            cr4: FixedBits::read(cpu, msr::IA32_VMX_CR4_FIXED0, msr::IA32_VMX_CR4_FIXED1),
        };
        if primary.forced & CR3_EXITING != 0 {
            missing
                .push(Missing::Feature("a way to let a guest switch page tables without an exit"));
        }
        if missing.is_empty() { Ok(capabilities) } else { Err(missing) }
    }
}

/// The primary controls "CR3-load exiting" and "CR3-store exiting", which early CPUs force on.
const CR3_EXITING: u32 = 0b11 << 15;

fn firmware_objection(cpu: &impl Cpu) -> Option<Missing> {
    let control = FeatureControl::from_bits_retain(cpu.msr(msr::IA32_FEATURE_CONTROL));
    if !control.contains(FeatureControl::LOCKED)
        || control.contains(FeatureControl::VMX_OUTSIDE_SMX)
    {
        None
    } else if control.contains(FeatureControl::VMX_INSIDE_SMX) {
        Some(Missing::OnlyWithTxt)
    } else {
        Some(Missing::Locked { extension: "VMX", setting: VT_X_SETTING })
    }
}

fn ept_capabilities(cpu: &impl Cpu, missing: &mut Vec<Missing>) -> Paging {
    let paging = Paging::from_bits_truncate(cpu.msr(msr::IA32_VMX_EPT_VPID_CAP));
    let needs = [
        (Paging::FOUR_LEVELS, "four-level EPT"),
        (Paging::WRITE_BACK, "write-back caching of EPT"),
        (Paging::INVEPT_ONE_CONTEXT | Paging::INVEPT_ALL_CONTEXTS, "the INVEPT instruction"),
    ];
    let unmet = needs.iter().filter(|(any_of, _)| !paging.intersects(*any_of));
    missing.extend(unmet.map(|(_, name)| Missing::Feature(name)));
    paging
}
