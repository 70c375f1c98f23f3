//! A copy of a vCPU's registers, for crash reports and the shell.

use core::fmt;

use bulkhead_emulator::{
    Paging, code_address,
    state::{Register, SegmentRegister},
};

use x86_64::registers::control::{Cr0Flags, Cr4Flags, EferFlags};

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

pub struct Snapshot {
    pub paging: Paging,
    is_secret: bool,
    general: [u64; GENERAL.len()],
    others: [u64; OTHERS.len()],
    cs: u16,
    code: [u8; LONGEST_INSTRUCTION],
    code_length: usize,
}

impl Snapshot {
    /// The Service VM can read the log, so a secure world's registers never reach it.
    const SECRET: Self = Self {
        paging: Paging {
            cr0: Cr0Flags::empty(),
            cr3: 0,
            cr4: Cr4Flags::empty(),
            efer: EferFlags::empty(),
        },
        is_secret: true,
        general: [0; GENERAL.len()],
        others: [0; OTHERS.len()],
        cs: 0,
        code: [0; LONGEST_INSTRUCTION],
        code_length: 0,
    };
}

impl Vcpu {
    pub(super) fn snapshot(&self) -> Snapshot {
        if self.is_in_secure_world() {
            return Snapshot::SECRET;
        }
        let paging = Paging::of(&self.arch);
        let mut code = [0; LONGEST_INSTRUCTION];
        let code_length = paging.read(&self.ram, code_address(&self.arch), &mut code);
        Snapshot {
            paging,
            is_secret: false,
            general: core::array::from_fn(|index| self.arch.gpr(index)),
            others: OTHERS.map(|(_, register)| self.arch.get(register)),
            cs: self.arch.segment(SegmentRegister::Cs).selector,
            code,
            code_length,
        }
    }
}

impl fmt::Display for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.is_secret {
            return write!(f, "   in its secure world, whose registers are not shown");
        }
        let others = OTHERS.iter().map(|&(name, _)| name).zip(self.others);
        let registers =
            GENERAL.into_iter().zip(self.general).chain(others).chain([("cs", self.cs.into())]);
        for (position, (name, value)) in registers.enumerate() {
            write!(f, " {name:>6} {value:016x}{}", if position % 4 == 3 { "\n" } else { "" })?;
        }
        write!(f, "   code")?;
        match &self.code[..self.code_length] {
            [] => write!(f, " is not mapped"),
            bytes => bytes.iter().try_for_each(|byte| write!(f, " {byte:02x}")),
        }
    }
}
