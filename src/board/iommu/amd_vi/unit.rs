//! One of AMD's IOMMUs: its registers, its command buffer and its event log (AMD I/O Virtualization
//! Technology specification, sections 2.4, 2.5 and 3.4).

use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use bitflags::bitflags;
use bulkhead_platform::acpi::ivrs;
use bulkhead_platform::amd_vi::{Command, Event};
use bulkhead_scenario::MAX_CPUS;
use bulkhead_types::HostPhys;
use spin::Mutex;

use crate::board::iommu::error::Error;
use crate::board::iommu::memory::{Frame, WORDS, publish};
use crate::{cpu::tsc, memory::paging};

const DEVICE_TABLE: u64 = 0x00;
const COMMAND_BUFFER: u64 = 0x08;
const EVENT_LOG: u64 = 0x10;
const CONTROL: u64 = 0x18;
const EXCLUSION_BASE: u64 = 0x20;
const EXTENDED_FEATURES: u64 = 0x30;
const COMMAND_HEAD: u64 = 0x2000;
const COMMAND_TAIL: u64 = 0x2008;
const EVENT_HEAD: u64 = 0x2010;
const EVENT_TAIL: u64 = 0x2018;
const STATUS: u64 = 0x2020;

const EVENT_OVERFLOW: u64 = 1 << 0;
/// EventLogRun and CmdBufRun.
const RUNNING: u64 = 0b11 << 3;
const ENTRY_BYTES: u64 = 16;
const ENTRIES: usize = WORDS / 2;
/// In the base register of either ring: it is one page long.
const RING_LENGTH: u64 = (ENTRIES.ilog2() as u64) << 56;
const TIMEOUT_MICROS: u64 = 10_000_000;

bitflags! {
    /// The extended feature register.
    #[derive(Clone, Copy)]
    pub struct Features: u64 {
        /// Destinations may be x2APIC IDs.
        const XT = 1 << 2;
        /// INVALIDATE_IOMMU_ALL.
        const IA = 1 << 6;
        /// Interrupt remapping entries of 16 bytes.
        const GA = 1 << 7;
    }

    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Control: u64 {
        const IOMMU_EN = 1 << 0;
        const HT_TUN_EN = 1 << 1;
        const EVENT_LOG_EN = 1 << 2;
        const PASS_PW = 1 << 8;
        const RES_PASS_PW = 1 << 9;
        const COHERENT = 1 << 10;
        const ISOC = 1 << 11;
        const CMD_BUF_EN = 1 << 12;
        const GA_EN = 1 << 17;
        const XT_EN = 1 << 50;
    }
}

impl Control {
    /// In the order of an IVHD block's flags.
    const RECOMMENDED: [Self; 4] = [Self::HT_TUN_EN, Self::PASS_PW, Self::RES_PASS_PW, Self::ISOC];
}

pub struct Unit {
    base: u64,
    pub features: Features,
    recommended: Control,
    is_enabled: AtomicBool,
    commands: Frame,
    /// The index of the next free command.
    tail: Mutex<usize>,
    events: Frame,
}

impl Unit {
    /// Takes the unit over from firmware, and turns it off.
    pub fn new(described: &ivrs::Unit) -> Result<Self, Error> {
        let base = described.registers.start;
        if !paging::map_device(HostPhys::new(base), described.registers.end - base) {
            return Err(Error::Silent(base));
        }
        let bits = Control::RECOMMENDED.into_iter().enumerate();
        let mut unit = Self {
            base,
            features: Features::empty(),
            recommended: bits
                .filter(|(bit, _)| described.flags >> bit & 1 != 0)
                .map(|it| it.1)
                .collect(),
            is_enabled: AtomicBool::new(false),
            commands: Frame::new()?,
            tail: Mutex::new(0),
            events: Frame::new()?,
        };
        let features = unit.read(EXTENDED_FEATURES);
        unit.features = Features::from_bits_truncate(features);
        if features == u64::MAX {
            return Err(Error::Silent(base));
        }
        if !unit.features.contains(Features::IA) {
            return Err(Error::Lacks(base, "a command to invalidate everything"));
        }
        // The rings stop before the unit does. Their addresses may change only afterwards.
        unit.write(
            CONTROL,
            unit.read(CONTROL) & !(Control::CMD_BUF_EN | Control::EVENT_LOG_EN).bits(),
        );
        let has_stopped = tsc::spin_until(TIMEOUT_MICROS, || unit.read(STATUS) & RUNNING == 0);
        unit.write(CONTROL, 0);
        if has_stopped { Ok(unit) } else { Err(Error::Silent(base)) }
    }

