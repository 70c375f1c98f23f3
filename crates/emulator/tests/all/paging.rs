//! Translation in each paging mode, with its faults and its accessed and dirty bits.

use bulkhead_emulator::{
    Paging, instruction_length,
    state::{CpuState, Exception, Register, gpr},
};
use x86_64::registers::{
    control::{Cr0Flags, Cr4Flags, EferFlags},
    rflags::RFlags,
};

use crate::fake::{CODE, DATA, DEVICE, Fake, OPEN, PAGE, PRESENT, Seen, TABLES, USER, WRITABLE};

const ACCESSED: u64 = 1 << 5;
const DIRTY: u64 = 1 << 6;
const LARGE: u64 = 1 << 7;
const NO_EXECUTE: u64 = 1 << 63;

/// The bits of a page fault's error code.
const PROTECTION: u32 = 1;
const WRITE: u32 = 2;
const FROM_USER: u32 = 4;
const RESERVED: u32 = 8;
const FETCH: u32 = 16;

const LOAD: &[u8] = &[0x8b, 0x03]; // mov eax, [rbx]
const STORE: &[u8] = &[0x89, 0x03]; // mov [rbx], eax

/// Shares no table with the code, but for the top ones.
const FAR: u64 = 0x8060_5000;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mode {
    Legacy,
    Pae,
    FourLevel,
    FiveLevel,
}
const MODES: [Mode; 4] = [Mode::Legacy, Mode::Pae, Mode::FourLevel, Mode::FiveLevel];

/// A machine with `FAR` in RBX and mapped to the first device page.
fn machine(mode: Mode, code: &[u8]) -> Fake {
    let long = matches!(mode, Mode::FourLevel | Mode::FiveLevel);
    let mut fake = Fake::new(if long { 64 } else { 32 }, code);
    fake.write(TABLES, &[0; 8]);
    let cr4 = match mode {
        Mode::Pae => Cr4Flags::PHYSICAL_ADDRESS_EXTENSION,
        Mode::FiveLevel => Cr4Flags::L5_PAGING,
        _ => Cr4Flags::empty(),
    };
    fake.raise(Register::Cr4, cr4.bits());
    fake.start_paging();
    fake.map(FAR, DEVICE | OPEN);
    fake.cpu.gprs[gpr::RBX] = FAR;
    fake
}

/// Flips `bits` in the entry for `linear` that is `level` tables above the last.
fn flip(fake: &mut Fake, linear: u64, level: usize, bits: u64) {
    let entries = fake.entries(linear);
    let entry = entries[entries.len() - 1 - level];
    fake.set_entry(entry, fake.entry(entry) ^ bits);
}

/// Replaces the entry for `FAR` that is `level` tables above the last.
fn replace(fake: &mut Fake, level: usize, value: u64) {
    let entries = fake.entries(FAR);
    fake.set_entry(entries[entries.len() - 1 - level], value);
}

fn lookup(fake: &Fake, linear: u64) -> Option<u64> {
    Paging::of(&fake.cpu).lookup(fake, linear)
}

#[test]
fn a_read_marks_every_level_accessed_and_a_write_marks_the_page_dirty() {
    for (mode, (code, dirty)) in
        MODES.into_iter().flat_map(|mode| [(mode, (LOAD, 0)), (mode, (STORE, DIRTY))])
    {
        let mut fake = machine(mode, code);
        assert_eq!(fake.step(), Ok(()));
        assert!(matches!(fake.seen[..], [Seen::Read(DEVICE, 4) | Seen::Write(DEVICE, 4, _)]));
        let entries = fake.entries(FAR);
        let marks: Vec<_> = entries.iter().map(|&at| fake.entry(at) & (ACCESSED | DIRTY)).collect();
        let mut expected = vec![ACCESSED; entries.len()];
        expected[entries.len() - 1] |= dirty;
        if mode == Mode::Pae {
            expected[0] = 0;
        }
        assert_eq!(marks, expected, "{mode:?}");
    }
}

#[test]
fn looking_up_and_reading_ignore_rights_and_change_nothing() {
    for mode in MODES {
        let mut fake = machine(mode, LOAD);
        fake.map(FAR - PAGE, DATA | PRESENT);
        fake.write(DATA + PAGE - 3, b"abc");
        fake.enter_ring_3();
        let tables = fake.bytes(TABLES, (DEVICE - TABLES) as usize);
        assert_eq!(lookup(&fake, FAR + 0x123), Some(DEVICE + 0x123));
        assert_eq!(lookup(&fake, FAR + PAGE), None);
        assert_eq!(lookup(&fake, FAR | 1 << 60), None);
        let mut bytes = [0; 8];
        assert_eq!(Paging::of(&fake.cpu).read(&fake, FAR - 3, &mut bytes), 3);
        assert_eq!(&bytes[..3], b"abc");
        assert!(fake.seen.is_empty() && tables == fake.bytes(TABLES, tables.len()));
    }
}

