//! The way of an exit while it is traced or profiled. Otherwise none of this costs anything.

use bulkhead_abi::{
    profiling::{Sample, SwitchRecord},
    trace::{BufferKind, TraceEvent},
};
use bulkhead_emulator::state::{Register, SegmentRegister, gpr::*};
use zerocopy::IntoBytes;

use super::Vcpu;
use crate::{
    arch::{ArchVcpu, Exit},
    hypercall::relative_id,
};

impl<A: ArchVcpu> Vcpu<A> {
    /// Runs the guest until the doorbell rings.
    #[inline(never)]
    pub(super) fn run_watched(&mut self) {
        let (vmm, cpu, diagnostics) = (self.vm.vmm, self.mailbox.cpu, self.diagnostics);
        let is_public = !self.vm.is_private();
        let vm_id = relative_id(vmm, self.vm.id).unwrap_or_default();
        while !self.doorbell.has_rung() {
            if is_public {
                diagnostics.probe.before_entry(vmm, cpu);
            }
            let entry_tsc = self.host.now();
            let exit = self.arch.run();
            let exit_tsc = self.host.now();
            self.mailbox.exits.count(exit);
            if is_public {
                let exit_reason = exit.reason() as u64;
                let switch =
                    SwitchRecord { entry_tsc, exit_tsc, exit_reason, vm_id, padding: [0; 3] };
                diagnostics.probe.after_exit(vmm, cpu, switch, || self.sample(vm_id));
            }
            let detail = self.detail(exit);
            self.handle_slowly(exit);
            if let Some(history) = &diagnostics.history {
                let cost = self.host.now().saturating_sub(exit_tsc);
                let event = TraceEvent {
                    tsc: exit_tsc,
                    id: [exit.reason(), self.mailbox.index, self.vm.id, 0, 0, 0].map(|n| n as u8),
                    value_count: 2,
                    cpu: cpu as u8,
                    values: [cost, detail],
                };
                history.record(event);
                if is_public {
                    diagnostics.publish(BufferKind::Trace, event.as_bytes());
                }
            }
        }
    }

    /// The port, MSR, address, CPUID leaf or hypercall; else where the guest was.
    fn detail(&self, exit: Exit) -> u64 {
        match exit {
            Exit::Cpuid => (self.arch.gpr(RAX) as u32).into(),
            Exit::PortRead { port, .. } | Exit::PortWrite { port, .. } => port.into(),
            Exit::MsrRead | Exit::MsrWrite => (self.arch.gpr(RCX) as u32).into(),
            Exit::NestedFault { address, .. } => address.as_u64(),
            Exit::Hypercall => self.arch.gpr(R8),
            _ => self.arch.get(Register::Rip),
        }
    }

    fn sample(&self, vm_id: u16) -> Sample {
        Sample {
            vm_id,
            rip: self.arch.get(Register::Rip),
            cpu: self.mailbox.cpu as u32,
            rflags: self.arch.get(Register::Rflags) as u32,
            cs: self.arch.segment(SegmentRegister::Cs).selector.into(),
            ..Sample::default()
        }
    }
}
