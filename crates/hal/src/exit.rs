//! What goes into a guest and what comes out: events and VM exits, for both vendors.

use bitflags::bitflags;
use bulkhead_types::{
    GuestPhys,
    cpu_state::{Exception, TaskSwitchCause},
};

use crate::Permissions;

/// Something to deliver through the guest's interrupt table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Interrupt(u8),
    Nmi,
    /// The caller has already put the payload in CR2 or DR6, and dropped the error code in real mode.
    Exception(Exception),
    /// INT n, INT3, INTO or INT1, with RIP still at the instruction.
    Software {
        vector: u8,
        length: u8,
    },
}

bitflags! {
    /// Kinds of asynchronous event.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct PendingEvents: u8 {
        const INTERRUPT = 1 << 0;
        const NMI = 1 << 1;
    }
}

/// The cause of a VM exit. RIP is still at the instruction, unless a variant says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Cpuid,
    /// IN or OUT of 1, 2 or 4 bytes. The string forms exit as [`Exit::Emulate`].
    PortRead {
        port: u16,
        size: u8,
    },
    PortWrite {
        port: u16,
        size: u8,
    },
    MsrRead,
    MsrWrite,
    /// An EPT violation or a nested page fault. An event that was being delivered is queued again.
    NestedFault {
        address: GuestPhys,
        access: Permissions,
        /// Also set for an access by an SGX enclave, whose instruction nobody can see.
        during_event: bool,
    },
    /// `vmcall` or `vmmcall`, in any ring.
    Hypercall,
    Halt,
    /// The caller checks the privilege level.
    Xsetbv,
    /// INVD or WBINVD, which would stall other VMs.
    CacheFlush,
    /// The guest has locked the bus, or will once it runs again. Nothing is left to complete.
    BusLock,
    /// An instruction for the emulator: string port I/O, a control-register access or, while a
    /// debugger is attached, a debug-register access.
    Emulate,
    /// An intercepted #UD, which may be the other vendor's hypercall instruction.
    Undefined,
    /// The guest is due this exception: one that was intercepted, or the fault that a hidden
    /// instruction (VMX, SVM, MONITOR, RDPMC and the like) gives.
    Exception(Exception),
    TaskSwitch {
        selector: u16,
        cause: TaskSwitchCause,
    },
    /// An interrupt for the host, which the host has already taken note of.
    HostInterrupt,
    /// An NMI arrived, while the guest ran or just before.
    HostNmi,
    /// An interrupt or NMI window has opened, or pending events need another look.
    InterruptWindow,
    /// Nothing has changed, and the guest can go straight on.
    Spurious,
    /// The guest completed an EOI of a vector named in [`BoundVcpu::set_eoi_exit_bitmap`](crate::BoundVcpu).
    ApicEoi(u8),
    /// The guest completed a write to this offset of the virtual-APIC page, which needs checking.
    ApicWrite(u16),
    /// A debugger's breakpoint, watchpoint or step, with the causes in the layout of DR6.
    DebugTrap(u64),
    /// INT3, while a debugger is attached. On SVM, INT n and INTO then exit so too.
    Breakpoint,
    /// A machine check from which the guest cannot go on. Any other is an [`Exit::HostInterrupt`].
    MachineCheck,
    TripleFault,
    /// The CPU refused the guest's state, or exited for a reason that we do not know.
    Failed {
        what: &'static str,
        code: u64,
    },
}
