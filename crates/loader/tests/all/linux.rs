use bulkhead_loader::{ColorField, Framebuffer, VideoMode};
use bulkhead_loader::{Error, Format, Image, MemoryMap, Module, Platform, Region, plan};

use crate::samples::*;

#[test]
fn a_bzimage_finds_its_command_line_initrd_and_memory_map_in_the_zero_page() {
    let file = bzimage();
    let guest = boot(&Image { initrd: Some(b"archive"), ..image(&file) });
    let (params, entry) = (guest.register(RSI), guest.0.entry);
    assert_eq!(guest.0.format, Format::BzImage);
    assert_eq!((entry.rip, entry.cr0, entry.cs, entry.ds), (16 * MIB, 0x31, 0x10, 0x18));
    assert_eq!(guest.bytes(entry.rip, CODE.len()), CODE);
    let segments: [u64; 2] = guest.read(entry.gdt.base.get() + 0x10);
    assert_eq!(segments, [0x00cf_9b00_0000_ffff, 0x00cf_9300_0000_ffff]);

    assert_eq!(guest.bytes(params + 0x202, 4), b"HdrS");
    assert_eq!(guest.text(guest.read::<u32>(params + 0x228)), "quiet");
    assert_eq!(guest.read::<[u32; 2]>(params + 0x218), [0x3ff_f000, 7]);
    assert_eq!(guest.text(0x3ff_f000_u32), "archive");
    assert_eq!(guest.bytes(guest.read::<u64>(params + 0x70), 8), b"RSD PTR ");
    assert_eq!(guest.read::<u8>(params + 0x1e8), 3);
    let e820: [[u32; 5]; 3] = guest.read(params + 0x2d0);
    assert_eq!(
        e820,
        [[0, 0, 0xa_0000, 0, 1], [0xa_0000, 0, 0x6_0000, 0, 2], [0x10_0000, 0, 63 << 20, 0, 1]]
    );
}

#[test]
fn a_framebuffer_above_4_gib_is_in_the_zero_pages_screen_info() {
    let file = bzimage();
    let framebuffer = Framebuffer {
        address: 0x40_8000_0000,
        pitch: 7680,
        width: 1920,
        height: 1080,
        bits_per_pixel: 32,
        colors: [16, 8, 0].map(|position| ColorField { position, size: 8 }),
    };
    let video_mode = Some(VideoMode::Framebuffer(framebuffer));
    let platform = Platform { video_mode, ..Platform::default() };
    let guest = Booted(plan(&image(&file), &MemoryMap::standard(64 * MIB), &platform).unwrap());
    let params = guest.register(RSI);
    assert_eq!(guest.read::<u8>(params + 0x0f), 0x70);
    assert_eq!(guest.read::<[u16; 3]>(params + 0x12), [1920, 1080, 32]);
    assert_eq!(guest.read::<[u32; 2]>(params + 0x18), [0x8000_0000, 7680 * 1080]);
    assert_eq!(guest.bytes(params + 0x24, 8), [0x00, 0x1e, 8, 16, 8, 8, 8, 0]);
    assert_eq!(guest.read::<[u32; 2]>(params + 0x36), [0b11, 0x40]);
}

#[test]
fn a_relocatable_kernel_moves_past_a_hole() {
    let file = bzimage();
    let map = MemoryMap::new([0..20 * MIB, 33 * MIB..64 * MIB].map(Region::ram));
    assert_eq!(plan(&image(&file), &map, &Platform::default()).unwrap().entry.rip, 34 * MIB);
}

#[test]
fn a_fixed_kernel_is_entered_at_one_mib() {
    let mut file = bzimage();
    set(&mut file, 0x234, 0_u8);
    assert_eq!(boot(&image(&file)).0.entry.rip, MIB);
}

#[test]
fn the_initrd_stays_below_the_kernels_limit() {
    let mut file = bzimage();
    set(&mut file, 0x22c, 0x1ff_ffff_u32);
    let guest = boot(&Image { initrd: Some(b"archive"), ..image(&file) });
    assert_eq!(guest.read::<u32>(guest.register(RSI) + 0x218), 0x1ff_f000);
}

#[test]
fn what_does_not_fit_is_refused_with_both_sizes() {
    let file = bzimage();
    let kernel = try_boot(&image(&file), 20 * MIB).unwrap_err().to_string();
    assert!(kernel.ends_with("0x1000000..0x1800000, and the VM has 20 MiB"), "{kernel}");

    let initrd = vec![0; 16 << 20];
    let image = Image { initrd: Some(&initrd), ..image(&file) };
    let expected = Error::NoRoom { what: "initrd", size: 16 * MIB, ram: 32 * MIB };
    assert_eq!(try_boot(&image, 32 * MIB).unwrap_err(), expected);
}

#[test]
fn each_defect_is_named() {
    let mut file = bzimage();
    assert!(refusal(&image(&file[..1030])).contains("cut short"));
    assert!(refusal(&image(&file[..100])).contains("not a bzImage"));
    assert!(refusal(&Image { cmdline: &"x".repeat(256), ..image(&file) }).contains("takes 255"));
    assert!(refusal(&Image { cmdline: "a\0b", ..image(&file) }).contains("NUL"));
    let modules = vec![Module { bytes: b"", cmdline: "" }];
    assert!(refusal(&Image { modules, ..image(&file) }).contains("no modules"));
    set(&mut file, 0x230, 0_u32);
    assert!(refusal(&image(&file)).contains("kernel_alignment"));
    set(&mut file, 0x206, 0x0204_u16);
    assert!(refusal(&image(&file)).contains("protocol 2.04"));
}
