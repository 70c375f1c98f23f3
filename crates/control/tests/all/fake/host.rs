//! A machine whose CPUs all run on the test's own thread, and whose time the test controls.

use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::sync::{Mutex, MutexGuard};

use bulkhead_hal::{
    Capabilities, CounterMsr, Host, HostEvent, LentApicMsr, Maintenance, MemoryUse, NEVER,
    SerialPort,
};
use bulkhead_types::ram::Page;

pub const TICKS_PER_SECOND: u64 = 1_000_000_000;
pub const CPUS: usize = 4;
/// The module that holds every test's kernel: one HLT.
pub const KERNEL: &str = "kernel";
pub const SEED: &str = "seed";

/// What [`Host::finish`] unwinds with.
pub struct Finished(pub bool);

pub struct Board {
    pub now: u64,
    /// How far each access to the fake hardware moves the clock.
    pub ticks_per_access: u64,
    pub cpu: usize,
    /// How many IPIs each CPU has been sent.
    pub kicks: [usize; CPUS],
    pub timers: [u64; CPUS],
    pub events: VecDeque<HostEvent>,
    pub sent: Vec<u8>,
    pub typed: VecDeque<u8>,
    /// How many more bytes the serial port takes.
    pub serial_room: usize,
    pub lent: [bool; CPUS],
    pub direct_interrupts: Vec<(usize, u8)>,
    pub msrs: BTreeMap<(usize, u32), u64>,
    pub wall_clock: i64,
    /// Whether each CPU's performance counters may interrupt, and how often they have.
    pub counters: [(bool, u32); CPUS],
    /// Whether each CPU has a vCPU bound, and that vCPU's class of service.
    pub bound: [bool; CPUS],
    pub clos: [Option<u32>; CPUS],
    /// How often a CPU has spun in a wait.
    pub spins: usize,
    pub machine_check_polls: usize,
    pub is_button_pressed: bool,
    /// How often all caches were flushed, and the address of each page that was.
    pub cache_flushes: usize,
    pub flushed_pages: Vec<usize>,
}

/// An Intel CPU that claims every feature there is.
pub fn every_feature(leaf: u32, subleaf: u32) -> [u32; 4] {
    match (leaf, subleaf) {
        (0, _) => [
            0x20,
            u32::from_le_bytes(*b"Genu"),
            u32::from_le_bytes(*b"ntel"),
            u32::from_le_bytes(*b"ineI"),
        ],
        (4, _) => [0; 4],
        (0xd, 0) => [0x207, 0, 0, 0],
        (0xd, 2) => [256, 576, 0, 0],
        (0x8000_0000, _) => [0x8000_0008, 0, 0, 0],
        (0x8000_0008, _) => [57 << 8 | 46, u32::MAX, 0, 0],
        _ => [u32::MAX; 4],
    }
}

/// What all of a board's CPUs are.
pub struct Processor {
    pub cpuid: Box<dyn Fn(u32, u32) -> [u32; 4] + Send + Sync>,
    /// The values that its MSRs start with.
    pub msrs: BTreeMap<u32, u64>,
    /// What the back end can do on it.
    pub capabilities: Capabilities,
}

thread_local! {
    static NEXT_PROCESSOR: Cell<Option<Processor>> = const { Cell::new(None) };
}

impl Processor {
    pub fn new(cpuid: impl Fn(u32, u32) -> [u32; 4] + Send + Sync + 'static) -> Self {
        let capabilities = Capabilities::APIC_PASSTHROUGH | Capabilities::RDTSCP;
        Self { cpuid: Box::new(cpuid), msrs: BTreeMap::new(), capabilities }
    }

    /// Puts it into the next board that this thread makes.
    pub fn install(self) {
        NEXT_PROCESSOR.set(Some(self));
    }
}

pub struct FakeHost {
    board: Mutex<Board>,
    processor: Processor,
}

impl Default for FakeHost {
    fn default() -> Self {
        let processor = NEXT_PROCESSOR.take().unwrap_or_else(|| Processor::new(every_feature));
        let on_each_cpu = |(&msr, &value)| (0..CPUS).map(move |cpu| ((cpu, msr), value));
        let board = Mutex::new(Board {
            now: TICKS_PER_SECOND,
            ticks_per_access: 0,
            cpu: 0,
            kicks: [0; CPUS],
            timers: [NEVER; CPUS],
            events: VecDeque::new(),
            sent: Vec::new(),
            typed: VecDeque::new(),
            serial_room: usize::MAX,
            lent: [false; CPUS],
            direct_interrupts: Vec::new(),
            msrs: processor.msrs.iter().flat_map(on_each_cpu).collect(),
            wall_clock: 1_800_000_000,
            counters: [(false, 0); CPUS],
            bound: [false; CPUS],
            clos: [None; CPUS],
            spins: 0,
            machine_check_polls: 0,
            is_button_pressed: false,
            cache_flushes: 0,
            flushed_pages: Vec::new(),
        });
        Self { board, processor }
    }
}

