//! A vCPU's registers and next instruction, as crash reports, the shell and the debugger show them.

use alloc::{boxed::Box, format, string::String, vec, vec::Vec};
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

/// Shows each byte as a space and two digits, in far fewer instructions than `{:02x}` takes.
pub struct HexBytes<'a>(pub &'a [u8]);

impl fmt::Display for HexBytes<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let digit = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
        let mut text = String::with_capacity(3 * self.0.len());
        for byte in self.0 {
            text.extend([' ', digit(byte >> 4), digit(byte & 0xf)]);
        }
        f.pad(&text)
    }
}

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

    /// Each line is made when it is asked for.
    pub fn lines(self) -> impl Iterator<Item = String> + Send {
        (0..).map_while(move |number| self.line(number))
    }

    fn line(&self, number: usize) -> Option<String> {
        const IN_LINE: usize = 4;
        const LINES: usize = (GENERAL.len() + OTHERS.len() + 1) / IN_LINE;
        let Some(state) = self.state() else {
            return (number == 0)
                .then(|| "   in its secure world, whose registers are not shown".into());
        };
        let general = GENERAL.into_iter().enumerate().map(|(index, name)| (name, state.gpr(index)));
        let others = OTHERS.map(|(name, register)| (name, state.get(register)));
        let cs = ("cs", state.segment(SegmentRegister::Cs).selector.into());
        let registers = general.chain(others).chain([cs]).skip(number * IN_LINE).take(IN_LINE);
        match number {
            ..LINES => {
                Some(registers.map(|(name, value)| format!(" {name:>6} {value:016x}")).collect())
            }
            LINES if self.code.is_empty() => Some("   code is not mapped".into()),
            LINES => Some(format!("   code{}", HexBytes(&self.code))),
            _ => None,
        }
    }
}
