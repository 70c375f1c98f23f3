//! One DMA remapping hardware unit (DRHD): its registers, its invalidation queue, its context
//! tables and its fault records (VT-d specification, chapters 6, 7, 9 and 11).

use alloc::collections::btree_map::{BTreeMap, Entry};
use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bitflags::bitflags;
use bulkhead_hal::{DmaContext, DmaRoot, DomainId, Fault, FaultKind, Irte, OutOfFrames};
use bulkhead_platform::PAGE;
use bulkhead_scenario::MAX_CPUS;
use bulkhead_types::HostPhys;
use spin::Mutex;

use super::contexts;
use crate::board::iommu::error::Error;
use crate::board::iommu::memory::{Frame, WORDS, publish};
use crate::{cpu::tsc, memory::paging};

const CAP: u64 = 0x08;
const ECAP: u64 = 0x10;
const GCMD: u64 = 0x18;
const GSTS: u64 = 0x1c;
const RTADDR: u64 = 0x20;
const FSTS: u64 = 0x34;
const FECTL: u64 = 0x38;
const PMEN: u64 = 0x64;
const IQT: u64 = 0x88;
const IQA: u64 = 0x90;
const IRTA: u64 = 0xb8;

const PRESENT: u64 = 1 << 0;
const DOMAIN_SHIFT: u32 = 8;
const COMMAND_TIMEOUT_MICROS: u64 = 10_000_000;

bitflags! {
    /// CAP, and above it ECAP.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Features: u128 {
        /// The number of domains. Any of these bits means at least 64.
        const ND = 0b111;
        /// PLMR and PHMR.
        const PROTECTED_MEMORY = 0b11 << 5;
        const SAGAW_3_LEVELS = 1 << 9;
        const SAGAW_4_LEVELS = 1 << 10;
        const SLLPS_2M = 1 << 34;
        const SLLPS_1G = 1 << 35;
        /// Queued invalidation.
        const QI = 1 << (64 + 1);
        /// Interrupt remapping.
        const IR = 1 << (64 + 3);
        /// Extended interrupt mode, for x2APIC IDs.
        const EIM = 1 << (64 + 4);
        /// Snoop control.
        const SC = 1 << (64 + 7);
    }

    /// GCMD and GSTS.
    #[derive(Clone, Copy)]
    struct Control: u32 {
        /// Translation enable.
        const TE = 1 << 31;
        /// Set the root table pointer.
        const SRTP = 1 << 30;
        /// Queued invalidation enable.
        const QIE = 1 << 26;
        /// Interrupt remapping enable.
        const IRE = 1 << 25;
        /// Set the interrupt remapping table pointer.
        const SIRTP = 1 << 24;
        /// Every other bit is a command that acts once, or stays off.
        const LASTING = Self::TE.bits() | Self::QIE.bits() | Self::IRE.bits();
    }
}

/// An invalidation of the context cache, the IOTLB or the interrupt entry cache.
#[derive(Clone, Copy)]
pub enum Invalidation {
    Context(u16, DomainId),
    Iotlb(DomainId),
    Irte(Irte),
    AllContexts,
    AllIotlbs,
    AllIrtes,
}

impl Invalidation {
    fn descriptor(self) -> u64 {
        const CONTEXT_CACHE: u64 = 1;
        /// With reads and writes that are under way drained, where the unit can do that.
        const IOTLB: u64 = 2 | 0b11 << 6;
        const IEC: u64 = 4;
        let (kind, granularity, domain, subject) = match self {
            Self::AllContexts => (CONTEXT_CACHE, 1, 0, 0),
            Self::Context(requester, domain) => (CONTEXT_CACHE, 3, domain, requester),
            Self::AllIotlbs => (IOTLB, 1, 0, 0),
            Self::Iotlb(domain) => (IOTLB, 2, domain, 0),
            Self::AllIrtes => (IEC, 0, 0, 0),
            Self::Irte(index) => (IEC, 1, 0, index),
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
    /// By requester: keeps alive the page table that each context entry points to.
    tables: Mutex<BTreeMap<u16, DmaRoot>>,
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
        if !paging::map_device(HostPhys::new(base), registers.end - base) {
            return Err(Error::Silent(base));
        }
        let mut unit = Self {
            base,
            features: Features::empty(),
            fault_records: 0..0,
            root: Frame::new()?,
            contexts: Mutex::default(),
            tables: Mutex::default(),
            queue: Frame::new()?,
            tail: Mutex::new(0),
        };
        let (low, high): (u64, u64) = (unit.read(CAP), unit.read(ECAP));
        let (first, count) = (low >> 24 & 0x3ff, (low >> 40 & 0xff) + 1);
        unit.fault_records = first * RECORD_SIZE..(first + count) * RECORD_SIZE;
        unit.features = Features::from_bits_truncate(u128::from(high) << 64 | u128::from(low));
        if low == 0 || low == u64::MAX {
            return Err(Error::Silent(base));
        }
        let required = [(Features::QI, "queued invalidation"), (Features::ND, "enough domains")];
        if let Some(lack) = required.iter().find(|r| !unit.features.intersects(r.0)) {
            return Err(Error::Lacks(base, lack.1));
        }

        unit.write(FECTL, INTERRUPT_MASKED);
        let mut leftovers = [Control::TE, Control::IRE, Control::QIE].into_iter();
        let is_off = leftovers.all(|control| unit.command(control, false));
        unit.write(FSTS, unit.read::<u32>(FSTS));
        unit.write(IQT, 0u32);
        unit.write(IQA, unit.queue.address().as_u64());
        if !is_off || !unit.command(Control::QIE, true) {
            return Err(Error::Silent(base));
        }
        Ok(unit)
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
        let status = || Control::from_bits_truncate(self.read(GSTS));
        let mut command = status() & Control::LASTING;
        command.set(control, on);
        self.write(GCMD, command.bits());
        tsc::spin_until(COMMAND_TIMEOUT_MICROS, || status().contains(control) == on)
    }

    /// Nothing is isolated once a unit ignores us.
    fn assert_completed(&self, completed: bool) {
        let (base, faults) = (self.base, self.read::<u32>(FSTS));
        assert!(completed, "the IOMMU at {base:#x} hangs, with status {faults:#x}");
    }

    pub fn enable(&self, irta: Option<u64>) {
        self.write(RTADDR, self.root.address().as_u64());
        self.assert_completed(self.command(Control::SRTP, true));
        self.invalidate(Invalidation::AllContexts);
        self.invalidate(Invalidation::AllIotlbs);
        self.assert_completed(self.command(Control::TE, true));
        if let Some(irta) = irta {
            self.write(IRTA, irta);
            self.assert_completed(self.command(Control::SIRTP, true));
            self.invalidate(Invalidation::AllIrtes);
            self.assert_completed(self.command(Control::IRE, true));
        }
        // Firmware may have blocked DMA to all of RAM with the protected memory regions.
        if self.features.intersects(Features::PROTECTED_MEMORY) {
            self.write(PMEN, 0u32);
        }
    }

    /// Returns when the unit has done it. That also empties its write buffer, if it has one.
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
        self.write(IQT, (*tail * size_of::<u64>()) as u32);
        // Each CPU has one request in the queue at most, so it cannot fill, and nobody need wait
        // for the lock while the unit works.
        const _: () = assert!(4 * MAX_CPUS < WORDS);
        drop(tail);
        let is_done = tsc::spin_until(COMMAND_TIMEOUT_MICROS, || done.load(SeqCst) != 0);
        self.assert_completed(is_done);
    }

