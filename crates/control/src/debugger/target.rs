//! The VM as GDB sees it: a thread for each vCPU, and memory through that vCPU's page tables.

use alloc::{boxed::Box, sync::Arc, vec, vec::Vec};
use core::convert::Infallible;

use bulkhead_emulator::Paging;
use bulkhead_types::GuestPhys;
use bulkhead_vmm::vcpu::{Order, Thread, VcpuState};
use bulkhead_vmm::vm::{ShutdownReason, State, Vm};
use bulkhead_vmm::{guest_tlb::GuestTlb, vcpu_shared::Requests};
use gdbstub::{
    common::{Signal, Tid},
    outputln,
    stub::MultiThreadStopReason as Reason,
    target::{
        Target, TargetError, TargetResult,
        ext::{
            base::{BaseOps, multithread::*},
            breakpoints::BreakpointsOps,
            monitor_cmd::{ConsoleOutput, MonitorCmd, MonitorCmdOps},
        },
    },
};

use super::{
    breakpoints::Points,
    registers::{GdbRegisters, X86_64},
};
use crate::{status::RunStatus, table::VmTable};

/// Why a vCPU stopped. If several stop at once, GDB hears of the last kind in this order: a
/// breakpoint will be hit again, but a watchpoint will not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Event {
    Interrupted,
    Breakpoint,
    Stepped,
    /// The debug register with this number matched.
    Matched(usize),
}

pub struct Debuggee {
    pub threads: Vec<Thread>,
    /// Whether the debugger has the VM's debug registers, its trap flag and INT3.
    pub attached: bool,
    pub points: Points,
    /// For each thread, why it stopped.
    events: Vec<Option<Event>>,
    /// For each thread, what the next `resume` orders, unless that is the default.
    next_orders: Vec<Option<Order>>,
    id: usize,
    vms: &'static VmTable,
    status: &'static RunStatus,
    vm: Option<Arc<Vm>>,
    /// The thread that GDB last looked at, whose page tables place breakpoints.
    current: usize,
    default_order: Order,
}

impl Debuggee {
    pub(super) fn new(id: usize, vms: &'static VmTable, status: &'static RunStatus) -> Self {
        let vcpus = vms.scenario.vms[id].cpus.len();
        Self {
            threads: (0..vcpus).map(|_| Thread::default()).collect(),
            attached: true,
            points: Points::default(),
            events: vec![None; vcpus],
            next_orders: vec![None; vcpus],
            id,
            vms,
            status,
            vm: None,
            current: 0,
            default_order: Order::Continue,
        }
    }

    /// Stops the VM, because of what happened to a vCPU.
    pub fn stop(&mut self, vcpu: usize, event: Event) {
        self.events[vcpu] = self.events[vcpu].max(Some(event));
        self.give_orders(|_| Order::Hold);
    }

    /// A post-launched VM comes and goes, and may have fewer vCPUs than its scenario allows.
    pub(super) fn follow_vm(&mut self, this_cpu: usize) {
        self.vm = self.vms.get(self.id);
        // A step that has entered a handler must let interrupts in again, which happens only when
        // its vCPU next leaves the run loop. A vCPU on this CPU has just left it.
        for (vcpu, thread) in self.vm.iter().flat_map(|vm| vm.vcpus.iter()).zip(&self.threads) {
            if thread.order == Order::Step && vcpu.cpu != this_cpu {
                vcpu.wake();
            }
        }
    }

    pub(super) fn interrupt(&mut self) {
        self.stop(self.current, Event::Interrupted);
    }

    /// Stops the VM for a new GDB, and says whether it has stopped yet.
    pub(super) fn attach(&mut self) -> bool {
        self.attached = true;
        self.give_orders(|_| Order::Hold);
        if self.is_held() {
            self.forget_session();
        }
        self.is_held()
    }

    pub(super) fn detach(&mut self, reason: Option<ShutdownReason>) {
        self.forget_session();
        if let (Some(vm), Some(reason)) = (&self.vm, reason) {
            vm.stop(reason);
        }
        self.attached = false;
        self.give_orders(|_| Order::Continue);
    }

