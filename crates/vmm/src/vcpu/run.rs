//! The run loop: enter the guest, handle its VM exit, enter it again.
//!
//! Whatever needs more than a handler does (an interrupt to inject, a wait, another vCPU's turn)
//! kicks the CPU, which ends the loop. The loop itself takes no lock and allocates nothing. Some
//! devices do both: `docs/interference.md` lists the locks that VMs share.

use bulkhead_emulator::{self as emulator, GateEvent, Stop, Suspended};
use bulkhead_hal::{ArchVcpu, BoundVcpu, Event, Exit, Permissions, PhysicalCpu};
use bulkhead_types::cpu_state::{CpuState, Exception, Register, TaskSwitchCause, gpr::*};
use bulkhead_types::{GuestPhys, Space, Width, msr::IA32_TSC_DEADLINE, msr::X2APIC};
use x86_64::registers::debug::Dr6Flags;

use super::control_registers::ControlRegisters;
use super::hooks::{Caller, ExitObserver, ExitRecord, Reply, VcpuHooks};
use super::io::{EmulatedCpu, width_of};
use super::{Vcpu, exceptions, wait::Wait};
use crate::vcpu_shared::{Requests, State};
use crate::{GpFault, percpu::HostTimer, vm::Access};

/// How an instruction ended, if not by completing.
type Outcome = Result<(), Stop>;

impl Vcpu {
    /// Runs the guest until this CPU is kicked.
    #[inline(always)]
    pub fn run<A: ArchVcpu>(
        &mut self,
        pcpu: &mut PhysicalCpu<A>,
        hooks: &impl VcpuHooks,
        timer: &mut HostTimer,
    ) {
        self.shared.enter(State::Running);
        *self.lapic.host_timer() = *timer;
        self.run_loop(pcpu.bind(&self.handle), hooks);
        if self.secure_world.is_some() {
            self.take_secure_step(pcpu);
        }
        *timer = *self.lapic.host_timer();
        self.announce_wait();
    }

    #[inline(never)]
    fn run_loop(&mut self, cpu: &mut impl BoundVcpu, hooks: &impl VcpuHooks) {
        if let Some((exit, instruction)) =
            self.ioreq.as_mut().and_then(|ioreq| ioreq.take_suspended())
        {
            self.resume(cpu, hooks, exit, instruction);
        }
        if self.wait.is_none() {
            self.prepare_entry(cpu);
        }
        if let Some(observer) = hooks.exit_observer() {
            self.run_observed(cpu, hooks, observer);
        }
        while !self.kick.is_pending() {
            let exit = cpu.run();
            self.shared.exits.count(exit);
            self.handle(cpu, hooks, exit);
        }
    }

    /// The loop while exits are traced or profiled. Otherwise neither costs anything.
    #[inline(never)]
    fn run_observed(
        &mut self,
        cpu: &mut impl BoundVcpu,
        hooks: &impl VcpuHooks,
        observer: &dyn ExitObserver,
    ) {
        let (vm, vcpu) = (&*self.vm.clone(), &*self.shared.clone());
        while !self.kick.is_pending() {
            observer.before_entry(vm);
            let entry_tsc = vm.env.host.now();
            let exit = cpu.run();
            let exit_tsc = vm.env.host.now();
            vcpu.exits.count(exit);
            let record =
                ExitRecord { vm, vcpu, exit, detail: detail_of(exit, cpu), entry_tsc, exit_tsc };
            observer.after_exit(&record, cpu);
            self.handle_out_of_line(cpu, hooks, exit);
            observer.after_handling(&record);
        }
    }

    /// Brings the hardware up to date with all that has happened since the guest last ran.
    fn prepare_entry(&mut self, cpu: &mut dyn BoundVcpu) {
        if self.events.take(Requests::FLUSH_TLB) {
            cpu.flush_tlb();
        }
        let mut defer_interrupts = false;
        if self.debugging.is_stepping() {
            defer_interrupts = self.debugging.defers_interrupts(cpu);
            self.lapic.mark_stale();
        }
        self.events.inject(cpu, &mut self.lapic, defer_interrupts);
        self.lapic.publish(cpu, defer_interrupts);
        self.lapic.arm_timer();
    }

    /// Goes on with the instruction that has waited for the device model.
    #[inline(never)]
    fn resume(
        &mut self,
        cpu: &mut impl BoundVcpu,
        hooks: &impl VcpuHooks,
        exit: Exit,
        instruction: Option<Suspended>,
    ) {
        let Some(instruction) = instruction else {
            return self.handle_out_of_line(cpu, hooks, exit);
        };
        if let Err(stop) = self.emulate(cpu, |machine| instruction.resume(machine)) {
            self.handle_stop(cpu, exit, stop);
        }
    }

