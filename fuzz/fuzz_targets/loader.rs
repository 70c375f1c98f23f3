//! Every kernel format: a plan either fails, or puts each chunk in the guest's own memory.

#![no_main]

use bulkhead_loader::{Image, MemoryMap, Module, Platform, Raw, layout, plan};

const MULTIBOOT1_MAGIC: u32 = 0x1bad_b002;
const MULTIBOOT2_MAGIC: u32 = 0xe852_50d6;
/// Leaves room for an ELF header and two program headers.
const MULTIBOOT_OFFSET: usize = 192;

fn put(kernel: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    kernel.resize(kernel.len().max(offset + bytes.len()), 0);
    kernel[offset..][..bytes.len()].copy_from_slice(bytes);
}

/// Writes a header's words, and the checksum that makes their sum zero.
fn put_multiboot_header(kernel: &mut Vec<u8>, words: &[u32]) {
    let checksum = words.iter().fold(0u32, |sum, word| sum.wrapping_sub(*word));
    let bytes: Vec<u8> =
        words.iter().chain([&checksum]).flat_map(|word| word.to_le_bytes()).collect();
    put(kernel, MULTIBOOT_OFFSET, &bytes);
}

libfuzzer_sys::fuzz_target!(|input: (u8, u32, u64, u64, &[u8])| {
    let (choices, header_word, memory, address, bytes) = input;
    let chosen = |bit: u8| choices & 1 << bit != 0;

    // Signatures and checksums are given, so that the fuzzer spends its time behind them.
    let mut kernel = bytes.to_vec();
    if chosen(0) {
        put(&mut kernel, 0, &[0x7f, b'E', b'L', b'F', 1 + u8::from(chosen(1)), 1, 1]);
    }
    match choices >> 6 {
        1 => put_multiboot_header(&mut kernel, &[MULTIBOOT1_MAGIC, header_word]),
        2 => put_multiboot_header(&mut kernel, &[MULTIBOOT2_MAGIC, 0, header_word]),
        3 => {
            put(&mut kernel, 0x1fe, b"\x55\xaa\xeb\x6aHdrS");
            kernel.resize(kernel.len() + 4096, 0);
        }
        _ => {}
    }

    let cmdline = "x".repeat(if chosen(2) { address as usize % 5000 } else { 5 });
    let image = Image {
        kernel: &kernel,
        raw: Raw::new(chosen(3).then_some(address), chosen(1).then_some(header_word.into())),
        cmdline: &cmdline,
        initrd: chosen(4).then_some(bytes),
        modules: Vec::from_iter(chosen(5).then_some(Module { bytes, cmdline: &cmdline })),
    };
    let map = MemoryMap::standard(memory);
    let mut chunks = match plan(&image, &map, &Platform::default()) {
        Ok(plan) => plan.chunks,
        Err(error) => return assert!(!error.to_string().is_empty()),
    };
    chunks.sort_by_key(|chunk| chunk.address);
    let mut free_from = 0;
    for chunk in chunks {
        let (start, end) = (chunk.address, chunk.address + chunk.bytes.len() as u64);
        assert!(start >= free_from, "two chunks overlap at {start:#x}");
        assert!(
            map.ram().chain([layout::FIRMWARE]).any(|ram| ram.start <= start && end <= ram.end)
        );
        free_from = end;
    }
});
