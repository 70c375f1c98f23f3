//! What is to be booted, and how its format is told.

use alloc::vec::Vec;
use core::fmt;

use crate::{Error, executable, linux, multiboot, multiboot2};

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

impl Image<'_> {
    /// A kernel that has several headers is booted by the first of them in this list.
    pub fn format(&self) -> Result<Format, Error> {
        match (self.raw, self.kernel) {
            (Some(raw), _) => Ok(Format::Raw(raw)),
            (_, file) if linux::has_header(file) => Ok(Format::BzImage),
            (_, file) if multiboot2::find_header(file).is_some() => Ok(Format::Multiboot2),
            (_, file) if multiboot::find_header(file).is_some() => Ok(Format::Multiboot1),
            (_, file) if executable::is_elf(file) => Ok(Format::Elf),
            (_, file) => Err(Error::UnknownFormat { size: file.len() }),
        }
    }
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
