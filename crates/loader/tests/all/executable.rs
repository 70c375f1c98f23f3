use bulkhead_loader::{Format, Image, Raw};

use crate::samples::*;

#[test]
fn an_elf32_file_starts_at_the_physical_address_of_its_entry_point() {
    let file = elf32(CODE);
    let guest = boot(&image(&file));
    assert_eq!((guest.0.format, guest.0.entry.rip, guest.0.entry.efer), (Format::Elf, MIB + 4, 0));
    assert_eq!(guest.bytes(MIB, CODE.len()), CODE);
    assert_eq!(guest.text(guest.read::<u32>(guest.register(RSI) + 0x228)), "quiet");
}

#[test]
fn an_elf64_file_starts_in_long_mode_with_four_gib_mapped() {
    let file = elf64(CODE);
    let guest = boot(&image(&file));
    let entry = guest.0.entry;
    assert_eq!((entry.rip, entry.efer, entry.cs_access_rights), (MIB + 4, 0x500, 0xa09b));
    for address in [0, 0xfee0_0000_u64] {
        let step = |table: u64, shift: u32| {
            guest.read::<u64>((table & !0xfff) + (address >> shift & 511) * 8)
        };
        assert_eq!([39, 30, 21].into_iter().fold(entry.cr3, step), address | 0x83);
    }
}

#[test]
fn a_physical_entry_point_is_taken_as_it_is() {
    let mut file = elf64(CODE);
    set(&mut file, 24, MIB + 8);
    assert_eq!(boot(&image(&file)).0.entry.rip, MIB + 8);
}

#[test]
fn a_raw_image_goes_where_it_is_told() {
    let raw = |entry| Image { raw: Raw::new(Some(0x8000), entry), ..image(CODE) };
    assert_eq!(boot(&raw(None)).0.entry.rip, 0x8000);
    let guest = boot(&raw(Some(0x8010)));
    assert_eq!((guest.0.entry.rip, guest.bytes(0x8000_u32, CODE.len())), (0x8010, CODE.into()));
    assert!(guest.register(RSI) > 63 * MIB && guest.0.entry.gdt.base.get() > 63 * MIB);
    assert!(refusal(&raw(Some(0x9000))).contains("entry point 0x9000"));
}

#[test]
fn each_defect_is_named() {
    let file = elf32(CODE);
    assert!(refusal(&image(&file[..60])).contains("ELF headers"));
    assert!(refusal(&image(&file[..140])).contains("cut short"));
    for (offset, value, cause) in [
        (18, 40_u32, "machine 40"),
        (24, 0x5000, "entry point 0x5000"),
        (64, 0xa_0000, "needs RAM at 0xa0000"),
        (72, 1, "file size"),
    ] {
        let mut file = file.clone();
        set(&mut file, offset, value);
        assert!(refusal(&image(&file)).contains(cause), "{cause}");
    }
    let mut twice = file.clone();
    twice.copy_within(52..84, 84);
    set(&mut twice, 44, 2_u16);
    assert!(refusal(&image(&twice)).contains("overlaps"));
}
