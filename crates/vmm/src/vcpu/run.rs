//! The way of an exit: run the guest, handle the exit, run it again.
//!
//! The loop takes no shared lock and allocates nothing. Whatever needs more than a handler does
//! (an interrupt to deliver, a wait, another vCPU's turn) rings the CPU's doorbell and ends it.

use bulkhead_devices::{Space, Width};
use bulkhead_emulator::{
    self as emulator, GateEvent, Stop,
    state::{Exception, TaskSwitchCause, gpr::*},
};

use x86_64::registers::debug::Dr6Flags;

use super::{Access, Refused, State, Vcpu, Wait, io::width_of};
use crate::{
    address::GuestPhys,
    arch::{ArchVcpu, Capabilities, Event, Exit, Rights},
    cpu::HostTimer,
    hypercall,
};

/// How an instruction ended, if not by completing.
type Outcome = Result<(), Stop>;

impl From<Refused> for Stop {
    fn from(_: Refused) -> Self {
        Self::Exception(Exception::GENERAL_PROTECTION)
    }
}

impl<A: ArchVcpu> Vcpu<A> {
    /// Runs the guest, on the CPU that the vCPU is bound to, until the doorbell rings.
    #[inline(never)]
    pub fn run(&mut self, timer: &mut HostTimer) {
        self.mailbox.enter(State::Running);
        self.timer = *timer;
        if let Some(exit) = self.unfinished.take() {
            self.resume(exit);
        }
        if self.wait.is_none() {
            self.plain().prepare_entry();
        }
        if self.diagnostics.is_watched() {
            self.run_watched();
        }
        while !self.doorbell.has_rung() {
            let exit = self.arch.run();
            self.mailbox.exits.count(exit);
            self.handle(exit);
        }
        *timer = self.timer;
        self.mailbox.enter(if self.wait.is_some() { State::Blocked } else { State::Ready });
    }

    /// This vCPU with its back end hidden.
    #[inline(always)]
    pub fn plain(&mut self) -> &mut Vcpu {
        self
    }

    /// Goes on with the instruction that has waited for the device model.
    #[inline(never)]
    fn resume(&mut self, exit: Exit) {
        let suspended = self.device_model.as_mut().and_then(|journal| journal.suspended.take());
        let Some(instruction) = suspended else {
            return self.handle_slowly(exit);
        };
        if let Err(stop) = self.emulate(|vcpu| instruction.resume(vcpu)) {
            self.plain().interrupted(exit, stop);
        }
    }

    /// Keeps a second copy of the handlers out of the loop's own code.
    #[inline(never)]
    pub(super) fn handle_slowly(&mut self, exit: Exit) {
        self.handle(exit);
    }

    #[inline(always)]
    fn handle(&mut self, exit: Exit) {
        let outcome = match exit {
            Exit::Cpuid => self.cpuid(),
            Exit::PortRead { port, size } => self.port_in(port, size),
            Exit::PortWrite { port, size } => self.port_out(port, size),
            Exit::MsrRead => self.rdmsr(),
            Exit::MsrWrite => self.wrmsr(),
            Exit::NestedFault { address, access, during_event } => {
                self.nested_fault(address, access, during_event)
            }
            Exit::Hypercall => match self.length() {
                Ok(length) => self.hypercall(length),
                Err(stop) => Err(stop),
            },
            Exit::HostInterrupt | Exit::HostNmi => return self.plain().yield_to_host(),
            Exit::Window => return self.doorbell.ring_here(),
            _ => return self.handle_rare(exit),
        };
        if let Err(stop) = outcome {
            self.plain().interrupted(exit, stop);
        }
    }

    #[inline(never)]
    fn handle_rare(&mut self, exit: Exit) {
        if let Err(stop) = self.rare_outcome(exit) {
            self.plain().interrupted(exit, stop);
        }
    }