    fn read(&self, offset: u64) -> u64 {
        // SAFETY: the IVRS says that the registers are here, and they are mapped.
        unsafe { ((self.base + offset) as *const u64).read_volatile() }
    }

    fn write(&self, offset: u64, value: u64) {
        // SAFETY: as in `read`. Whatever memory the unit is pointed at lives as long as it.
        unsafe { ((self.base + offset) as *mut u64).write_volatile(value) }
    }

    /// `device_table` is the value for that register.
    pub fn enable(&self, device_table: u64, modes: Control) {
        self.write(DEVICE_TABLE, device_table);
        // Firmware may have left a range to which any device's DMA passes untranslated.
        self.write(EXCLUSION_BASE, 0);
        self.write(COMMAND_BUFFER, self.commands.address().as_u64() | RING_LENGTH);
        self.write(EVENT_LOG, self.events.address().as_u64() | RING_LENGTH);
        for pointer in [COMMAND_HEAD, COMMAND_TAIL, EVENT_HEAD, EVENT_TAIL] {
            self.write(pointer, 0);
        }
        self.write(STATUS, EVENT_OVERFLOW);
        let control = modes
            | self.recommended
            | Control::COHERENT
            | Control::CMD_BUF_EN
            | Control::EVENT_LOG_EN;
        self.write(CONTROL, control.bits());
        self.write(CONTROL, (control | Control::IOMMU_EN).bits());
        self.is_enabled.store(true, SeqCst);
        self.run(Command::InvalidateAll);
    }

    /// Whether it is on, with this device table and no range that is exempt from it.
    pub fn obeys(&self, device_table: u64) -> bool {
        const EXCLUSION_ENABLED: u64 = 1 << 0;
        Control::from_bits_truncate(self.read(CONTROL)).contains(Control::IOMMU_EN)
            && self.read(DEVICE_TABLE) == device_table
            && self.read(EXCLUSION_BASE) & EXCLUSION_ENABLED == 0
    }

    /// Returns when the unit has done it. One that is off has cached nothing.
    pub fn run(&self, command: Command) {
        if !self.is_enabled.load(SeqCst) {
            return;
        }
        let done = AtomicU64::new(0);
        let words = [command, Command::CompletionWait(done.as_ptr() as u64)].map(Command::words);
        let mut tail = self.tail.lock();
        for (word, &value) in self.commands.words()[2 * *tail..].iter().zip(words.as_flattened()) {
            publish(word, value);
        }
        *tail = (*tail + words.len()) % ENTRIES;
        self.write(COMMAND_TAIL, *tail as u64 * ENTRY_BYTES);
        // Each CPU has one request in the ring at most, so it cannot fill.
        const _: () = assert!(2 * MAX_CPUS < ENTRIES);
        drop(tail);
        // Nothing is isolated once a unit ignores us.
        let is_done = tsc::spin_until(TIMEOUT_MICROS, || done.load(SeqCst) != 0);
        assert!(
            is_done,
            "the IOMMU at {:#x} hangs, with status {:#x}",
            self.base,
            self.read(STATUS)
        );
    }

    /// Only the housekeeper calls this.
    pub fn next_event(&self) -> Option<Event> {
        let index_in = |pointer| (self.read(pointer) / ENTRY_BYTES) as usize % ENTRIES;
        let head = index_in(EVENT_HEAD);
        if head == index_in(EVENT_TAIL) {
            self.restart_log_if_full();
            return None;
        }
        let entry = &self.events.words().as_chunks::<2>().0[head];
        let event = Event::from_words([0, 1].map(|word| entry[word].load(SeqCst)))?;
        publish(&entry[0], 0);
        self.write(EVENT_HEAD, ((head + 1) % ENTRIES) as u64 * ENTRY_BYTES);
        Some(event)
    }

    /// After an overflow nothing more is logged, until the log is turned off and on.
    fn restart_log_if_full(&self) {
        if self.read(STATUS) & EVENT_OVERFLOW != 0 {
            let control = self.read(CONTROL);
            self.write(CONTROL, control & !Control::EVENT_LOG_EN.bits());
            self.write(STATUS, EVENT_OVERFLOW);
            self.write(CONTROL, control);
        }
    }
}