    /// Keeps a second copy of the handlers out of the loop's own code.
    #[inline(never)]
    fn handle_out_of_line(&mut self, cpu: &mut impl BoundVcpu, hooks: &impl VcpuHooks, exit: Exit) {
        self.handle(cpu, hooks, exit);
    }

    #[inline(always)]
    fn handle(&mut self, cpu: &mut impl BoundVcpu, hooks: &impl VcpuHooks, exit: Exit) {
        let outcome = match exit {
            Exit::Cpuid => self.cpuid(cpu),
            Exit::PortRead { port, size } => self.port_in(cpu, port, size),
            Exit::PortWrite { port, size } => self.port_out(cpu, port, size),
            Exit::MsrRead => self.rdmsr(cpu),
            Exit::MsrWrite => self.wrmsr(cpu),
            Exit::NestedFault { address, access, during_event } => {
                self.nested_fault(cpu, address, access, during_event)
            }
            Exit::Hypercall => match self.length(cpu) {
                Ok(length) => self.hypercall(cpu, hooks, length),
                Err(stop) => Err(stop),
            },
            Exit::HostInterrupt | Exit::HostNmi => return self.yield_to_host(cpu),
            Exit::InterruptWindow => return self.kick.set_here(),
            _ => return self.handle_rare(cpu, hooks, exit),
        };
        if let Err(stop) = outcome {
            self.handle_stop(cpu, exit, stop);
        }
    }

    #[inline(never)]
    fn handle_rare(&mut self, cpu: &mut impl BoundVcpu, hooks: &impl VcpuHooks, exit: Exit) {
        if let Err(stop) = self.rare_outcome(cpu, hooks, exit) {
            self.handle_stop(cpu, exit, stop);
        }
    }

    fn rare_outcome(
        &mut self,
        cpu: &mut impl BoundVcpu,
        hooks: &impl VcpuHooks,
        exit: Exit,
    ) -> Outcome {
        match exit {
            Exit::Halt => {
                let length = self.length(cpu)?;
                retire(cpu, length)?;
                self.block(Wait::Event(cpu.accepts()));
            }
            Exit::Xsetbv => {
                let length = self.length(cpu)?;
                ControlRegisters { cpu, cpuid: &self.cpuid, ram: &self.ram }.xsetbv()?;
                retire(cpu, length)?;
            }
            Exit::BusLock => self.throttle_bus_lock(),
            Exit::CacheFlush => {
                let length = self.length(cpu)?;
                self.flush_caches();
                retire(cpu, length)?;
            }
            Exit::Emulate => self.emulate(cpu, |machine| emulator::emulate(machine))?,
            Exit::Undefined => {
                let length = emulator::hypercall_length(&mut EmulatedCpu { vcpu: self, cpu });
                self.hypercall(
                    cpu,
                    hooks,
                    length.ok_or(Stop::Exception(Exception::UNDEFINED_OPCODE))?,
                )?;
            }
            Exit::Exception(exception) => {
                self.explain_bus_lock_fault(cpu, exception);
                return Err(Stop::Exception(exception));
            }
            Exit::TaskSwitch { selector, cause } => self.switch_task(cpu, selector, cause)?,
            Exit::ApicEoi(vector) => self.lapic.finish_eoi(vector),
            Exit::ApicWrite(offset) => self.lapic.finish_write(offset),
            Exit::Spurious => {}
            Exit::DebugTrap(causes) => self.debugging.trap(cpu, causes),
            Exit::Breakpoint => {
                if !self.debugging.stops_at_breakpoint(cpu)
                    && let Some((vector, length)) =
                        emulator::software_interrupt(&mut EmulatedCpu { vcpu: self, cpu })
                {
                    cpu.inject(Event::Software { vector, length });
                }
            }
            Exit::MachineCheck => self.crash_by_machine_check(),
            Exit::TripleFault => self.crash(cpu, format_args!("triple fault")),
            Exit::Failed { what, code } => self.crash(cpu, format_args!("{what} ({code:#x})")),
            _ => self.crash(cpu, format_args!("unexpected exit {exit:x?}")),
        }
        Ok(())
    }

    /// The length of the instruction that exited.
    #[inline(always)]
    fn length(&mut self, cpu: &mut impl BoundVcpu) -> Result<u8, Stop> {
        match cpu.instruction_length() {
            Some(length) => Ok(length),
            None => emulator::instruction_length(&mut EmulatedCpu { vcpu: self, cpu }),
        }
    }

    #[inline(always)]
    fn cpuid(&mut self, cpu: &mut impl BoundVcpu) -> Outcome {
        let length = self.length(cpu)?;
        let leaf = cpu.gpr(RAX) as u32;
        match self.cpuid.constant(leaf) {
            Some(values) => answer_cpuid(cpu, values),
            None => self.answer_computed_cpuid(cpu, leaf),
        }
        retire(cpu, length)
    }