    fn rare_outcome(&mut self, exit: Exit) -> Outcome {
        match exit {
            Exit::Halt => {
                self.instruction(|_| Ok(()))?;
                let signals = self.arch.accepts();
                self.plain().block(Wait::Signal(signals));
            }
            Exit::SetXcr => self.instruction(|vcpu| Ok(vcpu.plain().xsetbv()?))?,
            Exit::CacheFlush => self.instruction(|_| Ok(()))?,
            Exit::Emulate => self.emulate(emulator::emulate)?,
            Exit::Undefined => {
                let length = emulator::hypercall_length(self);
                self.hypercall(length.ok_or(Stop::Exception(Exception::UNDEFINED_OPCODE))?)?;
            }
            Exit::Exception(exception) => return Err(Stop::Exception(exception)),
            Exit::TaskSwitch { selector, cause } => self.switch_task(selector, cause)?,
            Exit::ApicEoi(vector) => self.plain().hardware_ended(vector),
            Exit::ApicWrite(offset) => self.plain().hardware_wrote(offset),
            Exit::Spurious => {}
            Exit::DebugTrap(causes) => self.plain().debug_trap(causes),
            Exit::Breakpoint if self.plain().stops_at_breakpoint() => {}
            Exit::Breakpoint => {
                if let Some((vector, length)) = emulator::software_interrupt(self) {
                    self.arch.inject(Event::Software { vector, length });
                }
            }
            Exit::MachineCheck => self.plain().crash(format_args!("machine check")),
            Exit::TripleFault => self.plain().crash(format_args!("triple fault")),
            Exit::Failed { what, code } => self.plain().crash(format_args!("{what} ({code:#x})")),
            _ => self.plain().crash(format_args!("unexpected exit {exit:x?}")),
        }
        Ok(())
    }

    /// Does an instruction's work, and steps over it unless that faults or has to wait. The common
    /// exits spell this out, as a closure would cost them a call.
    fn instruction(&mut self, work: impl FnOnce(&mut Self) -> Outcome) -> Outcome {
        let length = self.length()?;
        work(self)?;
        self.retire(length)
    }

    #[inline(always)]
    fn length(&mut self) -> Result<u8, Stop> {
        match self.arch.instruction_length() {
            Some(length) => Ok(length),
            None => emulator::instruction_length(self),
        }
    }

    #[inline(always)]
    fn retire(&mut self, length: u8) -> Outcome {
        self.arch.end_shadow();
        emulator::retire(&mut self.arch, length).map_err(Stop::Exception)
    }

    #[inline(always)]
    fn cpuid(&mut self) -> Outcome {
        let length = self.length()?;
        let leaf = self.arch.gpr(RAX) as u32;
        match self.cpuid.constant(leaf) {
            Some(values) => self.answer_cpuid(values),
            None => self.answer_computed_cpuid(leaf),
        }
        self.retire(length)
    }

    #[inline(never)]
    fn answer_computed_cpuid(&mut self, leaf: u32) {
        let values = self.plain().computed_cpuid(leaf);
        self.answer_cpuid(values);
    }

    #[inline(always)]
    fn answer_cpuid(&mut self, values: [u32; 4]) {
        for (register, value) in [RAX, RBX, RCX, RDX].into_iter().zip(values) {
            self.arch.set_gpr(register, value.into());
        }
    }

    #[inline(always)]
    fn port_in(&mut self, port: u16, size: u8) -> Outcome {
        let (length, width) = (self.length()?, width_of(size));
        let value = self.access(Access::read(Space::Port, port.into(), width))?;
        // Only a 32-bit result clears the rest of RAX.
        let kept = if width == Width::Dword { 0 } else { self.arch.gpr(RAX) & !width.mask() };
        self.arch.set_gpr(RAX, kept | value);
        self.end_accesses();
        self.retire(length)
    }

    #[inline(always)]
    fn port_out(&mut self, port: u16, size: u8) -> Outcome {
        let (length, value) = (self.length()?, self.arch.gpr(RAX));
        self.access(Access::write(Space::Port, port.into(), width_of(size), value))?;
        self.end_accesses();
        self.retire(length)
    }

    #[inline(always)]
    fn rdmsr(&mut self) -> Outcome {
        let (length, msr) = (self.length()?, self.arch.gpr(RCX) as u32);
        let value = self.plain().read_msr(msr)?;
        self.arch.set_gpr(RAX, value & u64::from(u32::MAX));
        self.arch.set_gpr(RDX, value >> 32);
        self.retire(length)
    }

    #[inline(always)]
    fn wrmsr(&mut self) -> Outcome {
        let (length, msr) = (self.length()?, self.arch.gpr(RCX) as u32);
        let value = self.arch.gpr(RDX) << 32 | self.arch.gpr(RAX) & u64::from(u32::MAX);
        self.plain().write_msr(msr, value)?;
        self.retire(length)
    }

