//! Applies the defences against speculative execution that were chosen at boot.

use core::arch::asm;

use bulkhead_hal::Capabilities;
use bulkhead_platform::virtualization::mitigations::Defences;
use bulkhead_types::msr::{IA32_FLUSH_CMD, IA32_PRED_CMD, IA32_SPEC_CTRL};
use x86::msr::{rdmsr, wrmsr};

use super::settings::Settings;

const SPEC_CTRL_IBRS: u64 = 1 << 0;
const SPEC_CTRL_BHI_DIS_S: u64 = 1 << 10;
const PRED_CMD_IBPB: u64 = 1;
const FLUSH_CMD_L1D: u64 = 1;

/// Assembly that overwrites all 32 entries of the return predictor with addresses of a trap. It
/// must run between an exit and the first RET, and clobbers ECX and the flags.
#[macro_export]
macro_rules! fill_return_predictor {
    () => {
        "mov ecx, 16
        7: call 8f
        int3
        8: call 9f
        int3
        9: dec ecx
        jnz 7b
        add rsp, 32 * 8
        lfence"
    };
}

/// One vCPU's defences, and its IA32_SPEC_CTRL.
pub struct Guard {
    defences: Defences,
    /// The guest's value, whenever it is not in the CPU.
    spec_ctrl: u64,
    /// The guest's value stays in the CPU across exits, as the hypervisor has none of its own.
    spec_ctrl_is_resident: bool,
}

impl Guard {
    pub fn new(settings: &Settings) -> Self {
        let defences = settings.mitigations.defences;
        let exists = settings.capabilities.contains(Capabilities::SPECULATION_CONTROL);
        let spec_ctrl_is_resident = exists && !defences.contains(Defences::IBRS);
        Self { defences, spec_ctrl: 0, spec_ctrl_is_resident }
    }

    /// Whether entries and exits have anything to do.
    #[inline(always)]
    pub fn is_active(&self) -> bool {
        !self.defences.is_empty()
    }

    pub fn bind(&self) {
        // SAFETY: CPUID announced the MSRs, which affect only speculation, and the CPU has accepted
        // the guest's value before. The division cannot fault.
        unsafe {
            if self.is_active() {
                // On a Zen 1, a division by zero speculates with the result of the division before.
                asm!("div {0:e}", in(reg) 1, inout("eax") 0 => _, inout("edx") 0 => _, options(nostack, nomem));
            }
            if self.defences.contains(Defences::IBPB) {
                wrmsr(IA32_PRED_CMD, PRED_CMD_IBPB);
            }
            if self.spec_ctrl_is_resident {
                wrmsr(IA32_SPEC_CTRL, self.spec_ctrl);
            }
        }
    }

    pub fn unbind(&mut self) {
        if self.spec_ctrl_is_resident {
            // SAFETY: CPUID announced the MSR.
            self.spec_ctrl = unsafe { rdmsr(IA32_SPEC_CTRL) };
        }
    }

    pub fn reset(&mut self) {
        self.spec_ctrl = 0;
        self.bind();
    }

    /// Between this and the entry, nothing may touch another VM's data or branch indirectly.
    #[inline(always)]
    pub fn before_entry(&self) {
        // SAFETY: as in `bind`. VERW only sets ZF.
        unsafe {
            if self.defences.contains(Defences::L1D_FLUSH) {
                wrmsr(IA32_FLUSH_CMD, FLUSH_CMD_L1D);
            }
            if self.defences.contains(Defences::IBRS) {
                wrmsr(IA32_SPEC_CTRL, self.spec_ctrl);
            }
            if self.defences.contains(Defences::VERW) {
                // Only the form with a memory operand clears the buffers. Any selector will do.
                asm!("verw [{}]", in(reg) &0u16, options(nostack, readonly));
            }
        }
    }

    /// Between the exit and this, nothing may branch indirectly. With `EXIT_IBPB` nothing may return.
    #[inline(always)]
    pub fn after_exit(&mut self) {
        if self.defences.contains(Defences::EXIT_IBPB) {
            // SAFETY: as in `bind`.
            unsafe { wrmsr(IA32_PRED_CMD, PRED_CMD_IBPB) };
        }
        if self.defences.contains(Defences::IBRS) {
            let history =
                if self.defences.contains(Defences::BHI_DIS_S) { SPEC_CTRL_BHI_DIS_S } else { 0 };
            // SAFETY: as in `bind`. Older CPUs need the write even if the bit is set already.
            unsafe {
                self.spec_ctrl = rdmsr(IA32_SPEC_CTRL);
                wrmsr(IA32_SPEC_CTRL, SPEC_CTRL_IBRS | history);
            }
        }
    }
}
