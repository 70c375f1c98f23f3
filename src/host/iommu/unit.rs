//! One remapping unit: its registers, its invalidation queue, its context tables and its fault
//! records (VT-d specification, chapters 6, 7, 9 and 11).

use alloc::collections::btree_map::{BTreeMap, Entry};
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bitflags::bitflags;
use bulkhead_platform::PAGE;
use bulkhead_scenario::Bdf;
use bulkhead_vmm::arch::OutOfFrames;
use bulkhead_vmm::passthrough::{Domain, Fault, FaultKind};
use spin::Mutex;

use super::Error;
use super::memory::{Frame, WORDS, publish};
use crate::host::{clock, paging};

const CAPABILITIES: u64 = 0x08;
const EXTENDED_CAPABILITIES: u64 = 0x10;
const COMMAND: u64 = 0x18;
const STATUS: u64 = 0x1c;
const ROOT_TABLE: u64 = 0x20;
const FAULT_STATUS: u64 = 0x34;
const FAULT_CONTROL: u64 = 0x38;
const PROTECTED_MEMORY: u64 = 0x64;
const QUEUE_TAIL: u64 = 0x88;
const QUEUE: u64 = 0x90;
const REMAPPING_TABLE: u64 = 0xb8;

const PRESENT: u64 = 1 << 0;
const DOMAIN_SHIFT: u32 = 8;
const PATIENCE_MICROS: u64 = 10_000_000;

bitflags! {
    /// The capability register, and above it the extended one.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Features: u128 {
        /// Any of these means at least 64.
        const DOMAINS = 0b111;
        const PROTECTED_MEMORY = 0b11 << 5;
        const THREE_LEVELS = 1 << 9;
        const FOUR_LEVELS = 1 << 10;
        const PAGES_2M = 1 << 34;
        const PAGES_1G = 1 << 35;
        const QUEUED_INVALIDATION = 1 << (64 + 1);
        const INTERRUPT_REMAPPING = 1 << (64 + 3);
        const X2APIC = 1 << (64 + 4);
        const SNOOP_CONTROL = 1 << (64 + 7);
    }

    /// The command and status registers.
    #[derive(Clone, Copy)]
    struct Control: u32 {
        const TRANSLATE = 1 << 31;
        const SET_ROOT_TABLE = 1 << 30;
        const QUEUE = 1 << 26;
        const REMAP = 1 << 25;
        const SET_REMAPPING_TABLE = 1 << 24;
        /// Every other bit is a command that acts once, or stays off.
        const LASTING = Self::TRANSLATE.bits() | Self::QUEUE.bits() | Self::REMAP.bits();
    }
}

/// What a unit is to forget.
#[derive(Clone, Copy)]
pub enum Invalidation {
    Context(Bdf, Domain),
    Domain(Domain),
    Interrupt(u16),
    AllContexts,
    AllDomains,
    AllInterrupts,
}

impl Invalidation {
    fn descriptor(self) -> u64 {
        const CONTEXTS: u64 = 1;
        /// With reads and writes that are under way drained, where the unit can do that.
        const TRANSLATIONS: u64 = 2 | 0b11 << 6;
        const INTERRUPTS: u64 = 4;
        let (kind, granularity, domain, subject) = match self {
            Self::AllContexts => (CONTEXTS, 1, 0, 0),
            Self::Context(requester, domain) => (CONTEXTS, 3, domain, requester.0),
            Self::AllDomains => (TRANSLATIONS, 1, 0, 0),
            Self::Domain(domain) => (TRANSLATIONS, 2, domain, 0),
            Self::AllInterrupts => (INTERRUPTS, 0, 0, 0),
            Self::Interrupt(index) => (INTERRUPTS, 1, 0, index),
        };
        kind | granularity << 4 | u64::from(domain) << 16 | u64::from(subject) << 32
    }
}

pub struct Unit {
    base: u64,
    pub features: Features,
    /// Their offsets.
    fault_records: Range<u64>,
    root: Frame,
    /// By bus.
    contexts: Mutex<BTreeMap<u8, Frame>>,
    queue: Frame,
    /// The index of the next free word in the queue.
    tail: Mutex<usize>,
}