    #[inline(never)]
    fn answer_computed_cpuid(&self, cpu: &mut impl BoundVcpu, leaf: u32) {
        let values = self.cpuid.computed(leaf, cpu, self.lapic.is_disabled());
        answer_cpuid(cpu, values);
    }

    #[inline(always)]
    fn port_in(&mut self, cpu: &mut impl BoundVcpu, port: u16, size: u8) -> Outcome {
        let (length, width) = (self.length(cpu)?, width_of(size));
        let value = self.access(Access::read(Space::Port, port.into(), width))?;
        // Only a 32-bit result clears the rest of RAX.
        let kept = if width == Width::Dword { 0 } else { cpu.gpr(RAX) & !width.mask() };
        cpu.set_gpr(RAX, kept | value);
        self.end_accesses();
        retire(cpu, length)
    }

    #[inline(always)]
    fn port_out(&mut self, cpu: &mut impl BoundVcpu, port: u16, size: u8) -> Outcome {
        let (length, value) = (self.length(cpu)?, cpu.gpr(RAX));
        self.access(Access::write(Space::Port, port.into(), width_of(size), value))?;
        self.end_accesses();
        retire(cpu, length)
    }

    #[inline(always)]
    fn rdmsr(&mut self, cpu: &mut impl BoundVcpu) -> Outcome {
        let (length, msr) = (self.length(cpu)?, cpu.gpr(RCX) as u32);
        let value = self.read_msr(cpu, msr)?;
        cpu.set_gpr(RAX, value & u64::from(u32::MAX));
        cpu.set_gpr(RDX, value >> 32);
        retire(cpu, length)
    }

    #[inline(always)]
    fn wrmsr(&mut self, cpu: &mut impl BoundVcpu) -> Outcome {
        let (length, msr) = (self.length(cpu)?, cpu.gpr(RCX) as u32);
        let value = cpu.gpr(RDX) << 32 | cpu.gpr(RAX) & u64::from(u32::MAX);
        // Guests write these for every timer and every interrupt, so they are spared the table.
        if msr == IA32_TSC_DEADLINE && self.lapic.has_tsc_deadline() {
            self.lapic.write_tsc_deadline(value);
        } else if X2APIC.contains(&msr) {
            self.lapic.write_x2apic(msr, value)?;
        } else {
            self.write_msr(cpu, msr, value)?;
        }
        retire(cpu, length)
    }

    #[inline(never)]
    fn read_msr(&mut self, cpu: &mut dyn BoundVcpu, msr: u32) -> Result<u64, GpFault> {
        self.msrs(cpu).read(msr)
    }

    #[inline(never)]
    fn write_msr(&mut self, cpu: &mut dyn BoundVcpu, msr: u32, value: u64) -> Result<(), GpFault> {
        self.msrs(cpu).write(msr, value)
    }

    /// Inlined, its values would crowd the registers of every other exit.
    #[inline(never)]
    fn hypercall(
        &mut self,
        cpu: &mut impl BoundVcpu,
        hooks: &impl VcpuHooks,
        length: u8,
    ) -> Outcome {
        let (id, parameters) = (cpu.gpr(R8), [cpu.gpr(RDI), cpu.gpr(RSI)]);
        let reply = hooks.hypercall(Caller(self), cpu.privilege(), id, parameters);
        self.apply_reply(cpu, reply, length)
    }

    /// The job that a hypercall started is over.
    pub(super) fn finish_hypercall(&mut self, cpu: &mut impl BoundVcpu, reply: Reply) {
        if let Err(stop) = self.apply_reply(cpu, reply, self.hypercall_length) {
            self.handle_stop(cpu, Exit::Hypercall, stop);
        }
    }

    #[inline(always)]
    fn apply_reply(&mut self, cpu: &mut impl BoundVcpu, reply: Reply, length: u8) -> Outcome {
        match reply {
            Reply::Done(result) => cpu.set_gpr(RAX, result),
            Reply::Later => {
                self.hypercall_length = length;
                return Ok(());
            }
            Reply::Fault(exception) => return Err(Stop::Exception(exception)),
            Reply::Again => {
                // The call may be waiting for work of this CPU's own loop, such as a VM's next step.
                self.kick.set_here();
                core::hint::spin_loop();
                return Ok(());
            }
        }
        retire(cpu, length)
    }

    #[inline(always)]
    fn nested_fault(
        &mut self,
        cpu: &mut impl BoundVcpu,
        address: GuestPhys,
        access: Permissions,
        during_event: bool,
    ) -> Outcome {
        if during_event || access.contains(Permissions::EXECUTE) {
            self.fault_without_instruction(cpu, address, access);
            return Ok(());
        }
        self.mmio(cpu, address, access.contains(Permissions::WRITE))
    }

