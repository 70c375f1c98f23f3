//! Runs one instruction on the host's own CPU.

use std::{arch::asm, mem::offset_of, ptr, slice};

use crate::fake::PAGE;

#[repr(C)]
#[derive(Clone, Debug, PartialEq)]
pub struct Registers {
    pub xmms: [u128; 16],
    /// RSP is neither loaded nor saved.
    pub gprs: [u64; 16],
    pub flags: u64,
}

/// A page for code and two for data, below 2 GiB so that 32-bit addresses reach them.
pub struct Arena(&'static mut [u8]);

impl Arena {
    const SIZE: usize = 3 * PAGE as usize;

    pub fn new() -> Self {
        let rights = libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC;
        let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_32BIT;
        // SAFETY: A new anonymous mapping overlaps nothing, and is never unmapped.
        Self(unsafe {
            let start = libc::mmap(ptr::null_mut(), Self::SIZE, rights, kind, -1, 0);
            assert_ne!(start, libc::MAP_FAILED);
            slice::from_raw_parts_mut(start.cast(), Self::SIZE)
        })
    }

    pub fn code(&self) -> u64 {
        self.0.as_ptr() as u64
    }

    /// Where the two data pages meet.
    pub fn seam(&self) -> u64 {
        self.code() + 2 * PAGE
    }

    pub fn at(&mut self, address: u64, length: usize) -> &mut [u8] {
        let offset = (address - self.code()) as usize;
        &mut self.0[offset..][..length]
    }

    /// # Safety
    ///
    /// `code` must not fault, branch, use RSP, or touch memory outside the data pages.
    pub unsafe fn run(&mut self, code: &[u8], registers: &mut Registers) {
        const RET: u8 = 0xc3;
        self.0[..code.len()].copy_from_slice(code);
        self.0[code.len()] = RET;
        // SAFETY: The caller vouches for the code. Every register that it can change is restored
        // or declared clobbered, and the direction flag is cleared again.
        unsafe {
            asm!(
                "push rbx", "push rbp", "push rax", "push rcx",
                ".irp n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
                "movdqu xmm\\n, [rax + 16 * \\n]",
                ".endr",
                "push qword ptr [rax + {flags}]", "popfq",
                "mov rcx, [rax + {gprs} + 8]", "mov rdx, [rax + {gprs} + 16]",
                "mov rbx, [rax + {gprs} + 24]", "mov rbp, [rax + {gprs} + 40]",
                "mov rsi, [rax + {gprs} + 48]", "mov rdi, [rax + {gprs} + 56]",
                ".irp n,8,9,10,11,12,13,14,15",
                "mov r\\n, [rax + {gprs} + 8 * \\n]",
                ".endr",
                "mov rax, [rax + {gprs}]",
                "call [rsp]",
                "xchg rax, [rsp + 8]",
                "pushfq", "pop qword ptr [rax + {flags}]", "cld",
                "mov [rax + {gprs} + 8], rcx", "mov [rax + {gprs} + 16], rdx",
                "mov [rax + {gprs} + 24], rbx", "mov [rax + {gprs} + 40], rbp",
                "mov [rax + {gprs} + 48], rsi", "mov [rax + {gprs} + 56], rdi",
                ".irp n,8,9,10,11,12,13,14,15",
                "mov [rax + {gprs} + 8 * \\n], r\\n",
                ".endr",
                ".irp n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15",
                "movdqu [rax + 16 * \\n], xmm\\n",
                ".endr",
                "pop rcx", "pop qword ptr [rax + {gprs}]", "pop rbp", "pop rbx",
                gprs = const offset_of!(Registers, gprs),
                flags = const offset_of!(Registers, flags),
                inout("rax") registers => _,
                inout("rcx") self.0.as_mut_ptr() => _,
                out("r12") _, out("r13") _, out("r14") _, out("r15") _,
                clobber_abi("C"),
            );
        }
    }
}
