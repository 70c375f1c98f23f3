//! A vCPU whose guest does what the test tells it to.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
    sync::Arc,
};

use bulkhead_emulator::state::{CpuState, Register, Segment, SegmentRegister};
use bulkhead_vmm::{
    address::HostPhys,
    arch::{
        ApicMode, ApicPage, ArchVcpu, DebugControl, Event, Exit, OutOfFrames, Signals, VcpuSetup,
    },
};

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
    /// Every event that has reached it.
    pub delivered: Vec<Event>,
    pub passed_msr_writes: BTreeSet<u32>,
    pub flushes: usize,
    pub entries: usize,
    pub apic_page: Option<Arc<ApicPage>>,
    queued: Option<Event>,
    window: Option<Signals>,
}

pub type Handle = Rc<RefCell<Guest>>;

thread_local! {
    /// Each vCPU, by its physical CPU and its nested table.
    pub(super) static GUESTS: RefCell<BTreeMap<(usize, HostPhys), Handle>> = RefCell::default();
    static BOUND: RefCell<BTreeSet<usize>> = RefCell::default();
}

pub struct FakeVcpu {
    guest: Handle,
    key: (usize, HostPhys),
    bound: bool,
}

impl FakeVcpu {
    fn guest(&self) -> std::cell::RefMut<'_, Guest> {
        assert!(self.bound, "a vCPU was used while it was not bound");
        self.guest.borrow_mut()
    }
}

pub(super) fn forget_bindings() {
    BOUND.take();
}

impl Drop for FakeVcpu {
    fn drop(&mut self) {
        _ = GUESTS.try_with(|guests| guests.borrow_mut().remove(&self.key));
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
    fn create(setup: VcpuSetup) -> Result<Self, OutOfFrames> {
        let (guest, key) = (Handle::default(), (super::current_cpu(), setup.nested_root));
        assert!(
            !BOUND.with_borrow(|bound| bound.contains(&key.0)),
            "a vCPU was created while another was bound"
        );
        guest.borrow_mut().apic_page = Some(setup.apic_page);
        GUESTS.with_borrow_mut(|guests| guests.insert(key, guest.clone()));
        Ok(Self { guest, key, bound: false })
    }

    fn bind(&mut self) {
        assert!(
            BOUND.with_borrow_mut(|bound| bound.insert(self.key.0)),
            "two vCPUs were bound to one CPU"
        );
        self.bound = true;
    }

    fn unbind(&mut self) {
        assert!(self.bound && BOUND.with_borrow_mut(|bound| bound.remove(&self.key.0)));
        self.bound = false;
    }

    fn reset(&mut self) {
        let guest = &mut *self.guest();
        (guest.queued, guest.window, guest.xmm) = (None, None, [0; 16]);
    }

    fn run(&mut self) -> Exit {
        let accepted = self.accepts();
        let guest = &mut *self.guest();
        guest.entries += 1;
        let delivered = guest.queued.take();
        guest.delivered.extend(delivered);
        if guest.window.take_if(|awaited| awaited.intersects(accepted)).is_some() {
            return Exit::Window;
        }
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

    fn accepts(&self) -> Signals {
        match &*self.guest() {
            Guest { queued: Some(_), .. } => Signals::empty(),
            Guest { interrupts_off: true, .. } => Signals::NMI,
            _ => Signals::all(),
        }
    }

    fn await_window(&mut self, signals: Signals) {
        self.guest().window = Some(signals);
    }

    fn block_nmis(&mut self, _: bool) {}

    fn pass_msr(&mut self, msr: u32, _reads: bool, writes: bool) {
        let passed = &mut self.guest().passed_msr_writes;
        _ = if writes { passed.insert(msr) } else { passed.remove(&msr) };
    }

    fn pass_port(&mut self, _: u16, _: bool) {}

    fn set_apic_mode(&mut self, _: ApicMode) {}

    fn set_apic_status(&mut self, _: u8, _: u8) {}

    fn set_eoi_exits(&mut self, _: [u64; 4]) {}

    fn set_debugger(&mut self, _: Option<DebugControl>) {}
}
