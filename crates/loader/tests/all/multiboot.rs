use std::collections::HashMap;

use bulkhead_loader::{Image, Module};

use crate::samples::*;

fn with_modules(file: &[u8]) -> Image<'_> {
    let modules = vec![Module { bytes: b"second", cmdline: "its string" }];
    Image { initrd: Some(b"first"), modules, ..image(file) }
}

#[test]
fn a_multiboot_kernel_of_either_class_gets_its_information_in_protected_mode() {
    for file in [elf32, elf64].map(|elf| elf(&multiboot_header(3, &[]))) {
        let guest = boot(&with_modules(&file));
        assert_eq!(
            (guest.register(RAX), guest.0.entry.rip, guest.0.entry.cr0),
            (0x2bad_b002, MIB + 4, 0x31)
        );
        let info: [u32; 17] = guest.read(guest.register(RBX));
        assert_eq!(info[..3], [0x24d, 640, 63 * 1024]);
        assert_eq!([info[4], info[16]].map(|at| guest.text(at)), ["quiet", "Bulkhead"]);

        let [first, second]: [[u32; 4]; 2] = guest.read(info[6]);
        assert_eq!((info[5], &first[..2]), (2, &[0x11_0000, 0x11_0005][..]));
        assert_eq!(
            [first[0], second[0], second[2]].map(|at| guest.text(at)),
            ["first", "second", "its string"]
        );
        assert_eq!(info[11], 3 * 24);
        assert_eq!(guest.read::<[u32; 6]>(info[12] + 48), [20, 0x10_0000, 0, 63 << 20, 0, 1]);
    }
}

#[test]
fn the_address_fields_load_a_flat_file_and_keep_modules_out_of_its_bss() {
    let header = multiboot_header(1 << 16, &[0x20_0008, 0x20_0000, 0, 0x30_0000, 0x20_0028]);
    let file = [&[0xcc; 16], &header[..]].concat();
    let guest = boot(&with_modules(&file));
    assert_eq!(guest.bytes(guest.0.entry.rip, CODE.len()), CODE);
    assert_eq!(guest.text(0x30_0000_u32), "first");
}

#[test]
fn a_multiboot2_kernel_gets_its_tags() {
    let file = elf64(&multiboot2_header(&[&[1, 1, 6, 8], &[3, 0x10_0010], &[1 << 16 | 99]]));
    let guest = boot(&with_modules(&file));
    assert_eq!((guest.register(RAX), guest.0.entry.rip), (0x36d7_6289, 0x10_0010));

    let (info, mut tags) = (guest.register(RBX), HashMap::new());
    let mut at = info + 8;
    while let [kind @ (1..), size] = guest.read::<[u32; 2]>(at) {
        tags.insert(kind, at + 8);
        at += u64::from(size).next_multiple_of(8);
    }
    assert_eq!(u64::from(guest.read::<u32>(info)), at + 8 - info);
    assert_eq!(guest.text(tags[&1]), "quiet");
    assert_eq!(guest.text(guest.read::<u32>(tags[&3])), "second");
    assert_eq!(guest.text(tags[&3] + 8), "its string");
    assert_eq!(guest.read::<[u32; 2]>(tags[&4]), [640, 63 * 1024]);
    assert_eq!(guest.read::<[u64; 4]>(tags[&6]), [24, 0, 0xa_0000, 1]);
    assert_eq!(guest.bytes(tags[&15], 8), b"RSD PTR ");
}

#[test]
fn a_flat_multiboot2_file_can_be_loaded_from_its_start() {
    let header = multiboot2_header(&[&[2, 0x20_0008, u32::MAX, 0, 0], &[3, 0x20_0048]]);
    let file = [&[0xcc; 8], &header[..]].concat();
    let guest = boot(&image(&file));
    assert_eq!(guest.bytes(guest.0.entry.rip, CODE.len()), CODE);
}

#[test]
fn a_demand_that_cannot_be_met_is_named() {
    for (header, cause) in [
        (multiboot_header(1 << 5, &[]), "flags 0x20"),
        (multiboot_header(1 << 16, &[0, 8, 0, 0, 0]), "load_addr"),
        (multiboot2_header(&[&[99]]), "header tag 0x63"),
        (multiboot2_header(&[&[1, 77]]), "information tag 0x4d"),
        (multiboot2_header(&[&[2, 0]]), "a tag's size"),
    ] {
        assert!(refusal(&image(&elf32(&header))).contains(cause), "{cause}");
    }
}
