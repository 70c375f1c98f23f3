//! The part of a vCPU that other CPUs may touch.
//!
//! They leave requests and interrupts here and tell the vCPU's physical CPU, which does the rest.
//! Posting takes no lock.

use alloc::{boxed::Box, sync::Arc};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, Ordering::SeqCst};

use bitflags::bitflags;
use bulkhead_abi::VcpuRegs;
use spin::Mutex;

use super::{ExitCounts, Snapshot, State};
use crate::{
    apic::{self, Delivery, Destination, LocalApic, Message, registers::*},
    arch::ApicPage,
    cpu::Doorbell,
};

bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Requests: u32 {
        /// The VM has started, stopped or ended: follow it.
        const FOLLOW_VM = 1 << 0;
        const FLUSH_TLB = 1 << 1;
        const INIT = 1 << 2;
        const STARTUP = 1 << 3;
        const NMI = 1 << 4;
        /// Vectors have been posted.
        const INTERRUPT = 1 << 5;
        /// The IOAPIC passes on an interrupt of the PICs.
        const EXTERNAL = 1 << 6;
        /// Leave a copy of the registers in the mailbox.
        const SNAPSHOT = 1 << 7;
        /// The debugger has a new order.
        const DEBUGGER = 1 << 8;
        /// Another NMI has come before the first was delivered. A real CPU would have taken the
        /// first at once, and latched this one.
        const SECOND_NMI = 1 << 9;
    }
}

impl Requests {
    /// These and the `later` ones together.
    pub(super) fn then(self, later: Self) -> Self {
        let both = self | later;
        if (self & later).contains(Self::NMI) { both | Self::SECOND_NMI } else { both }
    }
}

/// A set of vectors that any CPU can add to.
#[derive(Default)]
pub struct Vectors([AtomicU64; 4]);

impl Vectors {
    pub fn insert(&self, vector: u8) {
        self.0[usize::from(vector / 64)].fetch_or(1 << (vector % 64), SeqCst);
    }

    /// Empties the set as it is iterated.
    pub fn drain(&self) -> impl Iterator<Item = u8> {
        let words = self.0.iter().zip(0u8..).filter(|(word, _)| word.load(SeqCst) != 0);
        words.flat_map(|(word, index)| {
            let mut bits = word.swap(0, SeqCst);
            core::iter::from_fn(move || {
                let bit = bits.checked_ilog2()?;
                bits ^= 1 << bit;
                Some(index * 64 + bit as u8)
            })
        })
    }
}

pub struct Mailbox {
    pub index: usize,
    /// The physical CPU.
    pub cpu: usize,
    pub apic_id: u32,
    pub exits: ExitCounts,
    /// The state to start in. A vCPU other than the first then still waits for a start-up IPI.
    pub entry: Mutex<Option<Box<VcpuRegs>>>,
    pub snapshot: Mutex<Option<Box<Snapshot>>>,
    /// The Service VM has given this vCPU up.
    pub offline: AtomicBool,
    pub(super) doorbell: &'static Doorbell,
    pub(super) apic_page: Arc<ApicPage>,
    /// A copy of IA32_APIC_BASE, which decides how messages address the APIC.
    pub(super) apic_base: AtomicU64,
    /// The guest has the physical APIC.
    pub(super) direct: AtomicBool,
    pub(super) edge: Vectors,
    pub(super) level: Vectors,
    pub(super) startup_vector: AtomicU8,
    requests: AtomicU32,
    state: AtomicU8,
}

