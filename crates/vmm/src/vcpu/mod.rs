//! A virtual CPU, which belongs to one physical CPU for life.
//!
//! A [`Vcpu`] is made of parts that own their state, and only passes work between them. Its
//! registers are in the back end: a method that needs them takes the bound vCPU as `cpu`. The
//! common VM exits are compiled for each back end, and all rarer work once, for `dyn BoundVcpu`.

mod build;
mod control_registers;
mod cpuid;
mod debugging;
mod dump;
mod events;
mod exceptions;
mod hooks;
mod io;
mod ioreq;
mod job;
mod lapic;
mod msr;
mod pvclock;
mod reset;
mod run;
mod secure_world;
mod stalls;
mod state;
mod wait;
mod world_switch;

use alloc::{boxed::Box, format, sync::Arc};
use core::fmt;

pub(crate) use build::VcpuBuilder;
use bulkhead_hal::{ArchVcpu, BoundVcpu, NEVER, PendingEvents, PhysicalCpu, VcpuHandle};
use bulkhead_types::task::{Task, yield_now};
use cpuid::CpuidTable;
use debugging::Debugging;
pub use debugging::{Debugger, Order, Thread};
pub use dump::{HexBytes, RegisterDump};
use events::Events;
pub use hooks::{Caller, ExitObserver, ExitRecord, Reply, VcpuHooks};
use ioreq::Ioreq;
use job::JobEnd;
use lapic::Lapic;
use msr::{Msrs, StoredMsrs};
use secure_world::SecureWorld;
pub use state::VcpuState;
use wait::Wait;

use crate::guest_tlb::GuestTlb;
use crate::percpu::{Kick, Slice};
use crate::vcpu_shared::{Requests, State, VcpuShared};
use crate::vm::{self, ShutdownReason, Vm};

/// What has come of [`Vcpu::serve`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Served {
    /// That took next to no time.
    Quickly,
    /// That has used up the slice.
    Slowly,
    VmIsDestroyed,
}

pub(crate) struct Vcpu {
    vm: Arc<Vm>,
    shared: Arc<VcpuShared>,
    kick: &'static Kick,
    /// The back end's vCPU of the world that is running.
    handle: VcpuHandle,
    wait: Option<Wait>,
    /// Long work that must be done before its guest goes on.
    job: Option<Task<JobEnd>>,
    /// Of the instruction that waits for that job, if it is a hypercall.
    hypercall_length: u8,
    /// When an emulated REP instruction must next return to the guest, once it has begun.
    repeat_until: Option<u64>,
    ram: GuestTlb,
    cpuid: CpuidTable,
    stored_msrs: StoredMsrs,
    lapic: Lapic,
    events: Events,
    /// Only in a post-launched VM.
    ioreq: Option<Box<Ioreq>>,
    /// Only in the first vCPU of a VM that has one.
    secure_world: Option<Box<SecureWorld>>,
    debugging: Debugging,
}

impl Vcpu {
    pub fn destroy<A: ArchVcpu>(self: Box<Self>, pcpu: &mut PhysicalCpu<A>) {
        pcpu.destroy(self.handle);
        if let Some(world) = self.secure_world {
            pcpu.destroy(world.into_parked());
        }
    }

    #[inline]
    pub fn shared(&self) -> &Arc<VcpuShared> {
        &self.shared
    }

    /// Whether it has work that does not need its guest to run, and that someone may be waiting for.
    #[inline]
    pub fn has_chore(&self) -> bool {
        self.job.is_some() || self.shared.pending_requests().intersects(Requests::AWAITED)
    }

    #[inline]
    pub fn wants_cpu(&self) -> bool {
        self.shared.state() == State::Ready
            || !self.shared.pending_requests().is_empty()
            || self.job.is_some()
            || self.has_init_or_sipi()
    }

    /// Goes on with its job, or else acts on what other CPUs have asked for. It is bound only if its
    /// registers are needed.
    #[inline(always)]
    pub fn serve<A: ArchVcpu>(&mut self, pcpu: &mut PhysicalCpu<A>, slice: &Slice) -> Served {
        const NEED_REGISTERS: Requests = Requests::FOLLOW_VM.union(Requests::DEBUGGER);
        if self.job.is_some() {
            self.go_on_with_job(pcpu, slice);
            return Served::Slowly;
        }
        let (requests, mut served) = (self.shared.take_requests(), Served::Quickly);
        if requests.intersects(NEED_REGISTERS) {
            core::hint::cold_path();
            if requests.contains(Requests::FOLLOW_VM)
                && self.follow_vm(pcpu) == vm::State::Destroyed
            {
                return Served::VmIsDestroyed;
            }
            if self.debugging.has_debugger() {
                self.follow_debugger(pcpu.bind(&self.handle));
            }
            served = Served::Slowly;
        }
        if !requests.is_empty() {
            self.note(requests - NEED_REGISTERS - Requests::WAKE);
            self.end_wait_if_over();
        }
        if served == Served::Quickly && self.has_init_or_sipi() {
            self.take_init_and_sipi(pcpu.bind(&self.handle));
            served = Served::Slowly;
        }
        served
    }

