//! Lends a guest's debug registers and trap flag to a debugger outside it.

use bulkhead_hal::{DR6_INITIAL, DR7_INITIAL, DebugControl};
use bulkhead_types::cpu_state::{CpuState, Register};
use x86_64::registers::rflags::RFlags;

pub const TRAP_FLAG: u64 = RFlags::TRAP_FLAG.bits();
/// The bits of DR6 that say why a debug exception came.
pub const DR6_CAUSES: u64 = 0xe00f;

const DEBUG_REGISTERS: [u8; 6] = [0, 1, 2, 3, 6, 7];

/// What the guest believes its registers hold while the debugger has them.
pub struct DebuggerLoan {
    registers: [u64; 8],
    trap_flag_is_ours: bool,
}

impl DebuggerLoan {
    /// Loads the debugger's values. `cpu` has no other loan.
    pub fn take(cpu: &mut impl CpuState, control: DebugControl) -> Self {
        let [dr0, dr1, dr2, dr3] = control.addresses;
        let dr7 = control.dr7 & u64::from(u32::MAX) | DR7_INITIAL;
        let mut registers = [0; 8];
        let values = [dr0, dr1, dr2, dr3, DR6_INITIAL, dr7];
        for (number, value) in DEBUG_REGISTERS.into_iter().zip(values) {
            registers[usize::from(number)] = cpu.get(Register::Debug(number));
            cpu.set(Register::Debug(number), value);
        }
        let flags = cpu.get(Register::Rflags);
        let trap_flag_is_ours = control.single_step && flags & TRAP_FLAG == 0;
        if trap_flag_is_ours {
            cpu.set(Register::Rflags, flags | TRAP_FLAG);
        }
        Self { registers, trap_flag_is_ours }
    }

    pub fn give_back(self, cpu: &mut impl CpuState) {
        for number in DEBUG_REGISTERS {
            cpu.set(Register::Debug(number), self.get(number));
        }
        if self.trap_flag_is_ours {
            cpu.set(Register::Rflags, cpu.get(Register::Rflags) & !TRAP_FLAG);
        }
    }

    pub fn get(&self, number: u8) -> u64 {
        self.registers[usize::from(number % 8)]
    }

    pub fn set(&mut self, number: u8, value: u64) {
        self.registers[usize::from(number % 8)] = value;
    }
}