impl Mailbox {
    pub fn new(index: usize, cpu: usize, apic_id: u32, doorbell: &'static Doorbell) -> Self {
        // Messages must find the APIC even if they come before its CPU has set the vCPU up.
        let apic_page = Arc::new(ApicPage::zeroed());
        let apic_base = LocalApic::new(apic_page.clone(), index, apic_id, 0).base();
        Self {
            index,
            cpu,
            apic_id,
            exits: ExitCounts::default(),
            entry: Mutex::new(None),
            snapshot: Mutex::new(None),
            offline: AtomicBool::new(false),
            doorbell,
            apic_page,
            apic_base: AtomicU64::new(apic_base),
            direct: AtomicBool::new(false),
            edge: Vectors::default(),
            level: Vectors::default(),
            startup_vector: AtomicU8::new(0),
            requests: AtomicU32::new(0),
            state: AtomicU8::new(State::Created as u8),
        }
    }

    pub fn state(&self) -> State {
        State::ALL[usize::from(self.state.load(SeqCst))]
    }

    /// Only the vCPU's own CPU calls this. A step that the state machine lacks makes it invalid.
    pub(crate) fn enter(&self, next: State) {
        let state = if self.state().may_become(next) { next } else { State::Invalid };
        self.state.store(state as u8, core::sync::atomic::Ordering::Release);
    }

    pub fn request(&self, requests: Requests) {
        self.requests.fetch_or(requests.bits(), SeqCst);
        self.doorbell.ring();
    }

    /// Makes the vCPU look again at whatever it may be waiting for.
    pub fn wake(&self) {
        self.doorbell.ring();
    }

    /// Whether the vCPU has taken these requests. If so, it runs no guest code before it acts on them.
    pub fn has_taken(&self, requests: Requests) -> bool {
        self.requests.load(SeqCst) & requests.bits() == 0 || self.state() == State::Invalid
    }

    /// Whether the vCPU has noticed that its VM is not running, and has stopped.
    pub fn has_stopped(&self) -> bool {
        self.has_taken(Requests::FOLLOW_VM) && matches!(self.state(), State::Free | State::Invalid)
    }

    pub(crate) fn take_requests(&self) -> Requests {
        // Mostly there are none, and a load costs far less than an exchange.
        let waiting = self.requests.load(SeqCst) != 0;
        Requests::from_bits_retain(if waiting { self.requests.swap(0, SeqCst) } else { 0 })
    }

    pub fn has_real_apic(&self) -> bool {
        self.direct.load(SeqCst)
    }

    pub fn is_addressed_by(&self, destination: Destination) -> bool {
        destination.includes(self.index, self.apic_mode(), &self.apic_page)
    }

    fn apic_mode(&self) -> apic::Mode {
        apic::Mode::of(self.apic_base.load(SeqCst))
    }

    /// Whether the APIC takes fixed interrupts, which software can turn off.
    pub fn takes_vectors(&self) -> bool {
        self.apic_page.get(SVR) & SOFTWARE_ENABLED != 0
    }

    /// Whether the PICs' output reaches this vCPU. Only the first is wired to them.
    pub fn listens_to_pic(&self) -> bool {
        let is_wired = self.apic_page.get(LVT_LINT0) & (MASKED | EXTERNAL) == EXTERNAL;
        self.index == 0 && (is_wired || self.apic_mode() == apic::Mode::Disabled)
    }

    pub fn post(&self, message: Message) {
        self.request(match message.delivery {
            Delivery::Fixed | Delivery::LowestPriority => {
                let vectors = if message.level_triggered { &self.level } else { &self.edge };
                vectors.insert(message.vector);
                Requests::INTERRUPT
            }
            Delivery::Nmi => {
                let add = |bits| Requests::from_bits_retain(bits).then(Requests::NMI).bits();
                self.requests.update(SeqCst, SeqCst, add);
                return self.wake();
            }
            Delivery::External => Requests::EXTERNAL,
            Delivery::Init => {
                // The vCPU takes INIT first, so a start-up IPI from before it must not remain.
                self.requests.fetch_and(!Requests::STARTUP.bits(), SeqCst);
                Requests::INIT
            }
            Delivery::Startup => {
                self.startup_vector.store(message.vector, SeqCst);
                Requests::STARTUP
            }
        });
    }
}