    /// Points the context entry of `requester` at a page table.
    pub fn attach(
        &self,
        requester: u16,
        domain: DomainId,
        table: DmaRoot,
        levels: u8,
    ) -> Result<(), OutOfFrames> {
        self.detach(requester);
        let mut contexts = self.contexts.lock();
        let bus = match contexts.entry(bus_of(requester)) {
            Entry::Occupied(bus) => bus.into_mut(),
            Entry::Vacant(vacant) => vacant.insert(Frame::new()?),
        };
        let [low, high] = entry(bus, requester as u8);
        let width = u64::from(levels - 2);
        publish(high, u64::from(domain) << DOMAIN_SHIFT | width);
        publish(low, table.address().as_u64() | PRESENT);
        self.tables.lock().insert(requester, table);
        let [root, _] = entry(&self.root, bus_of(requester));
        publish(root, bus.address().as_u64() | PRESENT);
        // A unit in caching mode (CAP.CM) may have cached the empty entry, under domain 0.
        self.invalidate(Invalidation::Context(requester, 0));
        self.invalidate(Invalidation::Iotlb(domain));
        Ok(())
    }

    pub fn detach(&self, requester: u16) {
        if let Some(bus) = self.contexts.lock().get(&bus_of(requester)) {
            let [low, high] = entry(bus, requester as u8);
            let domain = (high.load(SeqCst) >> DOMAIN_SHIFT) as DomainId;
            publish(low, 0);
            self.invalidate(Invalidation::Context(requester, domain));
            self.invalidate(Invalidation::Iotlb(domain));
        }
        let table = self.tables.lock().remove(&requester);
        // Freeing a table takes long, so it waits until the locks are free again.
        drop(table);
    }

    /// The context entries of each bus, as the unit finds them from its own registers.
    pub fn contexts(&self) -> impl Iterator<Item = Vec<DmaContext>> {
        // The low bits of RTADDR are clear in legacy mode.
        let is_ours = Control::from_bits_truncate(self.read(GSTS)).contains(Control::TE)
            && self.read::<u64>(RTADDR) == self.root.address().as_u64();
        let buses = (0..=u8::MAX).filter(move |_| is_ours);
        let entries = buses.map(|bus| contexts::of_bus(&self.root, &self.contexts.lock(), bus));
        entries.chain((!is_ours).then(|| [DmaContext::Unknown].into()))
    }

    pub fn next_fault(&self) -> Option<Fault> {
        const PFO: u32 = 1 << 0;
        const PPF: u32 = 1 << 1;
        /// In the upper word of a record.
        const VALID: u64 = 1 << 63;
        const IS_READ: u64 = 1 << 62;
        const INTERRUPT_REASONS: Range<u8> = 0x20..0x30;
        if self.read::<u32>(FSTS) & (PPF | PFO) == 0 {
            return None;
        }
        // Nothing more is recorded until this is cleared.
        self.write(FSTS, PFO);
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
        Some(Fault { requester: high as u16, kind, reason })
    }
}

fn bus_of(requester: u16) -> u8 {
    (requester >> 8) as u8
}

/// An entry of a root or context table.
fn entry(table: &Frame, index: u8) -> &[AtomicU64; 2] {
    &table.words().as_chunks().0[usize::from(index)]
}
