//! A vCPU whose guest does what the test tells it to.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::{rc::Rc, sync::Arc};

use bulkhead_hal::{
    ApicMode, ArchVcpu, BoundVcpu, DebugControl, Event, Exit, Host, IoRegion, NestedRoot,
    OutOfFrames, PassedMsr, PendingEvents, VcpuSetup,
};
use bulkhead_types::cpu_state::{CpuState, Register, Segment, SegmentRegister};
use bulkhead_types::{HostPhys, apic::ApicPage};

use super::host::FakeHost;

/// The length of every instruction that exits.
pub const LENGTH: u8 = 3;

#[derive(Default)]
pub struct Guest {
    pub general: [u64; 16],
    pub registers: BTreeMap<Register, u64>,
    pub segments: BTreeMap<SegmentRegister, Segment>,
    pub xmm: [u128; 16],
    pub ring: u8,
    pub interrupts_off: bool,
    /// The exit to make when it next runs. With none, it runs until the host interrupts it.
    pub next_exit: Option<Exit>,
    /// What other CPUs do while it next runs.
    pub meanwhile: Option<Box<dyn FnOnce()>>,
    /// The event whose delivery that exit interrupts.
    pub undelivered: Option<Event>,
    /// Every event that has reached it.
    pub delivered: Vec<Event>,
    pub passed_msr_writes: BTreeSet<u32>,
    pub may_run_encls: bool,
    pub flushes: usize,
    pub entries: usize,
    queued: Option<Event>,
    window: Option<PendingEvents>,
    /// Where its latest hypercall was. Like a real guest, it runs that again unless RIP has moved.
    hypercall_rip: Option<u64>,
    /// Numbers the entries of all guests.
    latest_entry: usize,
}

impl Guest {
    fn repeats_hypercall(&self) -> bool {
        let has_faulted = matches!(self.queued, Some(Event::Exception(_)));
        self.hypercall_rip.is_some_and(|rip| self.registers[&Register::Rip] == rip) && !has_faulted
    }

    /// Whether it has an exit to make, or a hypercall that has not finished.
    pub fn is_busy(&self) -> bool {
        self.next_exit.is_some() || self.repeats_hypercall()
    }
}

pub type Handle = Rc<RefCell<Guest>>;

struct Listed {
    cpu: usize,
    nested_root: HostPhys,
    /// The two worlds of a vCPU have this in common.
    apic_page: Arc<ApicPage>,
    guest: Handle,
}

thread_local! {
    /// In the order of their creation.
    static GUESTS: RefCell<Vec<Listed>> = RefCell::default();
    static ENTRIES: Cell<usize> = const { Cell::new(0) };
}

pub(super) fn find(cpu: usize, nested_root: HostPhys) -> Handle {
    let is_it = |listed: &&Listed| (listed.cpu, listed.nested_root) == (cpu, nested_root);
    GUESTS.with_borrow(|guests| guests.iter().rfind(is_it).unwrap().guest.clone())
}

/// Of the vCPU that was created last on a CPU, the world that ran last.
pub(super) fn newest(cpu: usize) -> Option<Handle> {
    GUESTS.with_borrow(|guests| {
        let page = &guests.iter().rfind(|listed| listed.cpu == cpu)?.apic_page;
        let worlds = guests.iter().rev().filter(|listed| Arc::ptr_eq(&listed.apic_page, page));
        Some(worlds.max_by_key(|listed| listed.guest.borrow().latest_entry)?.guest.clone())
    })
}

pub struct FakeVcpu {
    guest: Handle,
    host: &'static FakeHost,
    clos: Option<u32>,
    bound: bool,
    _table: NestedRoot,
}

impl FakeVcpu {
    fn guest(&self) -> std::cell::RefMut<'_, Guest> {
        assert!(self.bound, "a vCPU was used while it was not bound");
        self.guest.borrow_mut()
    }

    fn pass_writes(&self, msr: u32, pass: bool) {
        let passed = &mut self.guest().passed_msr_writes;
        _ = if pass { passed.insert(msr) } else { passed.remove(&msr) };
    }
}

impl Drop for FakeVcpu {
    fn drop(&mut self) {
        _ = GUESTS.try_with(|guests| {
            guests.borrow_mut().retain(|it| !Rc::ptr_eq(&it.guest, &self.guest))
        });
    }
}

impl CpuState for FakeVcpu {
    fn gpr(&self, index: usize) -> u64 {
        self.guest().general[index]
    }

    fn set_gpr(&mut self, index: usize, value: u64) {
        self.guest().general[index] = value;
    }

    fn get(&self, register: Register) -> u64 {
        self.guest().registers.get(&register).copied().unwrap_or(0)
    }

    fn set(&mut self, register: Register, value: u64) {
        self.guest().registers.insert(register, value);
    }

