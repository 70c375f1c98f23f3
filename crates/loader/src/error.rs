//! Why a guest cannot be booted.

use alloc::string::String;

use crate::Format;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(
        "the kernel ({size} bytes) is not a bzImage, Multiboot or ELF file; \
         a raw image needs a load address"
    )]
    UnknownFormat { size: usize },
    #[error("the kernel is cut short: it has {size} bytes, and its headers call for {needed}")]
    Truncated { size: usize, needed: u64 },
    #[error("the kernel's ELF headers are malformed: {0}")]
    BadElf(String),
    #[error("the kernel is for ELF machine {0}, which is not x86")]
    WrongMachine(u16),
    #[error("the kernel's header is malformed: {field} is {value:#x}")]
    BadHeader { field: &'static str, value: u64 },
    #[error("the kernel speaks Linux boot protocol {}.{:02}, and 2.10 is the oldest supported", .0 >> 8, .0 & 0xff)]
    OldProtocol(u16),
    #[error("the kernel demands Multiboot {what} {value:#x}, which is not supported")]
    Unsupported { what: &'static str, value: u32 },
    #[error("the entry point {0:#x} is outside the kernel")]
    BadEntry(u64),
    #[error("the command line has {length} bytes, and the kernel takes {limit}")]
    CommandLineTooLong { length: usize, limit: usize },
    #[error("a command line contains a NUL at byte {0}")]
    NulInCommandLine(usize),
    #[error("{0} takes an initrd, but no modules")]
    ModulesNotTaken(Format),
    #[error("the kernel does not fit: it needs RAM at {start:#x}..{end:#x}, and the VM has {} MiB", .ram >> 20)]
    NotInRam { start: u64, end: u64, ram: u64 },
    #[error("the kernel's segment at {start:#x}..{end:#x} overlaps another")]
    Overlap { start: u64, end: u64 },
    #[error("the {what} ({} KiB) does not fit into what is left of the VM's {} MiB", .size.div_ceil(1024), .ram >> 20)]
    NoRoom { what: &'static str, size: u64, ram: u64 },
    #[error("the VM has {count} {what}, and at most {limit} can be described to it")]
    TooMany { what: &'static str, count: usize, limit: usize },
}

impl Error {
    pub(crate) fn check_count(what: &'static str, count: usize, limit: usize) -> Result<(), Self> {
        if count > limit {
            return Err(Self::TooMany { what, count, limit });
        }
        Ok(())
    }
}
