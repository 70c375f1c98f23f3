//! A copy of a vCPU's registers, for crash reports and the shell.

use core::{array::from_fn, fmt};

use bulkhead_emulator::state::{Register, SegmentRegister};
use bulkhead_emulator::{Paging, code_address};

use super::Vcpu;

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

/// It is empty in a secure world, because the Service VM can read the log.
pub struct Snapshot(Option<Contents>);

struct Contents {
    paging: Paging,
    general: [u64; GENERAL.len()],
    others: [(&'static str, u64); OTHERS.len()],
    cs: u16,
    code: [u8; LONGEST_INSTRUCTION],
    code_length: usize,
}

impl Snapshot {
    pub fn paging(&self) -> Option<Paging> {
        self.0.as_ref().map(|contents| contents.paging)
    }
}

impl Vcpu {
    pub(super) fn snapshot(&self) -> Snapshot {
        if self.is_in_secure_world() {
            return Snapshot(None);
        }
        let paging = Paging::of(&self.arch);
        let general = from_fn(|index| self.arch.gpr(index));
        let others = OTHERS.map(|(name, register)| (name, self.arch.get(register)));
        let cs = self.arch.segment(SegmentRegister::Cs).selector;
        let mut code = [0; LONGEST_INSTRUCTION];
        let code_length = paging.read(&self.ram, code_address(&self.arch), &mut code);
        Snapshot(Some(Contents { paging, general, others, cs, code, code_length }))
    }
}

impl fmt::Display for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Some(Contents { general, others, cs, code, code_length, .. }) = self.0 else {
            return write!(f, "   in its secure world, whose registers are not shown");
        };
        let registers = GENERAL.into_iter().zip(general).chain(others).chain([("cs", cs.into())]);
        for (position, (name, value)) in registers.enumerate() {
            write!(f, " {name:>6} {value:016x}{}", if position % 4 == 3 { "\n" } else { "" })?;
        }
        write!(f, "   code")?;
        match &code[..code_length] {
            [] => write!(f, " is not mapped"),
            bytes => bytes.iter().try_for_each(|byte| write!(f, " {byte:02x}")),
        }
    }
}
