//! Small kernels of every format, and guest memory as a plan would leave it.

use bulkhead_loader::{Error, Image, MemoryMap, Plan, Platform, plan};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const MIB: u64 = 1 << 20;
pub const CODE: &[u8] = b"the kernel's code, in 32 bytes..";
pub const RAX: usize = 0;
pub const RBX: usize = 3;
pub const RSI: usize = 6;

pub fn set<T: IntoBytes + Immutable>(file: &mut [u8], offset: usize, value: T) {
    value.write_to_prefix(&mut file[offset..]).unwrap();
}

/// Relocatable. It wants 8 MiB at 16 MiB, and a command line of at most 255 bytes.
pub fn bzimage() -> Vec<u8> {
    let mut file = vec![0; 1024];
    set(&mut file, 0x1f1, 1_u8);
    set(&mut file, 0x1f4, 2_u32);
    set(&mut file, 0x1fe, *b"\x55\xaa\xeb\x6aHdrS\x0f\x02");
    set(&mut file, 0x22c, [0x7fff_ffff_u32, 0x20_0000, 1, 255]);
    set(&mut file, 0x258, [16 * MIB, 8 * MIB]);
    [&file, CODE].concat()
}

/// One segment of 64 KiB at 1 MiB that holds `contents`, and is entered 4 bytes in.
pub fn elf32(contents: &[u8]) -> Vec<u8> {
    let mut file = vec![0; 128];
    set(&mut file, 0, *b"\x7fELF\x01\x01\x01");
    set(&mut file, 16, [2_u16, 3]);
    set(&mut file, 20, [1_u32, 0xc010_0004, 52]);
    set(&mut file, 42, [32_u16, 1]);
    set(&mut file, 52, [1, 128, 0xc010_0000, 0x10_0000, contents.len() as u32, 0x1_0000]);
    [&file, contents].concat()
}

/// Likewise, linked in the upper half.
pub fn elf64(contents: &[u8]) -> Vec<u8> {
    const LINKED: u64 = 0xffff_ffff_8010_0000;
    let mut file = vec![0; 128];
    set(&mut file, 0, *b"\x7fELF\x02\x01\x01");
    set(&mut file, 16, [2_u16, 62, 1]);
    set(&mut file, 24, [LINKED + 4, 64]);
    set(&mut file, 54, [56_u16, 1]);
    set(&mut file, 64, [1, 128, LINKED, MIB, contents.len() as u64, 0x1_0000]);
    [&file, contents].concat()
}

pub fn multiboot_header(flags: u32, addresses: &[u32]) -> Vec<u8> {
    let head = [0x1bad_b002, flags, 0_u32.wrapping_sub(0x1bad_b002 + flags)];
    [head.as_bytes(), addresses.as_bytes(), CODE].concat()
}

/// Each tag is given as its type and flags, and then its fields.
pub fn multiboot2_header(tags: &[&[u32]]) -> Vec<u8> {
    let mut words = vec![0xe852_50d6_u32, 0, 0, 0];
    for tag in tags.iter().chain(&[&[0][..]]) {
        words.extend([tag[0], 4 * (tag.len() as u32 + 1)]);
        words.extend(&tag[1..]);
        words.resize(words.len().next_multiple_of(2), 0);
    }
    words[2] = 4 * words.len() as u32;
    words[3] = 0_u32.wrapping_sub(words[0] + words[2]);
    [words.as_bytes(), CODE].concat()
}

pub fn image(kernel: &[u8]) -> Image<'_> {
    Image { kernel, cmdline: "quiet", ..Image::default() }
}

pub fn try_boot<'a>(image: &Image<'a>, size: u64) -> Result<Booted<'a>, Error> {
    plan(image, &MemoryMap::standard(size), &Platform::default()).map(Booted)
}

pub fn boot<'a>(image: &Image<'a>) -> Booted<'a> {
    try_boot(image, 64 * MIB).unwrap()
}

pub fn refusal(image: &Image) -> String {
    try_boot(image, 64 * MIB).unwrap_err().to_string()
}

#[derive(Debug)]
pub struct Booted<'a>(pub Plan<'a>);

impl Booted<'_> {
    pub fn bytes(&self, address: impl Into<u64>, length: usize) -> Vec<u8> {
        let byte = |at: u64| {
            let mut chunks = self.0.chunks.iter();
            chunks
                .find_map(|chunk| chunk.bytes.get(at.checked_sub(chunk.address)? as usize).copied())
        };
        (address.into()..).take(length).map(|at| byte(at).unwrap_or(0)).collect()
    }

    pub fn read<T: FromBytes>(&self, address: impl Into<u64>) -> T {
        T::read_from_bytes(&self.bytes(address, size_of::<T>())).unwrap()
    }

    pub fn text(&self, address: impl Into<u64>) -> String {
        bulkhead_abi::padded_text(&self.bytes(address, 256)).unwrap().into()
    }

    pub fn register(&self, index: usize) -> u64 {
        self.0.entry.general[index]
    }
}
