//! A machine of plain data: registers, a little RAM, and devices that remember what they are told.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::atomic::AtomicU64,
};

use bulkhead_emulator::{
    Machine, Page, Pending, Ram, Stop, Suspended, emulate, read_page,
    state::{CpuState, Exception, Register, Segment, SegmentRegister, SegmentRights},
    write_page,
};
use x86_64::registers::control::{Cr0Flags, Cr4Flags, EferFlags};

pub const PAGE: u64 = 0x1000;
/// RAM ends here, and devices begin.
pub const DEVICE: u64 = 0x2_0000;
pub const CODE: u64 = 0x1000;
pub const DATA: u64 = 0x3000;
pub const TABLES: u64 = 0x1_0000;

pub const PRESENT: u64 = 1;
pub const WRITABLE: u64 = 1 << 1;
pub const USER: u64 = 1 << 2;
pub const OPEN: u64 = PRESENT | WRITABLE | USER;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Cpu {
    pub gprs: [u64; 16],
    pub xmms: [u128; 16],
    pub registers: BTreeMap<Register, u64>,
    pub segments: [Segment; 10],
    pub fetched: Vec<u8>,
}

impl CpuState for Cpu {
    fn fetched_instruction(&self) -> &[u8] {
        &self.fetched
    }
    fn gpr(&self, index: usize) -> u64 {
        self.gprs[index]
    }
    fn set_gpr(&mut self, index: usize, value: u64) {
        self.gprs[index] = value;
    }
    fn get(&self, register: Register) -> u64 {
        self.registers.get(&register).copied().unwrap_or(0)
    }
    fn set(&mut self, register: Register, value: u64) {
        self.registers.insert(register, value);
    }
    fn segment(&self, register: SegmentRegister) -> Segment {
        self.segments[register as usize]
    }
    fn set_segment(&mut self, register: SegmentRegister, segment: Segment) {
        self.segments[register as usize] = segment;
    }
    fn privilege(&self) -> u8 {
        self.segment(SegmentRegister::Ss).rights.privilege()
    }
    fn xmm(&self, index: usize) -> u128 {
        self.xmms[index]
    }
    fn set_xmm(&mut self, index: usize, value: u128) {
        self.xmms[index] = value;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seen {
    Read(u64, u8),
    Write(u64, u8, u64),
    In(u16, u8),
    Out(u16, u8, u64),
}

#[derive(Default)]
pub struct Fake {
    pub cpu: Cpu,
    pub cr8: u64,
    pub read_only: BTreeSet<u64>,
    pub has_accessed_pdptes: bool,
    /// Every access that reached a device.
    pub seen: Vec<Seen>,
    /// Whether each new access is answered only in the next attempt, as by a device model.
    pub slow: bool,
    ram: Vec<Page>,
    device_bytes: BTreeMap<u64, u8>,
    answered: Vec<(Seen, u64)>,
    replayed: usize,
    suspended: Option<Suspended>,
    tables_used: u64,
}

impl Fake {
    /// Real mode for 16 bits, flat protected mode for 32, and identity-mapped long mode for 64.
    pub fn new(bitness: u32, code: &[u8]) -> Self {
        let page = |_| [const { AtomicU64::new(0) }; _];
        let mut fake = Self { ram: (0..DEVICE / PAGE).map(page).collect(), ..Self::default() };
        let (limit, size) = match bitness {
            16 => (0xffff, SegmentRights::empty()),
            32 => (u32::MAX, SegmentRights::DEFAULT_32),
            _ => (u32::MAX, SegmentRights::LONG),
        };
        fake.cpu.segments[..6].fill(Segment {
            limit,
            rights: SegmentRights::from_bits_retain(0x93) | size,
            ..Segment::default()
        });
        fake.segment(SegmentRegister::Cs).rights |= SegmentRights::CODE;
        fake.cpu.set(Register::Rip, CODE);
        fake.cpu.set(Register::Rflags, 2);
        fake.raise(Register::Cr4, Cr4Flags::OSFXSR.bits());
        if bitness > 16 {
            fake.raise(Register::Cr0, Cr0Flags::PROTECTED_MODE_ENABLE.bits());
        }
        if bitness == 64 {
            fake.raise(Register::Cr4, Cr4Flags::PHYSICAL_ADDRESS_EXTENSION.bits());
            fake.raise(Register::Efer, EferFlags::LONG_MODE_ACTIVE.bits());
            fake.start_paging();
        }
        fake.write(CODE, code);
        fake
    }

    /// Maps RAM and the first device pages to themselves, in the mode that CR4 and EFER select.
    pub fn start_paging(&mut self) {
        self.raise(Register::Cr0, Cr0Flags::PAGING.bits());
        self.cpu.set(Register::Cr3, TABLES);
        let (table, size) = (*self.entries(0).last().unwrap(), self.entry_size() as u64);
        for page in 0..DEVICE / PAGE + 2 {
            self.set_entry(table + page * size, (page * PAGE) | OPEN);
        }
    }

    /// The addresses of the entries for `linear`, from the top. Missing tables are made.
    pub fn entries(&mut self, linear: u64) -> Vec<u64> {
        let cr4 = Cr4Flags::from_bits_retain(self.cpu.get(Register::Cr4));
        let long = self.cpu.get(Register::Efer) & EferFlags::LONG_MODE_ACTIVE.bits() != 0;
        let shifts: &[u32] = match (long, self.entry_size()) {
            (true, _) if cr4.contains(Cr4Flags::L5_PAGING) => &[48, 39, 30, 21, 12],
            (true, _) => &[39, 30, 21, 12],
            (false, 8) => &[30, 21, 12],
            (false, _) => &[22, 12],
        };
        let size = self.entry_size() as u64;
        let mut table = TABLES;
        let entries = shifts.iter().map(|&shift| {
            let entry = table + (linear >> shift) % (PAGE / size) * size;
            if shift != 12 && self.entry(entry) == 0 {
                self.tables_used += 1;
                let rights = if !long && shift == 30 { PRESENT } else { OPEN };
                self.set_entry(entry, (TABLES + self.tables_used * PAGE) | rights);
            }
            table = self.entry(entry) & 0xffff_f000;
            entry
        });
        entries.collect()
    }

    pub fn map(&mut self, linear: u64, entry: u64) {
        let leaf = *self.entries(linear).last().unwrap();
        self.set_entry(leaf, entry);
    }

    pub fn entry(&self, address: u64) -> u64 {
        let (page, mut bytes) = (self.page(address).unwrap(), [0; 8]);
        read_page(page, address as usize, &mut bytes[..self.entry_size()]);
        u64::from_le_bytes(bytes)
    }

    pub fn set_entry(&mut self, address: u64, entry: u64) {
        let page = self.page(address).unwrap();
        write_page(page, address as usize, &entry.to_le_bytes()[..self.entry_size()]);
    }

    fn entry_size(&self) -> usize {
        match self.cpu.get(Register::Cr4) & Cr4Flags::PHYSICAL_ADDRESS_EXTENSION.bits() {
            0 => 4,
            _ => 8,
        }
    }

    pub fn raise(&mut self, register: Register, bits: u64) {
        self.cpu.set(register, self.cpu.get(register) | bits);
    }

    pub fn segment(&mut self, register: SegmentRegister) -> &mut Segment {
        &mut self.cpu.segments[register as usize]
    }

    pub fn enter_ring_3(&mut self) {
        self.segment(SegmentRegister::Ss).rights |= SegmentRights::DPL;
    }

    pub fn rip(&self) -> u64 {
        self.cpu.get(Register::Rip)
    }

    /// Writes to RAM, read-only or not, or to a device's memory.
    pub fn write(&mut self, address: u64, bytes: &[u8]) {
        for (address, &byte) in (address..).zip(bytes) {
            match self.page(address) {
                Some(page) => write_page(page, address as usize, &[byte]),
                None => drop(self.device_bytes.insert(address, byte)),
            }
        }
    }

    pub fn bytes(&self, address: u64, count: usize) -> Vec<u8> {
        let byte = |address| {
            let mut byte = [self.device_bytes.get(&address).copied().unwrap_or(0)];
            if let Some(page) = self.page(address) {
                read_page(page, address as usize, &mut byte);
            }
            byte[0]
        };
        (address..).take(count).map(byte).collect()
    }

    pub fn value(&self, address: u64, size: usize) -> u64 {
        let bytes = self.bytes(address, size).into_iter().rev();
        bytes.fold(0, |value, byte| value << 8 | u64::from(byte))
    }

    /// Makes one attempt: at the suspended instruction if there is one, else with `run`. A slow
    /// device's answers are kept until the instruction is over.
    pub fn attempt(&mut self, run: impl FnOnce(&mut Self) -> Result<(), Stop>) -> Result<(), Stop> {
        self.replayed = 0;
        let outcome = match self.suspended.take() {
            Some(instruction) => instruction.resume(self),
            None => run(self),
        };
        assert_eq!(self.suspended.is_some(), outcome == Err(Stop::Pending));
        if outcome != Err(Stop::Pending) {
            self.answered.clear();
        }
        outcome
    }

    pub fn step(&mut self) -> Result<(), Stop> {
        self.attempt(emulate)
    }

    /// The fault that the next instruction gives, which must change no register.
    pub fn fault(&mut self) -> Exception {
        let before = self.cpu.clone();
        let Err(Stop::Exception(fault)) = self.step() else {
            panic!("the instruction did not fault");
        };
        assert_eq!(self.cpu, before);
        fault
    }

    fn access(&mut self, access: Seen) -> Result<u64, Pending> {
        if let Some(&(earlier, value)) = self.answered.get(self.replayed) {
            assert_eq!(access, earlier, "an attempt repeats the last one's accesses");
            self.replayed += 1;
            return Ok(value);
        }
        let value = match access {
            // Bits beyond the size must be ignored.
            Seen::Read(address, _) => self.value(address, 8),
            Seen::Write(address, size, value) if self.page(address).is_none() => {
                self.write(address, &value.to_le_bytes()[..size.into()]);
                0
            }
            _ => self.seen.len() as u64 + 1,
        };
        self.seen.push(access);
        self.answered.push((access, value));
        self.replayed += 1;
        assert!(self.answered.len() <= 8, "too many accesses to replay");
        if self.slow { Err(Pending) } else { Ok(value) }
    }
}

impl Ram for Fake {
    fn page(&self, address: u64) -> Option<&Page> {
        self.ram.get((address / PAGE) as usize)
    }
    fn writable_page(&self, address: u64) -> Option<&Page> {
        let writable = !self.read_only.contains(&(address & !(PAGE - 1)));
        self.page(address).filter(|_| writable)
    }
    fn address_bits(&self) -> u8 {
        36
    }
    fn has_accessed_pdptes(&self) -> bool {
        self.has_accessed_pdptes
    }
}

/// A port reads as the number of accesses so far, its own included.
impl Machine for Fake {
    type Cpu = Cpu;

    fn cpu(&self) -> &Cpu {
        &self.cpu
    }
    fn cpu_mut(&mut self) -> &mut Cpu {
        &mut self.cpu
    }
    fn read_mmio(&mut self, address: u64, size: u8) -> Result<u64, Pending> {
        assert!(size.is_power_of_two() && size <= 8 && address % PAGE + u64::from(size) <= PAGE);
        self.access(Seen::Read(address, size))
    }
    fn write_mmio(&mut self, address: u64, size: u8, value: u64) -> Result<(), Pending> {
        assert!(size.is_power_of_two() && size <= 8 && address % PAGE + u64::from(size) <= PAGE);
        assert_eq!(u128::from(value) >> (8 * size), 0);
        self.access(Seen::Write(address, size, value)).map(drop)
    }
    fn read_port(&mut self, port: u16, size: u8) -> Result<u64, Pending> {
        self.access(Seen::In(port, size))
    }
    fn write_port(&mut self, port: u16, size: u8, value: u64) -> Result<(), Pending> {
        self.access(Seen::Out(port, size, value)).map(drop)
    }
    fn suspend(&mut self, instruction: Suspended) {
        self.suspended = Some(instruction);
    }
    fn next_iteration(&mut self) -> bool {
        self.answered.clear();
        self.replayed = 0;
        !self.slow
    }
    fn read_cr8(&self) -> u64 {
        self.cr8
    }
    fn write_control(&mut self, number: u8, value: u64) -> Result<(), Exception> {
        match number {
            0 => self.cpu.set(Register::Cr0, value),
            2 => self.cpu.set(Register::Cr2, value),
            3 => self.cpu.set(Register::Cr3, value),
            4 => self.cpu.set(Register::Cr4, value),
            8 if value < 16 => self.cr8 = value,
            8 => return Err(Exception::GENERAL_PROTECTION),
            _ => panic!("there is no CR{number}"),
        }
        Ok(())
    }
}
