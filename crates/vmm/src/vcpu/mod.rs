//! A virtual CPU, which belongs to one physical CPU for life.
//!
//! `Vcpu<A>` names its back end, so the exit path in [`run`] is compiled for it. Plain `Vcpu`
//! hides the back end, so that all rarer work is compiled only once.

mod context;
mod control;
mod counts;
mod cpuid;
mod debugging;
mod device_model;
mod events;
mod false_delivery;
mod io;
mod local_apic;
mod mailbox;
mod msr;
mod paravirtual_clock;
mod reset;
mod run;
mod snapshot;
mod state;
mod watched;
pub(crate) mod worlds;

use alloc::{boxed::Box, sync::Arc};
use core::{fmt, sync::atomic::Ordering::SeqCst};

pub use counts::{ExitCounts, REASONS};
pub use device_model::{Access, Slot};
pub use mailbox::{Mailbox, Requests, Vectors};
pub use snapshot::Snapshot;
pub use state::{State, Wait};

use crate::{
    apic::LocalApic,
    arch::{ApicMode, ArchVcpu, Exit, OutOfFrames, Signals, VcpuSetup},
    cache,
    cpu::{Doorbell, HostTimer},
    diagnostics::CpuDiagnostics,
    host::{Host, NEVER},
    memory::{GuestMemory, PageCache},
    vm::{self, Ending, Vm},
};

/// However short a period the guest asks of its APIC timer, it gets no more interrupts than this.
const MAX_TIMER_RATE: u64 = 50_000;

/// The guest's instruction is not allowed, and raises #GP(0).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refused;

pub struct Vcpu<A: ?Sized = dyn ArchVcpu> {
    pub vm: Arc<Vm>,
    pub mailbox: Arc<Mailbox>,
    pub ram: PageCache,
    pub host: &'static dyn Host,
    /// The MSR write that selects its class of service, if the scenario has classes.
    pub class: Option<(u32, u64)>,
    doorbell: &'static Doorbell,
    diagnostics: &'static CpuDiagnostics,
    /// The physical CPU's timer. It is only meaningful while this vCPU runs.
    timer: HostTimer,
    apic: LocalApic,
    apic_mode: ApicMode,
    /// The hardware's view of the APIC page is out of date.
    apic_changed: bool,
    /// The vectors whose EOI the hardware reports.
    eoi_exits: [u64; 4],
    cpuid: cpuid::Table,
    msrs: msr::Stored,
    wait: Option<Wait>,
    /// Requests that have been taken from the mailbox, and that the guest has yet to feel.
    pending: Requests,
    awaits_window: bool,
    /// Only a post-launched VM has one.
    device_model: Option<Box<device_model::Journal>>,
    /// An exit to handle again, now that the device model has answered.
    unfinished: Option<Exit>,
    worlds: Option<Box<worlds::Worlds>>,
    debugging: debugging::Debugging,
    pub arch: A,
}

fn setup(vm: &Vm, mailbox: &Mailbox, cpuid: &cpuid::Table, memory: &GuestMemory) -> VcpuSetup {
    VcpuSetup {
        nested_root: memory.root(),
        apic_page: mailbox.apic_page.clone(),
        may_hypercall: crate::hypercall::may_call(vm),
        allowed_cr4: control::allowed_cr4(cpuid).bits(),
    }
}

impl<A: ArchVcpu> Vcpu<A> {
    /// Sets a vCPU up on this CPU, to which no other is bound.
    pub fn new(vm: Arc<Vm>, index: usize) -> Result<Box<Self>, OutOfFrames> {
        let (host, mailbox) = (vm.host, vm.vcpus[index].clone());
        let cpuid = cpuid::Table::new(&vm, mailbox.apic_id);
        let arch = A::create(setup(&vm, &mailbox, &cpuid, &vm.memory))?;
        let apic_page = mailbox.apic_page.clone();
        let shortest_period = host.ticks_per_second() / MAX_TIMER_RATE;
        mailbox.enter(State::Free);
        Ok(Box::new(Self {
            ram: PageCache::new(host, vm.memory.clone(), cpuid.address_bits()),
            host,
            class: cache::selection(vm.vmm.scenario, vm.config, mailbox.cpu),
            doorbell: mailbox.doorbell,
            diagnostics: &vm.vmm.diagnostics.cpus[mailbox.cpu],
            timer: HostTimer::default(),
            apic: LocalApic::new(apic_page, index, mailbox.apic_id, shortest_period),
            apic_mode: ApicMode::Emulated,
            apic_changed: false,
            eoi_exits: [0; 4],
            cpuid,
            msrs: msr::Stored::default(),
            wait: None,
            pending: Requests::empty(),
            awaits_window: false,
            device_model: vm.is_post_launched().then(Box::default),
            unfinished: None,
            worlds: worlds::Worlds::new::<A>(&vm, index),
            debugging: debugging::Debugging::default(),
            arch,
            vm,
            mailbox,
        }))
    }
}

