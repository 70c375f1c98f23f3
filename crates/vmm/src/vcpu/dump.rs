//! A vCPU's registers and next instruction, as crash reports, the shell and the debugger show them.

use alloc::{boxed::Box, vec, vec::Vec};
use core::fmt;

use bulkhead_emulator::{Paging, code_address};
use bulkhead_types::cpu_state::{CpuState, Register, SegmentRegister};

use super::state::VcpuState;
use crate::guest_tlb::GuestTlb;

const GENERAL: [&str; 16] = [
    "rax", "rcx", "rdx", "rbx", "rsp", "rbp", "rsi", "rdi", "r8", "r9", "r10", "r11", "r12", "r13",
    "r14", "r15",
];
const OTHERS: [(&str, Register); 7] = [
    ("rip", Register::Rip),
    ("rflags", Register::Rflags),
    ("cr0", Register::Cr0),
    ("cr2", Register::Cr2),
    ("cr3", Register::Cr3),
    ("cr4", Register::Cr4),
    ("efer", Register::Efer),
];
const LONGEST_INSTRUCTION: usize = 15;

#[derive(Clone)]
pub struct RegisterDump {
    state: Option<Box<VcpuState>>,
    /// As much of the next instruction as is mapped.
    code: Vec<u8>,
}

impl RegisterDump {
    /// A secure world's registers are its secrets, so they are never copied here.
    pub(super) const OF_SECURE_WORLD: Self = Self { state: None, code: Vec::new() };

    pub(super) fn of(cpu: &dyn CpuState, ram: &GuestTlb) -> Self {
        let state = Box::new(VcpuState::of(cpu));
        let mut code = vec![0; LONGEST_INSTRUCTION];
        let length = Paging::of(&*state).read(ram, code_address(&*state), &mut code);
        code.truncate(length);
        Self { state: Some(state), code }
    }

    pub fn state(&self) -> Option<&VcpuState> {
        self.state.as_deref()
    }

    pub fn paging(&self) -> Option<Paging> {
        self.state().map(Paging::of)
    }
}

impl fmt::Display for RegisterDump {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Some(state) = self.state() else {
            return write!(f, "   in its secure world, whose registers are not shown");
        };
        let general = GENERAL.into_iter().enumerate().map(|(index, name)| (name, state.gpr(index)));
        let others = OTHERS.map(|(name, register)| (name, state.get(register)));
        let cs = ("cs", state.segment(SegmentRegister::Cs).selector.into());
        for (position, (name, value)) in general.chain(others).chain([cs]).enumerate() {
            write!(f, " {name:>6} {value:016x}{}", if position % 4 == 3 { "\n" } else { "" })?;
        }
        write!(f, "   code")?;
        if self.code.is_empty() {
            return write!(f, " is not mapped");
        }
        self.code.iter().try_for_each(|byte| write!(f, " {byte:02x}"))
    }
}