#[test]
fn rights_are_the_least_of_all_levels() {
    for (mode, level) in MODES.into_iter().flat_map(|mode| [(mode, 0), (mode, 1)]) {
        for (code, missing, error) in [
            (LOAD, PRESENT, FROM_USER),
            (STORE, PRESENT, FROM_USER | WRITE),
            (LOAD, USER, FROM_USER | PROTECTION),
            (STORE, WRITABLE, FROM_USER | PROTECTION | WRITE),
        ] {
            let mut fake = machine(mode, code);
            fake.enter_ring_3();
            let leaf = *fake.entries(FAR).last().unwrap();
            flip(&mut fake, FAR, level, missing);
            assert_eq!(fake.fault(), Exception::page_fault(FAR, error), "{mode:?}");
            assert_eq!(fake.entry(leaf) & DIRTY, 0);
        }
    }
}

#[test]
fn the_supervisor_writes_to_read_only_pages_unless_wp_is_set() {
    for mode in MODES {
        let mut fake = machine(mode, &STORE.repeat(2));
        flip(&mut fake, FAR, 0, WRITABLE);
        assert_eq!(fake.step(), Ok(()));
        fake.raise(Register::Cr0, Cr0Flags::WRITE_PROTECT.bits());
        assert_eq!(fake.fault(), Exception::page_fault(FAR, PROTECTION | WRITE));
    }
}

#[test]
fn smap_keeps_the_supervisor_from_user_pages_unless_ac_is_set() {
    for mode in MODES {
        let mut fake = machine(mode, LOAD);
        fake.raise(Register::Cr4, Cr4Flags::SUPERVISOR_MODE_ACCESS_PREVENTION.bits());
        assert_eq!(fake.fault(), Exception::page_fault(FAR, PROTECTION));
        fake.raise(Register::Rflags, RFlags::ALIGNMENT_CHECK.bits());
        assert_eq!(fake.step(), Ok(()));
    }
}

#[test]
fn smep_keeps_the_supervisor_from_running_user_pages() {
    for mode in MODES {
        let mut fake = machine(mode, LOAD);
        fake.raise(Register::Cr4, Cr4Flags::SUPERVISOR_MODE_EXECUTION_PROTECTION.bits());
        assert_eq!(fake.fault(), Exception::page_fault(CODE, PROTECTION | FETCH));
        flip(&mut fake, CODE, 0, USER);
        assert_eq!(fake.step(), Ok(()));
    }
}

#[test]
fn the_no_execute_bit_is_reserved_until_efer_enables_it() {
    for mode in &MODES[1..] {
        let mut fake = machine(*mode, LOAD);
        flip(&mut fake, CODE, 1, NO_EXECUTE);
        assert_eq!(fake.fault(), Exception::page_fault(CODE, PROTECTION | RESERVED));
        fake.raise(Register::Efer, EferFlags::NO_EXECUTE_ENABLE.bits());
        assert_eq!(fake.fault(), Exception::page_fault(CODE, PROTECTION | FETCH));
    }
}

#[test]
fn reserved_bits_fault() {
    for (mode, level, entry) in [
        (Mode::Legacy, 1, LARGE | 1 << 21),
        (Mode::Legacy, 1, LARGE | 1 << 17), // Address bit 36.
        (Mode::Pae, 0, 1 << 52),
        (Mode::Pae, 1, LARGE | 1 << 13),
        (Mode::Pae, 2, WRITABLE),
        (Mode::FourLevel, 0, 1 << 36),
        (Mode::FourLevel, 1, LARGE | 1 << 20),
        (Mode::FourLevel, 2, LARGE | 1 << 29),
    ] {
        let mut fake = machine(mode, LOAD);
        fake.raise(Register::Cr4, Cr4Flags::PAGE_SIZE_EXTENSION.bits());
        replace(&mut fake, level, entry | PRESENT);
        let expected = Exception::page_fault(FAR, PROTECTION | RESERVED);
        assert_eq!(fake.fault(), expected, "{mode:?} {entry:#x}");
    }
    let mut fake = machine(Mode::FourLevel, LOAD);
    fake.set_entry(TABLES + 8, LARGE | PRESENT);
    fake.cpu.gprs[gpr::RBX] = 1 << 39;
    assert_eq!(fake.fault(), Exception::page_fault(1 << 39, PROTECTION | RESERVED));
}