impl Unit {
    /// Takes the unit over from firmware, with translation and remapping off.
    pub(super) fn new(registers: &Range<u64>) -> Result<Self, Error> {
        const RECORD_SIZE: u64 = 16;
        const INTERRUPT_MASKED: u32 = 1 << 31;
        let base = registers.start;
        if !paging::map_device(registers.clone()) {
            return Err(Error::Silent(base));
        }
        let mut unit = Self {
            base,
            features: Features::empty(),
            fault_records: 0..0,
            root: Frame::new()?,
            contexts: Mutex::default(),
            queue: Frame::new()?,
            tail: Mutex::new(0),
        };
        let (low, high): (u64, u64) = (unit.read(CAPABILITIES), unit.read(EXTENDED_CAPABILITIES));
        let (first, count) = (low >> 24 & 0x3ff, (low >> 40 & 0xff) + 1);
        unit.fault_records = first * RECORD_SIZE..(first + count) * RECORD_SIZE;
        unit.features = Features::from_bits_truncate(u128::from(high) << 64 | u128::from(low));
        if low == 0 || low == u64::MAX {
            return Err(Error::Silent(base));
        }
        let required = [
            (Features::QUEUED_INVALIDATION, "queued invalidation"),
            (Features::DOMAINS, "enough domains"),
        ];
        if let Some(lack) = required.iter().find(|r| !unit.features.intersects(r.0)) {
            return Err(Error::Lacks(base, lack.1));
        }

        unit.write(FAULT_CONTROL, INTERRUPT_MASKED);
        let mut leftovers = [Control::TRANSLATE, Control::REMAP, Control::QUEUE].into_iter();
        let is_off = leftovers.all(|control| unit.command(control, false));
        unit.write(FAULT_STATUS, unit.read::<u32>(FAULT_STATUS));
        unit.write(QUEUE_TAIL, 0u32);
        unit.write(QUEUE, unit.queue.address());
        match is_off && unit.command(Control::QUEUE, true) {
            true => Ok(unit),
            false => Err(Error::Silent(base)),
        }
    }

    fn read<T: Copy>(&self, offset: u64) -> T {
        // SAFETY: the DMAR says that the registers are here, they are mapped, and `T` is an integer.
        unsafe { ((self.base + offset) as *const T).read_volatile() }
    }

    fn write<T: Copy>(&self, offset: u64, value: T) {
        // SAFETY: as in `read`. Whatever memory the unit is pointed at lives as long as it.
        unsafe { ((self.base + offset) as *mut T).write_volatile(value) }
    }

    /// Turns one thing on or off, and says whether the unit did it.
    fn command(&self, control: Control, on: bool) -> bool {
        let status = || Control::from_bits_truncate(self.read(STATUS));
        let mut command = status() & Control::LASTING;
        command.set(control, on);
        self.write(COMMAND, command.bits());
        clock::spin_until(PATIENCE_MICROS, || status().contains(control) == on)
    }

    /// Nothing is isolated once a unit ignores us.
    fn insist(&self, obeyed: bool) {
        let (base, faults) = (self.base, self.read::<u32>(FAULT_STATUS));
        assert!(obeyed, "the IOMMU at {base:#x} hangs, with status {faults:#x}");
    }

    pub fn enable(&self, remapping_table: Option<u64>) {
        self.write(ROOT_TABLE, self.root.address());
        self.insist(self.command(Control::SET_ROOT_TABLE, true));
        self.invalidate(Invalidation::AllContexts);
        self.invalidate(Invalidation::AllDomains);
        self.insist(self.command(Control::TRANSLATE, true));
        if let Some(table) = remapping_table {
            self.write(REMAPPING_TABLE, table);
            self.insist(self.command(Control::SET_REMAPPING_TABLE, true));
            self.invalidate(Invalidation::AllInterrupts);
            self.insist(self.command(Control::REMAP, true));
        }
        // Firmware may have fenced off all of RAM until now.
        if self.features.intersects(Features::PROTECTED_MEMORY) {
            self.write(PROTECTED_MEMORY, 0u32);
        }
    }