impl FakeHost {
    pub fn board(&self) -> MutexGuard<'_, Board> {
        self.board.lock().unwrap()
    }

    pub fn capabilities(&self) -> Capabilities {
        self.processor.capabilities
    }

    fn write_msr(&self, msr: u32, value: u64) {
        let board = &mut *self.board();
        board.msrs.insert((board.cpu, msr), value);
    }
}

impl Host for FakeHost {
    fn apic_ids(&self) -> &[u32] {
        &[0, 2, 4, 6]
    }

    fn current_cpu(&self) -> usize {
        self.board().cpu
    }

    fn cpuid(&self, leaf: u32, subleaf: u32) -> [u32; 4] {
        (self.processor.cpuid)(leaf, subleaf)
    }

    fn read_msr(&self, msr: u32) -> Option<u64> {
        let board = self.board();
        board.msrs.get(&(board.cpu, msr)).copied()
    }

    fn write_counter(&self, msr: CounterMsr, value: u64) {
        self.write_msr(msr.number(), value);
    }

    fn random(&self) -> Option<u64> {
        None
    }

    fn now(&self) -> u64 {
        let board = self.board();
        board.now + board.ticks_per_access * super::hardware::accesses()
    }

    fn ticks_per_second(&self) -> u64 {
        TICKS_PER_SECOND
    }

    fn set_timer(&self, deadline: u64) {
        let board = &mut *self.board();
        assert!(!board.lent[board.cpu], "the hypervisor used a timer that a guest owns");
        board.timers[board.cpu] = deadline;
    }

    fn wall_clock(&self) -> i64 {
        self.board().wall_clock
    }

    fn set_wall_clock(&self, seconds: i64) {
        self.board().wall_clock = seconds;
    }

    fn kick(&self, cpu: usize) {
        self.board().kicks[cpu] += 1;
    }

    fn idle(&self) {}

    fn relax(&self) {
        self.board().spins += 1;
        if !super::run_idle_cpus(self) {
            // No CPU has a loop yet, so only time can end the wait.
            self.board().now += TICKS_PER_SECOND / 1000;
        }
    }

    fn take_event(&self) -> Option<HostEvent> {
        self.board().events.pop_front()
    }

    fn poll_machine_checks(&self) {
        self.board().machine_check_polls += 1;
    }

    fn take_power_button(&self) -> bool {
        std::mem::take(&mut self.board().is_button_pressed)
    }

    fn flush_caches(&self) {
        self.board().cache_flushes += 1;
    }

    fn flush_page(&self, page: &Page) {
        self.board().flushed_pages.push(page.as_ptr().addr());
    }

    fn can_lend_apic(&self) -> bool {
        true
    }

    fn lend_apic(&self) {
        let board = &mut *self.board();
        (board.lent[board.cpu], board.timers[board.cpu]) = (true, NEVER);
    }

    fn reclaim_apic(&self) {
        let board = &mut *self.board();
        board.lent[board.cpu] = false;
    }

    fn send_to_lent_apic(&self, cpu: usize, vector: u8) {
        self.board().direct_interrupts.push((cpu, vector));
    }

    fn write_lent_apic(&self, register: LentApicMsr, value: u64) {
        self.write_msr(register as u32, value);
    }

    fn module(&self, tag: &str) -> Option<&'static [u8]> {
        match tag {
            KERNEL => Some(&[0xf4]),
            SEED => Some(&[0x5e; 32]),
            _ => None,
        }
    }

    fn serial_write(&self, _port: SerialPort, bytes: &[u8]) -> usize {
        let board = &mut *self.board();
        let taken = bytes.len().min(board.serial_room);
        board.serial_room -= taken;
        board.sent.extend(&bytes[..taken]);
        taken
    }

    fn serial_read(&self, _port: SerialPort) -> Option<u8> {
        self.board().typed.pop_front()
    }

    fn finish(&self, success: bool) -> ! {
        std::panic::resume_unwind(Box::new(Finished(success)))
    }
}

/// There is nothing to inspect but the performance counters.
impl Maintenance for FakeHost {
    fn memory_use(&self) -> MemoryUse {
        MemoryUse::default()
    }

    fn interrupt_count(&self, cpu: usize, _: u8) -> u32 {
        self.board().counters[cpu].1
    }

    fn ioapic_entries(&self) -> Box<dyn Iterator<Item = (u32, u64)>> {
        Box::new(std::iter::empty())
    }

    fn arm_counter_interrupt(&self, armed: bool) {
        let board = &mut *self.board();
        board.counters[board.cpu].0 = armed;
    }

    fn reboot(&self) -> ! {
        self.finish(true)
    }
}