    /// Inlined, its values would crowd the registers of every other exit.
    #[inline(never)]
    fn hypercall(&mut self, length: u8) -> Outcome {
        let (id, parameters) = (self.arch.gpr(R8), [self.arch.gpr(RDI), self.arch.gpr(RSI)]);
        let ring = self.arch.privilege();
        match hypercall::call(self, ring, id, parameters) {
            hypercall::Reply::Done(result) => self.arch.set_gpr(RAX, result),
            hypercall::Reply::Fault(exception) => return Err(Stop::Exception(exception)),
            hypercall::Reply::Again => return Ok(()),
        }
        self.retire(length)
    }

    #[inline(always)]
    fn nested_fault(&mut self, address: GuestPhys, access: Rights, during_event: bool) -> Outcome {
        if during_event || access.contains(Rights::EXECUTE) {
            self.plain().fault_without_instruction(address, access);
            return Ok(());
        }
        self.mmio(address, access.contains(Rights::WRITE))
    }

    #[inline(never)]
    fn mmio(&mut self, address: GuestPhys, write: bool) -> Outcome {
        let outcome = emulator::emulate_mmio(self, address.as_u64(), write);
        self.emulated(outcome)
    }

    fn emulate(&mut self, instruction: impl FnOnce(&mut Self) -> Outcome) -> Outcome {
        let outcome = instruction(self);
        self.emulated(outcome)
    }

    #[inline(always)]
    fn emulated(&mut self, outcome: Outcome) -> Outcome {
        outcome?;
        self.arch.end_shadow();
        self.end_accesses();
        Ok(())
    }

    fn switch_task(&mut self, selector: u16, cause: TaskSwitchCause) -> Outcome {
        let event = self.arch.take_event();
        let gate = match event.filter(|_| cause == TaskSwitchCause::Gate) {
            None => GateEvent::None,
            Some(Event::Interrupt(_) | Event::Nmi) => GateEvent::External,
            Some(Event::Exception(exception)) => GateEvent::Exception(exception),
            Some(Event::Software { length, .. }) => GateEvent::Software { length },
        };
        if event == Some(Event::Nmi) || cause == TaskSwitchCause::Iret {
            self.arch.block_nmis(cause != TaskSwitchCause::Iret);
        }
        self.doorbell.ring_here();
        let outcome = self.emulate(|vcpu| emulator::switch_task(vcpu, selector, cause, gate));
        if let (Err(_), Some(event)) = (&outcome, event) {
            // Its delivery is not over: it is tried again, or meets the new exception.
            self.arch.inject(event);
        }
        outcome
    }
}

impl Vcpu {
    #[inline(never)]
    fn yield_to_host(&mut self) {
        if self.vm.vmm.backend.capabilities().contains(Capabilities::FALSE_DELIVERIES) {
            self.undo_false_delivery();
        }
        self.doorbell.ring_here();
    }

    /// Deals with an instruction that did not complete.
    #[cold]
    fn interrupted(&mut self, exit: Exit, stop: Stop) {
        match stop {
            Stop::Pending => self.unfinished = Some(exit),
            Stop::Exception(exception) => {
                self.end_accesses();
                match exception.vector {
                    Exception::DEBUG if self.is_debugged() => {
                        self.debug_trap(exception.payload & Dr6Flags::STEP.bits())
                    }
                    _ => self.raise(exception),
                }
            }
            Stop::Unsupported(instruction) => self.crash(format_args!("{instruction}")),
        }
    }

    /// Code, interrupt tables and their stacks must be in RAM: there is no instruction to emulate.
    #[cold]
    fn fault_without_instruction(&mut self, address: GuestPhys, access: Rights) {
        // It may have been mapped since, or have been caught while its large page was split.
        if !self.ram.memory().lookup(address).is_some_and(|mapping| mapping.rights.contains(access))
        {
            let doing = if access.contains(Rights::EXECUTE) {
                "executing code"
            } else {
                "delivering an event"
            };
            self.crash(format_args!(
                "{doing} at {:#x}, where the VM has no such memory",
                address.as_u64()
            ));
        }
    }
}