    /// Starts or stops with the VM, and gives the state that the VM was in.
    #[inline(never)]
    fn follow_vm<A: ArchVcpu>(&mut self, pcpu: &mut PhysicalCpu<A>) -> vm::State {
        let state = self.vm.state();
        let should_run = state == vm::State::Running && !self.shared.is_offline();
        let is_started = self.shared.state() != State::Free;
        if should_run && !is_started {
            self.start(pcpu.bind(&self.handle));
        } else if is_started && !should_run {
            if self.is_in_secure_world() {
                self.switch_worlds(pcpu);
            }
            self.stop(pcpu.bind(&self.handle));
        }
        state
    }

    fn follow_debugger(&mut self, cpu: &mut dyn BoundVcpu) {
        if self.shared.state() == State::Free {
            return self.debugging.forget_registers();
        }
        self.debugging.follow_order(cpu, &self.ram, &mut self.wait);
        self.lapic.mark_stale();
        self.announce_wait();
    }

    fn note(&mut self, requests: Requests) {
        if requests.contains(Requests::FLUSH_TLB) {
            self.ram.clear();
        }
        if self.shared.state() == State::Free {
            return;
        }
        if requests.contains(Requests::INIT) {
            // INIT is taken first, so a SIPI from before it must not remain.
            self.events.take(Requests::SIPI);
        }
        self.events.add(requests - Requests::INTERRUPT);
        if requests.contains(Requests::INTERRUPT) {
            self.lapic.accept_sent_vectors();
        }
    }

    /// Lets time pass, and ends a wait that is over.
    #[inline]
    pub fn poll(&mut self, now: u64) {
        self.lapic.tick(now);
        self.end_wait_if_over();
    }

    #[inline]
    fn end_wait_if_over(&mut self) {
        let is_over = match self.wait {
            None | Some(Wait::Sipi | Wait::Debugger | Wait::Shutdown) => false,
            Some(Wait::Event(events)) => self.events.raised(&self.lapic).intersects(events),
            Some(Wait::Ioreq) => self.ioreq.as_mut().is_some_and(|ioreq| ioreq.take_completion()),
            Some(Wait::Console) => !self.vm.devices.console.is_congested(),
        };
        if is_over {
            self.wait = None;
            self.shared.enter(State::Ready);
        }
    }

    /// Shows the scheduler whether the vCPU waits.
    #[inline]
    fn announce_wait(&self) {
        self.shared.enter(if self.wait.is_some() { State::Blocked } else { State::Ready });
    }

    /// Whether the vCPU waits for a completion that nobody will announce.
    #[inline]
    pub fn is_polling(&self) -> bool {
        self.wait == Some(Wait::Ioreq) && self.vm.config.polls_for_completion()
    }

    /// When a vCPU that is not running needs its CPU's attention. A timer that cannot wake it does
    /// not count, so it cannot disturb whoever runs meanwhile.
    #[inline]
    pub fn wake_time(&self) -> u64 {
        match self.wait {
            Some(Wait::Event(events)) if events.contains(PendingEvents::INTERRUPT) => {
                self.lapic.next_timer_interrupt()
            }
            _ => NEVER,
        }
    }

    /// Stops running, until what it waits for has come.
    fn block(&mut self, wait: Wait) {
        self.wait = Some(wait);
        self.kick.set_here();
    }

    #[inline(always)]
    fn msrs<'a>(&'a mut self, cpu: &'a mut dyn BoundVcpu) -> Msrs<'a> {
        let Self { stored_msrs, lapic, cpuid, ram, vm, .. } = self;
        Msrs { cpu, stored: stored_msrs, lapic, cpuid, ram, vm }
    }

    pub fn dump_registers<A: ArchVcpu>(&self, pcpu: &mut PhysicalCpu<A>) -> RegisterDump {
        self.dump(pcpu.bind(&self.handle))
    }

    fn dump(&self, cpu: &dyn BoundVcpu) -> RegisterDump {
        if self.is_in_secure_world() {
            RegisterDump::OF_SECURE_WORLD
        } else {
            RegisterDump::of(cpu, &self.ram)
        }
    }

    /// Ends the VM, because this vCPU cannot go on.
    #[cold]
    fn crash(&mut self, cpu: &dyn BoundVcpu, reason: fmt::Arguments) {
        if self.vm.stop(ShutdownReason::Crash) {
            let (vm, dump) = (self.vm.clone(), self.dump(cpu));
            let mut report = format!("{reason} (vCPU {})", self.shared.index);
            self.start_job(async move {
                for line in dump.lines() {
                    report += "\n";
                    report += &line;
                    yield_now().await;
                }
                vm.report_crash(format_args!("{report}"));
                JobEnd::Nothing
            });
        }
        self.block(Wait::Shutdown);
    }

    /// Shows no registers or code. Reading the guest's memory could meet the error again, and in the
    /// hypervisor that is fatal.
    fn crash_by_machine_check(&mut self) {
        if self.vm.stop(ShutdownReason::Crash) {
            self.vm.report_crash(format_args!("machine check (vCPU {})", self.shared.index));
        }
        self.block(Wait::Shutdown);
    }
}
