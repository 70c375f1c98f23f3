//! What is to be booted.

use alloc::vec::Vec;
use core::fmt;

#[derive(Clone, Debug, Default)]
pub struct Image<'a> {
    pub kernel: &'a [u8],
    /// Takes the kernel as it is, whatever headers it has.
    pub raw: Option<Raw>,
    pub cmdline: &'a str,
    /// A Multiboot kernel gets it as its first module.
    pub initrd: Option<&'a [u8]>,
    /// For Multiboot kernels only.
    pub modules: Vec<Module<'a>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Raw {
    pub load_address: u64,
    pub entry_address: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Module<'a> {
    pub bytes: &'a [u8],
    pub cmdline: &'a str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    BzImage,
    Multiboot1,
    Multiboot2,
    Elf,
    Raw(Raw),
}

impl Raw {
    /// Only an image with a load address is raw. It starts at its first byte unless told otherwise.
    pub fn new(load_address: Option<u64>, entry_address: Option<u64>) -> Option<Self> {
        load_address.map(|load_address| Self {
            load_address,
            entry_address: entry_address.unwrap_or(load_address),
        })
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::BzImage => "a bzImage",
            Self::Multiboot1 => "a Multiboot 1 kernel",
            Self::Multiboot2 => "a Multiboot 2 kernel",
            Self::Elf => "an ELF kernel",
            Self::Raw(_) => "a raw image",
        })
    }
}