    #[inline(never)]
    fn mmio(&mut self, cpu: &mut impl BoundVcpu, address: GuestPhys, write: bool) -> Outcome {
        self.emulate(cpu, |machine| emulator::emulate_mmio(machine, address.as_u64(), write))
    }

    #[inline(always)]
    fn emulate<A: BoundVcpu>(
        &mut self,
        cpu: &mut A,
        instruction: impl FnOnce(&mut EmulatedCpu<A>) -> Outcome,
    ) -> Outcome {
        instruction(&mut EmulatedCpu { vcpu: self, cpu })?;
        cpu.end_shadow();
        self.end_accesses();
        Ok(())
    }

    fn switch_task(
        &mut self,
        cpu: &mut impl BoundVcpu,
        selector: u16,
        cause: TaskSwitchCause,
    ) -> Outcome {
        let event = cpu.take_event();
        let gate = match event.filter(|_| cause == TaskSwitchCause::Gate) {
            None => GateEvent::None,
            Some(Event::Interrupt(_) | Event::Nmi) => GateEvent::External,
            Some(Event::Exception(exception)) => GateEvent::Exception(exception),
            Some(Event::Software { length, .. }) => GateEvent::Software { length },
        };
        if event == Some(Event::Nmi) || cause == TaskSwitchCause::Iret {
            cpu.block_nmis(cause != TaskSwitchCause::Iret);
        }
        self.kick.set_here();
        let outcome =
            self.emulate(cpu, |machine| emulator::switch_task(machine, selector, cause, gate));
        if let (Err(_), Some(event)) = (&outcome, event) {
            // Its delivery is not over: it is tried again, or meets the new exception.
            cpu.inject(event);
        }
        outcome
    }

    #[inline(never)]
    fn yield_to_host(&self, cpu: &mut impl BoundVcpu) {
        cpu.finish_host_exit(&self.ram);
        self.kick.set_here();
    }

    /// Deals with an instruction that did not complete.
    #[cold]
    fn handle_stop(&mut self, cpu: &mut dyn BoundVcpu, exit: Exit, stop: Stop) {
        match stop {
            Stop::Pending => {
                if let Some(ioreq) = &mut self.ioreq {
                    ioreq.suspend_exit(exit);
                }
            }
            Stop::Exception(exception) => {
                self.end_accesses();
                if exception.vector == Exception::DEBUG && self.debugging.is_attached() {
                    self.debugging.trap(cpu, exception.payload & Dr6Flags::STEP.bits());
                } else if exceptions::raise(cpu, exception).is_err() {
                    self.crash(cpu, format_args!("triple fault"));
                }
            }
            Stop::Unsupported(what) => {
                // RAM that was caught while its large page was split needs no emulation: the CPU
                // can run the instruction again.
                if let Exit::NestedFault { address, access, .. } = exit
                    && self.ram.lookup(address).is_some_and(|ram| ram.permissions.contains(access))
                {
                    return self.end_accesses();
                }
                self.fault_or_crash(cpu, format_args!("{what}"));
            }
        }
    }

    /// Code, interrupt tables and their stacks must be in RAM: there is no instruction to emulate.
    #[cold]
    fn fault_without_instruction(
        &mut self,
        cpu: &mut dyn BoundVcpu,
        address: GuestPhys,
        access: Permissions,
    ) {
        // It may have been mapped since, or have been caught while its large page was split.
        if self.ram.lookup(address).is_some_and(|mapping| mapping.permissions.contains(access)) {
            return;
        }
        let doing = if access.contains(Permissions::EXECUTE) {
            "executing code"
        } else {
            "delivering an event"
        };
        self.fault_or_crash(
            cpu,
            format_args!("{doing} at {:#x}, where the VM has no such memory", address.as_u64()),
        );
    }
}

/// Steps over an instruction that has completed.
#[inline(always)]
fn retire(cpu: &mut impl BoundVcpu, length: u8) -> Outcome {
    cpu.end_shadow();
    emulator::retire(cpu, length).map_err(Stop::Exception)
}

#[inline(always)]
fn answer_cpuid(cpu: &mut impl CpuState, values: [u32; 4]) {
    for (register, value) in [RAX, RBX, RCX, RDX].into_iter().zip(values) {
        cpu.set_gpr(register, value.into());
    }
}

fn detail_of(exit: Exit, cpu: &impl CpuState) -> u64 {
    match exit {
        Exit::Cpuid => (cpu.gpr(RAX) as u32).into(),
        Exit::PortRead { port, .. } | Exit::PortWrite { port, .. } => port.into(),
        Exit::MsrRead | Exit::MsrWrite => (cpu.gpr(RCX) as u32).into(),
        Exit::NestedFault { address, .. } => address.as_u64(),
        Exit::Hypercall => cpu.gpr(R8),
        _ => cpu.get(Register::Rip),
    }
}
