//! The guest registers that no entry or exit switches.
//!
//! While a vCPU is bound they live in the CPU itself, and reading or writing one goes there.

use alloc::vec::Vec;
use core::arch::asm;

use bulkhead_hal::{Capabilities, OutOfFrames};
use bulkhead_types::{cpu_state::Register, msr::SGX_LAUNCH_KEY_HASH};
use x86::msr::{self, rdmsr, wrmsr};

use super::{fpu::Fpu, mitigations::Guard, settings::Settings};
use crate::cpu::msr::{try_read, try_write};

/// SVM switches these itself, and VMX does not.
pub const SYSTEM_CALL_MSRS: &[(Register, u32)] = &[
    (Register::Star, msr::IA32_STAR),
    (Register::Lstar, msr::IA32_LSTAR),
    (Register::Cstar, msr::IA32_CSTAR),
    (Register::Sfmask, msr::IA32_FMASK),
    (Register::KernelGsBase, msr::IA32_KERNEL_GSBASE),
];

/// The hash of the key that may launch SGX enclaves.
pub fn launch_key_msrs() -> impl Iterator<Item = (Register, u32)> {
    (0..4).map(Register::LaunchKeyHash).zip(SGX_LAUNCH_KEY_HASH)
}

macro_rules! read {
    ($name:literal) => {{
        let value;
        // SAFETY: reading CR2 or a debug register has no effect. An exit clears DR7.GD.
        unsafe { asm!(concat!("mov {}, ", $name), out(reg) value, options(nomem, nostack)) };
        value
    }};
}

macro_rules! write {
    ($name:literal, $value:expr) => {
        // SAFETY: the hypervisor takes no page faults and runs with breakpoints off.
        unsafe { asm!(concat!("mov ", $name, ", {}"), in(reg) $value, options(nomem, nostack)) }
    };
}

pub struct Resident {
    pub fpu: Fpu,
    pub guard: Guard,
    /// CR2, DR0 to DR3 and DR6, as of the last save.
    saved: [u64; 6],
    /// Each MSR with its number, and its value as of the last save.
    msrs: Vec<(Register, u32, u64)>,
    clos: Option<u32>,
}

impl Resident {
    /// `own` are the MSRs that this back end leaves in the CPU, besides TSC_AUX.
    pub fn new(
        settings: &Settings,
        own: &[(Register, u32)],
        clos: Option<u32>,
    ) -> Result<Self, OutOfFrames> {
        let has_tsc_aux = settings.capabilities.contains(Capabilities::RDTSCP);
        let tsc_aux = has_tsc_aux.then_some(&(Register::TscAux, msr::IA32_TSC_AUX));
        let msrs = own.iter().chain(tsc_aux).map(|&(name, number)| (name, number, 0)).collect();
        Ok(Self {
            fpu: Fpu::new(settings.fpu)?,
            guard: Guard::new(settings),
            saved: [0; 6],
            msrs,
            clos,
        })
    }

    pub fn load(&mut self) {
        self.guard.bind();
        if let Some(clos) = self.clos {
            // SAFETY: this MSR only selects a share of the caches and of bandwidth.
            unsafe { try_write(msr::IA32_PQR_ASSOC, u64::from(clos) << 32) };
        }
        self.fpu.load();
        let [cr2, dr0, dr1, dr2, dr3, dr6] = self.saved;
        write!("cr2", cr2);
        write!("dr0", dr0);
        write!("dr1", dr1);
        write!("dr2", dr2);
        write!("dr3", dr3);
        write!("dr6", dr6);
        for &(_, number, value) in &self.msrs {
            // SAFETY: the CPU has the MSR, the hypervisor does not use it, and the value is zero
            // or came from it.
            unsafe { wrmsr(number, value) };
        }
    }

    pub fn save(&mut self) {
        self.guard.unbind();
        self.fpu.save();
        self.saved =
            [read!("cr2"), read!("dr0"), read!("dr1"), read!("dr2"), read!("dr3"), read!("dr6")];
        for (_, number, value) in &mut self.msrs {
            // SAFETY: the CPU has the MSR.
            *value = unsafe { rdmsr(*number) };
        }
    }

    /// Resets what the VMM cannot name as a [`Register`].
    pub fn reset(&mut self) {
        self.guard.reset();
        self.fpu.reset();
        self.fpu.load();
    }

    pub fn get(&self, register: Register) -> u64 {
        match register {
            Register::Cr2 => read!("cr2"),
            Register::Debug(0) => read!("dr0"),
            Register::Debug(1) => read!("dr1"),
            Register::Debug(2) => read!("dr2"),
            Register::Debug(3) => read!("dr3"),
            Register::Debug(_) => read!("dr6"),
            Register::Xcr0 => self.fpu.xcr0(),
            _ => self.msr(register).and_then(try_read).unwrap_or(0),
        }
    }

    pub fn set(&mut self, register: Register, value: u64) {
        match register {
            Register::Cr2 => write!("cr2", value),
            Register::Debug(0) => write!("dr0", value),
            Register::Debug(1) => write!("dr1", value),
            Register::Debug(2) => write!("dr2", value),
            Register::Debug(3) => write!("dr3", value),
            Register::Debug(_) => write!("dr6", value & u64::from(u32::MAX)),
            Register::Xcr0 => self.fpu.set_xcr0(value),
            _ => {
                if let Some(index) = self.msr(register) {
                    // SAFETY: the hypervisor uses none of these MSRs.
                    unsafe { try_write(index, value) };
                }
            }
        }
    }

    fn msr(&self, register: Register) -> Option<u32> {
        self.msrs.iter().find(|&&(name, ..)| name == register).map(|&(_, number, _)| number)
    }
}
