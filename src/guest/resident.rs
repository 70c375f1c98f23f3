//! The guest registers that no entry or exit switches.
//!
//! While a vCPU is bound they live in the CPU itself, and reading or writing one goes there.

use core::arch::asm;

use bulkhead_emulator::state::Register;
use bulkhead_vmm::arch::{Capabilities, OutOfFrames};
use x86::msr;

use super::{fpu::Fpu, mitigations::Guard};
use crate::host;

pub struct Resident {
    pub fpu: Fpu,
    pub guard: Guard,
    /// The registers that this back end leaves in the CPU, besides those that both do.
    own: &'static [Register],
    saved: [u64; Self::MOST],
    has_tsc_aux: bool,
}

impl Resident {
    const MOST: usize = 12;
    const COMMON: [Register; 5] = [
        Register::Debug(0),
        Register::Debug(1),
        Register::Debug(2),
        Register::Debug(3),
        Register::TscAux,
    ];

    pub fn new<const N: usize>(own: &'static [Register; N]) -> Result<Self, OutOfFrames> {
        const { assert!(N + Self::COMMON.len() <= Self::MOST) };
        let chosen = super::chosen();
        Ok(Self {
            fpu: Fpu::new(chosen.fpu)?,
            guard: Guard::new(chosen),
            own,
            saved: [0; Self::MOST],
            has_tsc_aux: chosen.capabilities.contains(Capabilities::RDTSCP),
        })
    }

    pub fn load(&mut self) {
        self.guard.bind();
        self.fpu.load();
        for (&register, value) in Self::COMMON.iter().chain(self.own).zip(self.saved) {
            self.set(register, value);
        }
    }

    pub fn save(&mut self) {
        self.guard.unbind();
        self.fpu.save();
        for (index, &register) in Self::COMMON.iter().chain(self.own).enumerate() {
            self.saved[index] = self.get(register);
        }
    }

    /// Resets what the VMM cannot name as a [`Register`].
    pub fn reset(&mut self) {
        self.guard.reset();
        self.fpu.reset();
        self.fpu.load();
    }

    pub fn get(&self, register: Register) -> u64 {
        macro_rules! read {
            ($name:literal) => {{
                let value;
                // SAFETY: reading these has no effect. An exit clears DR7.GD.
                unsafe { asm!(concat!("mov {}, ", $name), out(reg) value, options(nomem, nostack)) };
                value
            }};
        }
        match register {
            Register::Cr2 => read!("cr2"),
            Register::Debug(0) => read!("dr0"),
            Register::Debug(1) => read!("dr1"),
            Register::Debug(2) => read!("dr2"),
            Register::Debug(3) => read!("dr3"),
            Register::Debug(_) => read!("dr6"),
            Register::Xcr0 => self.fpu.xcr0(),
            _ => self.msr(register).and_then(host::msr::try_read).unwrap_or(0),
        }
    }

    pub fn set(&mut self, register: Register, value: u64) {
        macro_rules! write {
            ($name:literal, $value:expr) => {
                // SAFETY: the hypervisor takes no page faults and runs with breakpoints off.
                unsafe { asm!(concat!("mov ", $name, ", {}"), in(reg) $value, options(nomem, nostack)) }
            };
        }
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
                    unsafe { host::msr::try_write(index, value) };
                }
            }
        }
    }

    fn msr(&self, register: Register) -> Option<u32> {
        match register {
            Register::Star => Some(msr::IA32_STAR),
            Register::Lstar => Some(msr::IA32_LSTAR),
            Register::Cstar => Some(msr::IA32_CSTAR),
            Register::Sfmask => Some(msr::IA32_FMASK),
            Register::KernelGsBase => Some(msr::IA32_KERNEL_GSBASE),
            Register::TscAux if self.has_tsc_aux => Some(msr::IA32_TSC_AUX),
            _ => None,
        }
    }
}