    /// What to tell a GDB that waits, if the wait is over.
    pub(super) fn stop_reason(&mut self) -> Option<Reason<u64>> {
        if self.vm.as_ref().is_none_or(|vm| vm.state() == State::Off) {
            return Some(Reason::Exited(self.status.has_failed(self.id).into()));
        }
        if !self.is_held() {
            return None;
        }
        let events = self.events.iter_mut().map(Option::take);
        let (event, index) = events.zip(0..).max()?;
        self.current = index;
        let tid = Tid::MIN.saturating_add(index);
        let signalled = |signal| Reason::SignalWithThread { tid, signal };
        Some(match event? {
            Event::Interrupted => signalled(Signal::SIGINT),
            Event::Stepped => signalled(Signal::SIGTRAP),
            Event::Breakpoint => Reason::SwBreak(tid),
            Event::Matched(number) => self.points.reason(number, tid),
        })
    }

    fn forget_session(&mut self) {
        self.clear_points();
        self.events.fill(None);
    }

    fn vcpu_count(&self) -> usize {
        self.vm.as_ref().map_or(0, |vm| vm.vcpus.len())
    }

    fn is_held(&self) -> bool {
        let mut threads = self.threads.iter().take(self.vcpu_count());
        self.vm.is_some() && threads.all(|thread| thread.held.is_some())
    }

    fn give_orders(&mut self, choose: impl Fn(usize) -> Order) {
        for (index, thread) in self.threads.iter_mut().enumerate() {
            let order = choose(index);
            if core::mem::replace(&mut thread.order, order) != order {
                thread.held = None;
                if let Some(vcpu) = self.vm.as_ref().and_then(|vm| vm.vcpus.get(index)) {
                    vcpu.request(Requests::DEBUGGER);
                }
            }
        }
    }

    fn select(&mut self, tid: Tid) -> TargetResult<&mut Thread, Self> {
        let thread = self.threads.get_mut(tid.get() - 1);
        let thread = thread.filter(|thread| thread.held.is_some());
        self.current = thread.as_ref().map_or(self.current, |_| tid.get() - 1);
        thread.ok_or(TargetError::NonFatal)
    }

    /// The VM's RAM. Devices are out of reach, since reading one may change it.
    pub(super) fn ram(&self) -> Option<GuestTlb> {
        self.vm.as_ref().map(|vm| vm.ram())
    }

    pub(super) fn paging(&self) -> Option<Paging> {
        self.threads[self.current].held.as_ref()?.paging()
    }

    fn write(&self, start: u64, bytes: &[u8]) -> Option<()> {
        let (ram, paging) = (self.ram()?, self.paging()?);
        let place = |offset: usize| {
            let address = GuestPhys::new(paging.lookup(&ram, start.wrapping_add(offset as u64))?);
            ram.is_writable(address, 1).then_some(address)
        };
        let places: Vec<_> = (0..bytes.len()).map(place).collect::<Option<_>>()?;
        (places.into_iter().zip(bytes)).try_for_each(|(address, &byte)| ram.write(address, &[byte]))
    }

    fn plan(&mut self, tid: Tid, order: Order) -> Result<(), Infallible> {
        if let Some(next) = self.next_orders.get_mut(tid.get() - 1) {
            next.get_or_insert(order);
        }
        Ok(())
    }
}

/// A held thread's registers, with what GDB has changed.
fn latest_state(thread: &Thread) -> Option<&VcpuState> {
    thread.edits.as_deref().or(thread.held.as_ref()?.state())
}

impl Target for Debuggee {
    type Arch = X86_64;
    type Error = Infallible;

    fn base_ops(&mut self) -> BaseOps<'_, X86_64, Infallible> {
        BaseOps::MultiThread(self)
    }

    fn support_breakpoints(&mut self) -> Option<BreakpointsOps<'_, Self>> {
        Some(self)
    }

    fn support_monitor_cmd(&mut self) -> Option<MonitorCmdOps<'_, Self>> {
        Some(self)
    }

    /// A serial line cannot tell that a new GDB, which expects acknowledgements, has come.
    fn use_no_ack_mode(&self) -> bool {
        false
    }
}