impl Vcpu {
    /// The requests that [`Vcpu::serve`] can only act on while the vCPU is bound.
    pub const NEED_BINDING: Requests =
        Requests::FOLLOW_VM.union(Requests::SNAPSHOT).union(Requests::DEBUGGER);

    /// Acts on requests from the mailbox. Returns whether the vCPU still has a VM.
    pub fn serve(&mut self, requests: Requests) -> bool {
        if requests.contains(Requests::FOLLOW_VM) {
            let state = self.vm.state();
            let runs = state == vm::State::Running && !self.mailbox.offline.load(SeqCst);
            match (runs, self.mailbox.state() == State::Free) {
                (true, true) => self.start(),
                (false, false) => self.stop(),
                _ => {}
            }
            if state == vm::State::Destroyed {
                return false;
            }
        }
        if requests.contains(Requests::FLUSH_TLB) {
            self.ram.clear();
        }
        if requests.intersects(Requests::FOLLOW_VM | Requests::DEBUGGER) {
            self.follow_debugger();
        }
        if requests.contains(Requests::SNAPSHOT) {
            *self.mailbox.snapshot.lock() = Some(Box::new(self.snapshot()));
        }
        if self.mailbox.state() != State::Free {
            self.pending = self.pending.then(requests - Self::NEED_BINDING);
            self.take_posted_interrupts();
        }
        true
    }

    /// INIT waits for an I/O request to finish, because the device model still owns the slot.
    pub fn has_init_to_take(&self) -> bool {
        self.pending.intersects(Requests::INIT | Requests::STARTUP)
            && !matches!(self.wait, Some(Wait::DeviceModel | Wait::Debugger | Wait::Shutdown))
    }

    /// Lets time pass, and ends a wait that is over.
    pub fn poll(&mut self, now: u64) {
        if self.apic.timer.expiry() <= now {
            self.apic.tick(now);
            self.apic_changed = true;
        }
        let over = match self.wait {
            None | Some(Wait::Startup | Wait::Debugger | Wait::Shutdown) => false,
            Some(Wait::Signal(signals)) => self.raised_signals().intersects(signals),
            Some(Wait::DeviceModel) => self.take_answer(),
            Some(Wait::Console) => !self.vm.console.is_congested(),
        };
        if over {
            self.wait = None;
            self.mailbox.enter(State::Ready);
        }
    }

    /// Shows the scheduler whether the vCPU waits.
    fn announce_wait(&self) {
        self.mailbox.enter(if self.wait.is_some() { State::Blocked } else { State::Ready });
    }

    /// Whether the vCPU waits for an answer that nobody will announce.
    pub fn is_polling(&self) -> bool {
        self.wait == Some(Wait::DeviceModel) && self.vm.polls_for_completion()
    }

    /// When a vCPU that is not running needs its CPU's attention. A timer that cannot wake it does
    /// not count, so it cannot disturb whoever runs meanwhile.
    pub fn wake_time(&self) -> u64 {
        let Some(Wait::Signal(signals)) = self.wait else { return NEVER };
        let timer_wakes = signals.contains(Signals::INTERRUPT) && self.apic.timer_matters();
        if timer_wakes { self.apic.timer.expiry() } else { NEVER }
    }

    /// Stops running, until what it waits for has come.
    fn block(&mut self, wait: Wait) {
        self.wait = Some(wait);
        self.doorbell.ring_here();
    }

    /// Ends the VM, because this vCPU cannot go on.
    #[cold]
    pub fn crash(&mut self, reason: fmt::Arguments) {
        if self.vm.stop(Ending::Crash) {
            let (index, snapshot) = (self.mailbox.index, self.snapshot());
            self.vm.report_crash(format_args!("{reason} (vCPU {index})\n{snapshot}"));
        }
        self.block(Wait::Shutdown);
    }
}