    fn segment(&self, register: SegmentRegister) -> Segment {
        self.guest().segments.get(&register).copied().unwrap_or_default()
    }

    fn set_segment(&mut self, register: SegmentRegister, segment: Segment) {
        self.guest().segments.insert(register, segment);
    }

    fn privilege(&self) -> u8 {
        self.guest().ring
    }

    fn xmm(&self, index: usize) -> u128 {
        self.guest().xmm[index]
    }

    fn set_xmm(&mut self, index: usize, value: u128) {
        self.guest().xmm[index] = value;
    }
}

impl ArchVcpu for FakeVcpu {
    type Backend = FakeHost;

    unsafe fn create(host: &'static FakeHost, setup: VcpuSetup) -> Result<Self, OutOfFrames> {
        let (guest, cpu) = (Handle::default(), host.current_cpu());
        assert!(!host.board().bound[cpu], "a vCPU was created while another was bound");
        let VcpuSetup { nested_root, apic_page, clos, may_run_encls, .. } = setup;
        guest.borrow_mut().may_run_encls = may_run_encls;
        let listed =
            Listed { cpu, nested_root: nested_root.address(), apic_page, guest: guest.clone() };
        GUESTS.with_borrow_mut(|guests| guests.push(listed));
        Ok(Self { guest, host, clos, bound: false, _table: nested_root })
    }

    unsafe fn bind(&mut self) {
        let board = &mut *self.host.board();
        assert!(!board.bound[board.cpu], "two vCPUs were bound to one CPU");
        (board.bound[board.cpu], board.clos[board.cpu], self.bound) = (true, self.clos, true);
    }

    unsafe fn unbind(&mut self) {
        let board = &mut *self.host.board();
        assert!(self.bound && board.bound[board.cpu]);
        (board.bound[board.cpu], self.bound) = (false, false);
    }
}

impl BoundVcpu for FakeVcpu {
    fn reset(&mut self) {
        let guest = &mut *self.guest();
        (guest.queued, guest.window, guest.xmm) = (None, None, [0; 16]);
        guest.hypercall_rip = None;
    }

    fn run(&mut self) -> Exit {
        let meanwhile = self.guest().meanwhile.take();
        meanwhile.into_iter().for_each(|act| act());
        let accepted = self.accepts();
        let guest = &mut *self.guest();
        guest.entries += 1;
        guest.latest_entry = ENTRIES.replace(ENTRIES.get() + 1) + 1;
        let repeats = guest.repeats_hypercall();
        guest.hypercall_rip = None;
        let delivered = guest.queued.take();
        guest.delivered.extend(delivered);
        if repeats {
            // The turn ends first, so that whatever the call waits for can happen.
            guest.next_exit.get_or_insert(Exit::Hypercall);
            return Exit::HostInterrupt;
        }
        if guest.window.take_if(|awaited| awaited.intersects(accepted)).is_some() {
            return Exit::InterruptWindow;
        }
        if guest.next_exit == Some(Exit::Hypercall) {
            guest.hypercall_rip = Some(guest.registers[&Register::Rip]);
        }
        guest.queued = guest.undelivered.take();
        guest.next_exit.take().unwrap_or(Exit::HostInterrupt)
    }

    fn instruction_length(&self) -> Option<u8> {
        Some(LENGTH)
    }

    fn end_shadow(&mut self) {}

    fn flush_tlb(&mut self) {
        self.guest().flushes += 1;
    }

    fn inject(&mut self, event: Event) {
        self.guest().queued = Some(event);
    }

    fn take_event(&mut self) -> Option<Event> {
        self.guest().queued.take()
    }

    fn accepts(&self) -> PendingEvents {
        match &*self.guest() {
            Guest { queued: Some(_), .. } => PendingEvents::empty(),
            Guest { interrupts_off: true, .. } => PendingEvents::NMI,
            _ => PendingEvents::all(),
        }
    }

    fn request_window(&mut self, signals: PendingEvents) {
        self.guest().window = Some(signals);
    }

    fn block_nmis(&mut self, _: bool) {}

    fn pass_msr(&mut self, msr: PassedMsr, pass: bool) {
        self.pass_writes(msr as u32, pass);
    }

    fn pass_ports(&mut self, _: &IoRegion) {}

    fn set_apic_mode(&mut self, mode: ApicMode, tsc_offset: u64) {
        mode.msr_access(tsc_offset).for_each(|access| self.pass_writes(access.msr, access.writes));
    }

    fn set_interrupt_status(&mut self, _: u8, _: u8) {}

    fn set_eoi_exit_bitmap(&mut self, _: [u64; 4]) {}

    fn set_debugger(&mut self, _: Option<DebugControl>) {}
}