#[test]
fn large_pages_map_their_whole_range() {
    const PAT: u64 = 1 << 12;
    for (mode, level, entry, physical) in [
        (Mode::Legacy, 1, 0x00c0_0000 | 5 << 13, 0x5_00e0_5000),
        (Mode::Pae, 1, 0x5_0020_0000, 0x5_0020_5000),
        (Mode::FourLevel, 1, 0x5_0020_0000 | 1 << 52, 0x5_0020_5000),
        (Mode::FiveLevel, 2, 0x5_4000_0000, 0x5_4060_5000),
    ] {
        let mut fake = machine(mode, LOAD);
        fake.raise(Register::Cr4, Cr4Flags::PAGE_SIZE_EXTENSION.bits());
        replace(&mut fake, level, entry | LARGE | PAT | PRESENT);
        assert_eq!(lookup(&fake, FAR), Some(physical), "{mode:?}");
    }
}

#[test]
fn an_instruction_that_exited_is_found_in_a_large_page_without_a_full_fetch() {
    const PAT: u64 = 1 << 12;
    const CPUID_AT: u64 = 0x4123;
    for (level, size) in [(1, 1 << 21), (2, 1 << 30)] {
        let mut fake = machine(Mode::FourLevel, LOAD);
        fake.write(CPUID_AT, &[0x0f, 0xa2]);
        replace(&mut fake, level, LARGE | PAT | PRESENT);
        fake.cpu.set(Register::Rip, FAR / size * size + CPUID_AT);
        let tables = fake.bytes(TABLES, (DEVICE - TABLES) as usize);
        assert_eq!(instruction_length(&mut fake), Ok(2));
        // A full fetch would have marked the entries accessed.
        assert!(tables == fake.bytes(TABLES, tables.len()), "a page of {size:#x} bytes");
    }
}

#[test]
fn without_pse_the_large_bit_of_a_32_bit_directory_is_ignored() {
    let mut fake = machine(Mode::Legacy, LOAD);
    flip(&mut fake, FAR, 1, LARGE);
    assert_eq!(lookup(&fake, FAR), Some(DEVICE));
}

#[test]
fn loading_pae_pointers_refuses_reserved_bits_in_present_ones() {
    let mut fake = machine(Mode::Pae, LOAD);
    let pointers = |fake: &Fake| Paging::of(&fake.cpu).pdptes(fake);
    fake.set_entry(TABLES + 8, WRITABLE);
    assert_eq!(pointers(&fake), Ok([0, 8, 16, 24].map(|at| fake.entry(TABLES + at))));
    fake.set_entry(TABLES + 8, WRITABLE | PRESENT);
    assert_eq!(pointers(&fake), Err(Exception::GENERAL_PROTECTION));
}

#[test]
fn a_pdptes_accessed_bit_is_reserved_except_on_a_cpu_that_sets_it() {
    let mut fake = machine(Mode::Pae, LOAD);
    fake.set_entry(TABLES + 8, ACCESSED | PRESENT);
    assert_eq!(Paging::of(&fake.cpu).pdptes(&fake), Err(Exception::GENERAL_PROTECTION));
    fake.has_accessed_pdptes = true;
    assert_eq!(Paging::of(&fake.cpu).pdptes(&fake).map(|pdptes| pdptes[1]), Ok(PRESENT));
}

#[test]
fn a_fault_on_an_operands_second_page_comes_before_any_access() {
    for mode in MODES {
        let mut fake = machine(mode, STORE);
        fake.cpu.gprs[gpr::RBX] = FAR + PAGE - 2;
        assert_eq!(fake.fault(), Exception::page_fault(FAR + PAGE, WRITE));
        assert_eq!(fake.seen, []);
    }
}

#[test]
fn the_next_page_is_fetched_only_by_an_instruction_that_reaches_it() {
    for mode in MODES {
        let mut fake = machine(mode, &[]);
        let end = CODE + PAGE;
        fake.map(end, 0);
        fake.write(end - 2, LOAD);
        fake.cpu.set(Register::Rip, end - 2);
        assert_eq!(fake.step(), Ok(()));

        fake.write(end - 1, &LOAD[..1]);
        fake.cpu.set(Register::Rip, end - 1);
        assert_eq!(fake.fault(), Exception::page_fault(end, 0));
        fake.map(end, DATA | OPEN);
        fake.write(DATA, &LOAD[1..]);
        let outcome = fake.attempt(|fake| bulkhead_emulator::emulate_mmio(fake, DEVICE, false));
        assert_eq!((outcome, fake.rip()), (Ok(()), end + 1));
    }
}
