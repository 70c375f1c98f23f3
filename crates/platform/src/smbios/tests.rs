extern crate std;

use alloc::{vec, vec::Vec};

use proptest::prelude::*;

use super::*;

const TABLE: usize = 0x2000;
const EFI: usize = 0x100;
const STRUCTURES: &[u8] = b"\x00\x09\0\0\x01\x02\0\0\x03Acme\0 1.07  \x0003/14/2024\0\0\
                            \x04\x04\0\0\0\0\
                            \x02\x06\0\0\x02\x01Z690\0Boards Ltd\0\0\
                            \x01\x06\0\0\x00\x01Kiosk\0\0\
                            \x7f\x04\0\0\0\0";

struct Memory(Vec<u8>);

impl<'a> FirmwareMemory<'a> for &'a Memory {
    fn bytes(&self, address: u64, length: usize) -> Option<&'a [u8]> {
        self.0.get(address as usize..)?.get(..length)
    }
}

impl Memory {
    fn with(table: &[u8]) -> Self {
        let mut memory = Self(vec![0; 1 << 20]);
        memory.put(TABLE, table);
        memory
    }

    fn put(&mut self, address: usize, bytes: &[u8]) {
        self.0[address..][..bytes.len()].copy_from_slice(bytes);
    }

    /// The checksum follows the anchor, and the length that.
    fn seal(&mut self, at: usize, anchor: &[u8], length: u8) {
        self.put(at, &[anchor, &[0, length]].concat());
        let sum = self.0[at..][..length.into()].iter().fold(0u8, |sum, &b| sum.wrapping_sub(b));
        self.0[at + anchor.len()] = sum;
    }

    fn with_bios_entry(mut self, length: usize) -> Self {
        self.put(0xf_5a30 + 22, &(length as u16).to_le_bytes());
        self.put(0xf_5a30 + 24, &(TABLE as u32).to_le_bytes());
        self.seal(0xf_5a30, b"_SM_", 31);
        self
    }
}

fn expected() -> Names {
    let [firmware, system, board] = ["Acme 1.07 03/14/2024", "Kiosk", "Boards Ltd Z690"];
    Names { firmware: firmware.into(), system: system.into(), board: board.into() }
}

#[test]
fn a_bios_entry_point_leads_to_the_names_unless_its_checksum_is_wrong() {
    let mut memory = Memory::with(STRUCTURES).with_bios_entry(STRUCTURES.len());
    assert_eq!(Names::read(&&memory, None), expected());
    memory.0[0xf_5a30 + 8] ^= 1;
    assert_eq!(Names::read(&&memory, None), Names::default());
}

#[test]
fn uefi_names_its_entry_point_among_other_tables() {
    let (list, entry) = (0x400, 0x800);
    let mut memory = Memory::with(STRUCTURES);
    memory.put(EFI, EFI_SIGNATURE);
    memory.put(EFI + EFI_TABLE_COUNT, &2u64.to_le_bytes());
    memory.put(EFI + EFI_TABLE_LIST, &(list as u64).to_le_bytes());
    memory.put(list + EFI_ENTRY_SIZE, &[&GUIDS[0][..], &(entry as u64).to_le_bytes()].concat());
    memory.put(entry + 12, &u32::MAX.to_le_bytes());
    memory.put(entry + 16, &(TABLE as u64).to_le_bytes());
    memory.seal(entry, b"_SM3_", 24);
    assert_eq!(Names::read(&&memory, Some(EFI as u64)), expected());
    assert_eq!(Names::read(&&memory, None), Names::default());
}

proptest! {
    #[test]
    fn damage_costs_no_name_that_comes_before_it(
        damage in prop::collection::vec((30..STRUCTURES.len(), any::<u8>()), 1..8),
        length in 35..=STRUCTURES.len(),
    ) {
        let mut memory = Memory::with(STRUCTURES).with_bios_entry(length);
        let first_end = STRUCTURES.windows(6).position(|it| it == b"2024\0\0").unwrap() + 6;
        for (at, byte) in damage.into_iter().filter(|&(at, _)| at >= first_end) {
            memory.0[TABLE + at] = byte;
        }
        let names = Names::read(&&memory, None);
        prop_assert!(length < first_end || names.firmware == expected().firmware);
    }
}
