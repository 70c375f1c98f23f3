//! The part of a vCPU that other CPUs may touch.
//!
//! They leave requests and interrupts here and kick the vCPU's physical CPU, which does the rest.
//! Sending an interrupt takes no lock.
//!
//! The CPU takes a vCPU's requests only when the scheduler picks that vCPU, and only the first
//! request kicks. So a storm of interrupts for a vCPU that waits for its turn disturbs nobody.

mod counts;
mod requests;
mod set;
mod state;

use alloc::{boxed::Box, sync::Arc};
use core::sync::atomic::Ordering::SeqCst;

use bulkhead_abi::VcpuRegs;
use bulkhead_types::apic::*;
use bulkhead_types::sync::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, fence};
pub use counts::{ExitCounts, REASONS, reason_of};
pub use requests::{Requests, VectorSet};
pub use set::VcpuSet;
use spin::Mutex;
pub use state::State;

use crate::lapic::{Delivery, Destination, LocalApic, Message, Mode};
use crate::percpu::Kick;

pub struct VcpuShared {
    pub index: usize,
    /// The physical CPU.
    pub cpu: usize,
    pub apic_id: u32,
    pub exits: ExitCounts,
    pub(crate) kick: &'static Kick,
    pub(crate) apic_page: Arc<ApicPage>,
    entry: Mutex<Option<Box<VcpuRegs>>>,
    /// The Service VM has given this vCPU up.
    offline: AtomicBool,
    /// A copy of IA32_APIC_BASE, which decides how messages address the APIC.
    apic_base: AtomicU64,
    has_real_apic: AtomicBool,
    edge: VectorSet,
    level: VectorSet,
    sipi_vector: AtomicU8,
    requests: AtomicU32,
    state: AtomicU8,
}

impl VcpuShared {
    pub(crate) fn new(index: usize, cpu: usize, apic_id: u32, kick: &'static Kick) -> Self {
        // Messages must find the APIC even if they come before its CPU has set the vCPU up.
        let apic_page = Arc::new(ApicPage::zeroed());
        let apic_base = LocalApic::new(apic_page.clone(), index, apic_id, 0).base();
        Self {
            index,
            cpu,
            apic_id,
            exits: ExitCounts::default(),
            kick,
            apic_page,
            entry: Mutex::new(None),
            offline: AtomicBool::new(false),
            apic_base: AtomicU64::new(apic_base),
            has_real_apic: AtomicBool::new(false),
            edge: VectorSet::default(),
            level: VectorSet::default(),
            sipi_vector: AtomicU8::new(0),
            requests: AtomicU32::new(0),
            state: AtomicU8::new(State::Created as u8),
        }
    }

    pub fn state(&self) -> State {
        State::ALL.get(usize::from(self.state.load(SeqCst))).copied().unwrap_or(State::Invalid)
    }

    /// Only the vCPU's own CPU calls this. A step that the state machine lacks makes it invalid.
    pub(crate) fn enter(&self, next: State) {
        let state = if self.state().may_become(next) { next } else { State::Invalid };
        self.state.store(state as u8, core::sync::atomic::Ordering::Release);
    }

    pub fn request(&self, requests: Requests) {
        let earlier = Requests::from_bits_retain(self.requests.fetch_or(requests.bits(), SeqCst));
        if earlier.is_empty() || (requests - earlier).intersects(Requests::AWAITED) {
            self.kick.send();
        }
    }

    #[inline]
    pub(crate) fn pending_requests(&self) -> Requests {
        Requests::from_bits_retain(self.requests.load(SeqCst))
    }

    /// Takes one request, if it is there, and leaves the others.
    pub(crate) fn take_request(&self, request: Requests) -> Requests {
        if !self.pending_requests().contains(request) {
            return Requests::empty();
        }
        self.requests.fetch_and(!request.bits(), SeqCst);
        request
    }

    /// Makes the vCPU look again at whatever it may be waiting for.
    pub fn wake(&self) {
        self.request(Requests::WAKE);
    }

    /// Whether the vCPU has taken these requests. If so, it runs no guest code before it acts on them.
    fn has_taken(&self, requests: Requests) -> bool {
        self.requests.load(SeqCst) & requests.bits() == 0 || self.state() == State::Invalid
    }