impl MultiThreadBase for Debuggee {
    fn read_registers(&mut self, registers: &mut GdbRegisters, tid: Tid) -> TargetResult<(), Self> {
        *registers =
            GdbRegisters::of(latest_state(self.select(tid)?).ok_or(TargetError::NonFatal)?);
        Ok(())
    }

    /// A selector means nothing without its descriptor, so those cannot be changed.
    fn write_registers(&mut self, registers: &GdbRegisters, tid: Tid) -> TargetResult<(), Self> {
        let thread = self.select(tid)?;
        let mut state = latest_state(thread).ok_or(TargetError::NonFatal)?.clone();
        if GdbRegisters::of(&state).selectors() != registers.selectors() {
            return Err(TargetError::NonFatal);
        }
        registers.load(&mut state);
        thread.edits = Some(Box::new(state));
        Ok(())
    }

    fn read_addrs(&mut self, start: u64, bytes: &mut [u8], tid: Tid) -> TargetResult<usize, Self> {
        self.select(tid)?;
        let (ram, paging) = self.ram().zip(self.paging()).ok_or(TargetError::NonFatal)?;
        match paging.read(&ram, start, bytes) {
            0 => Err(TargetError::NonFatal),
            count => Ok(count),
        }
    }

    fn write_addrs(&mut self, start: u64, bytes: &[u8], tid: Tid) -> TargetResult<(), Self> {
        self.select(tid)?;
        self.write(start, bytes).ok_or(TargetError::NonFatal)
    }

    fn list_active_threads(&mut self, list: &mut dyn FnMut(Tid)) -> Result<(), Infallible> {
        (0..self.vcpu_count()).for_each(|index| list(Tid::MIN.saturating_add(index)));
        Ok(())
    }

    fn support_resume(&mut self) -> Option<MultiThreadResumeOps<'_, Self>> {
        Some(self)
    }
}

impl MultiThreadResume for Debuggee {
    fn clear_resume_actions(&mut self) -> Result<(), Infallible> {
        self.next_orders.fill(None);
        self.default_order = Order::Continue;
        Ok(())
    }

    fn set_resume_action_continue(
        &mut self,
        tid: Tid,
        _: Option<Signal>,
    ) -> Result<(), Infallible> {
        self.plan(tid, Order::Continue)
    }

    fn resume(&mut self) -> Result<(), Infallible> {
        // An interrupt that came while the VM was stopped is reported instead.
        if self.events.iter().all(Option::is_none) {
            let (next, default) = (self.next_orders.clone(), self.default_order);
            self.give_orders(|index| next[index].unwrap_or(default));
        }
        Ok(())
    }

    fn support_single_step(&mut self) -> Option<MultiThreadSingleStepOps<'_, Self>> {
        Some(self)
    }

    fn support_scheduler_locking(&mut self) -> Option<MultiThreadSchedulerLockingOps<'_, Self>> {
        Some(self)
    }
}

impl MultiThreadSingleStep for Debuggee {
    fn set_resume_action_step(&mut self, tid: Tid, _: Option<Signal>) -> Result<(), Infallible> {
        self.plan(tid, Order::Step)
    }
}

impl MultiThreadSchedulerLocking for Debuggee {
    fn set_resume_action_scheduler_lock(&mut self) -> Result<(), Infallible> {
        self.default_order = Order::Hold;
        Ok(())
    }
}

impl MonitorCmd for Debuggee {
    fn handle_monitor_cmd(
        &mut self,
        command: &[u8],
        mut out: ConsoleOutput,
    ) -> Result<(), Infallible> {
        match (command, &self.threads[self.current].held) {
            (b"registers", Some(dump)) => {
                dump.clone().lines().for_each(|line| outputln!(out, "{line}"))
            }
            _ => outputln!(out, "monitor registers: shows the control registers too"),
        }
        Ok(())
    }
}