    /// Returns when the unit has forgotten. That also empties its write buffer, if it has one.
    pub fn invalidate(&self, what: Invalidation) {
        /// A wait descriptor that writes 1 to the address in its second word.
        const REPORT: u64 = 5 | 1 << 5 | 1 << 32;
        let done = AtomicU64::new(0);
        let mut tail = self.tail.lock();
        let words = [what.descriptor(), 0, REPORT, done.as_ptr() as u64];
        for (word, value) in self.queue.words()[*tail..].iter().zip(words) {
            publish(word, value);
        }
        *tail = (*tail + words.len()) % WORDS;
        self.write(QUEUE_TAIL, (*tail * size_of::<u64>()) as u32);
        let is_done = clock::spin_until(PATIENCE_MICROS, || done.load(SeqCst) != 0);
        self.insist(is_done);
    }

    /// Points the empty context entry of `requester` at a page table.
    pub fn attach(
        &self,
        requester: Bdf,
        domain: Domain,
        table: u64,
        levels: u32,
    ) -> Result<(), OutOfFrames> {
        let mut contexts = self.contexts.lock();
        let bus = match contexts.entry(requester.bus()) {
            Entry::Occupied(bus) => bus.into_mut(),
            Entry::Vacant(vacant) => vacant.insert(Frame::new()?),
        };
        let [low, high] = entry(bus, requester.0 as u8);
        let width = u64::from(levels - 2);
        publish(high, u64::from(domain) << DOMAIN_SHIFT | width);
        publish(low, table | PRESENT);
        let [root, _] = entry(&self.root, requester.bus());
        publish(root, bus.address() | PRESENT);
        // An emulated unit may remember that the entry was empty, under domain 0.
        self.invalidate(Invalidation::Context(requester, 0));
        self.invalidate(Invalidation::Domain(domain));
        Ok(())
    }

    pub fn detach(&self, requester: Bdf) {
        if let Some(bus) = self.contexts.lock().get(&requester.bus()) {
            let [low, high] = entry(bus, requester.0 as u8);
            let domain = (high.load(SeqCst) >> DOMAIN_SHIFT) as Domain;
            publish(low, 0);
            self.invalidate(Invalidation::Context(requester, domain));
            self.invalidate(Invalidation::Domain(domain));
        }
    }

    pub fn next_fault(&self) -> Option<Fault> {
        const OVERFLOWED: u32 = 1 << 0;
        const PENDING: u32 = 1 << 1;
        /// In the upper word of a record.
        const VALID: u64 = 1 << 63;
        const IS_READ: u64 = 1 << 62;
        const INTERRUPT_REASONS: Range<u8> = 0x20..0x30;
        if self.read::<u32>(FAULT_STATUS) & (PENDING | OVERFLOWED) == 0 {
            return None;
        }
        // Nothing more is recorded until this is cleared.
        self.write(FAULT_STATUS, OVERFLOWED);
        let mut records = self.fault_records.clone().step_by(16);
        let record = records.find(|record| self.read::<u64>(record + 8) & VALID != 0)?;
        let (page, high) = (self.read::<u64>(record) / PAGE * PAGE, self.read::<u64>(record + 8));
        self.write(record + 12, (VALID >> 32) as u32);
        let reason = (high >> 32) as u8;
        let kind = match high & IS_READ {
            _ if INTERRUPT_REASONS.contains(&reason) => FaultKind::Interrupt,
            0 => FaultKind::Write(page),
            _ => FaultKind::Read(page),
        };
        Some(Fault { requester: Bdf(high as u16), kind, reason })
    }
}

/// An entry of a root or context table.
fn entry(table: &Frame, index: u8) -> &[AtomicU64; 2] {
    &table.words().as_chunks().0[usize::from(index)]
}