    /// Whether the vCPU has noticed that its VM is not running, and has stopped.
    fn has_stopped(&self) -> bool {
        self.has_taken(Requests::FOLLOW_VM) && matches!(self.state(), State::Free | State::Invalid)
    }

    pub(crate) fn take_requests(&self) -> Requests {
        // Mostly there are none, and a load costs far less than an exchange.
        let waiting = self.requests.load(SeqCst) != 0;
        Requests::from_bits_retain(if waiting { self.requests.swap(0, SeqCst) } else { 0 })
    }

    pub fn has_real_apic(&self) -> bool {
        self.has_real_apic.load(SeqCst)
    }

    fn is_addressed_by(&self, destination: Destination) -> bool {
        destination.includes(self.index, self.apic_id, self.apic_mode(), &self.apic_page)
    }

    fn apic_mode(&self) -> Mode {
        Mode::of(self.apic_base.load(SeqCst))
    }

    /// The APIC takes fixed interrupts only while its SVR enables it.
    fn is_software_enabled(&self) -> bool {
        self.apic_page.get(SVR) & SOFTWARE_ENABLED != 0
    }

    /// Whether the PICs' output reaches this vCPU. Only the first is wired to them.
    pub fn listens_to_pic(&self) -> bool {
        let is_wired = self.apic_page.get(LVT_LINT0) & (MASKED | EXTERNAL) == EXTERNAL;
        self.index == 0 && (is_wired || self.apic_mode() == Mode::Disabled)
    }

    pub(crate) fn send(&self, message: Message) {
        self.request(match message.delivery {
            // As in a real APIC, it merges with one that the guest has yet to take. So a storm kicks
            // no faster than the guest runs.
            Delivery::Fixed | Delivery::LowestPriority if self.is_already_requested(message) => {
                return;
            }
            Delivery::Fixed | Delivery::LowestPriority => {
                let vectors = if message.level_triggered { &self.level } else { &self.edge };
                vectors.insert(message.vector);
                Requests::INTERRUPT
            }
            Delivery::Nmi => {
                let add = |bits| Requests::from_bits_retain(bits).then(Requests::NMI).bits();
                if self.requests.update(SeqCst, SeqCst, add) == 0 {
                    self.kick.send();
                }
                return;
            }
            Delivery::ExtInt => Requests::EXTINT,
            Delivery::Init => {
                // The vCPU takes INIT first, so a SIPI from before it must not remain.
                self.requests.fetch_and(!Requests::SIPI.bits(), SeqCst);
                Requests::INIT
            }
            Delivery::Sipi => {
                self.sipi_vector.store(message.vector, SeqCst);
                Requests::SIPI
            }
        });
    }

    fn is_already_requested(&self, message: Message) -> bool {
        let is_set = |first| self.apic_page.has_vector(first, message.vector);
        if message.level_triggered || !is_set(IRR) {
            return false;
        }
        // What the sender has written must be visible before the guest's handler can begin.
        fence(SeqCst);
        is_set(IRR) && !is_set(TMR)
    }

    /// Empties the vectors that have been sent, and says of each whether it is level-triggered.
    pub(crate) fn take_vectors(&self) -> impl Iterator<Item = (u8, bool)> {
        let edge = self.edge.drain().map(|vector| (vector, false));
        edge.chain(self.level.drain().map(|vector| (vector, true)))
    }

    pub(crate) fn sipi_vector(&self) -> u8 {
        self.sipi_vector.load(SeqCst)
    }

    pub(crate) fn set_apic_base(&self, base: u64) {
        self.apic_base.store(base, SeqCst);
    }

    pub(crate) fn set_has_real_apic(&self, has: bool) {
        self.has_real_apic.store(has, SeqCst);
    }

    /// Sets the registers to start with. A vCPU other than the first then still waits for a SIPI.
    pub fn set_entry(&self, entry: Option<VcpuRegs>) {
        *self.entry.lock() = entry.map(Box::new);
    }

    pub(crate) fn take_entry(&self) -> Option<Box<VcpuRegs>> {
        self.entry.lock().take()
    }

    /// Stops the vCPU until its VM next boots.
    pub fn take_offline(&self) {
        self.offline.store(true, SeqCst);
        self.request(Requests::FOLLOW_VM);
    }

    pub(crate) fn is_offline(&self) -> bool {
        self.offline.load(SeqCst)
    }
}
