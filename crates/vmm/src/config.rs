//! What a VM is, and what follows from that.

use bulkhead_abi::GuestFlags;
use bulkhead_scenario::{self as scenario, ErrorHandler, Scenario, Severity, VmKind};

/// A VM's entry in the scenario, with the flags that its creator has added.
#[derive(Clone, Copy)]
pub struct VmConfig {
    /// Its position in the scenario, and in the table of VMs.
    pub id: usize,
    pub kind: VmKind,
    pub flags: GuestFlags,
    pub settings: &'static scenario::Vm,
    pub scenario: &'static Scenario,
}

impl VmConfig {
    pub fn new(scenario: &'static Scenario, id: usize, added_flags: GuestFlags) -> Self {
        let settings = &scenario.vms[id];
        Self {
            id,
            kind: settings.kind,
            flags: settings.guest_flags() | added_flags,
            settings,
            scenario,
        }
    }

    pub fn name(&self) -> &'static str {
        &self.settings.name
    }

    #[inline]
    pub fn is_service(&self) -> bool {
        self.kind == VmKind::Service
    }

    pub fn is_post_launched(&self) -> bool {
        self.kind == VmKind::PostLaunched
    }

    pub fn has_secure_world(&self) -> bool {
        self.flags.contains(GuestFlags::SECURE_WORLD)
    }

    /// Whether any hypercall is open to it. If not, the instruction is undefined.
    #[inline]
    pub fn may_hypercall(&self) -> bool {
        self.is_service() || self.has_secure_world()
    }

    /// A VM that was made real-time when it was created has at least that severity.
    pub fn severity(&self) -> Severity {
        let is_real_time = self.flags.contains(GuestFlags::REAL_TIME);
        self.settings.severity().max(if is_real_time {
            Severity::RealTime
        } else {
            Severity::Standard
        })
    }

    /// Whether it outranks the Service VM, which may then not disturb it.
    pub fn is_critical(&self) -> bool {
        self.severity() > Severity::Service
    }

    /// Whether no other VM is critical, or more important than this one.
    pub fn may_stall_others(&self) -> bool {
        let is_protected = |other: &scenario::Vm| {
            other.is_critical()
                || other.severity() > self.severity()
                || other.priority > self.settings.priority
        };
        !self.scenario.vms.iter().enumerate().any(|(id, vm)| id != self.id && is_protected(vm))
    }

    /// Whether the Service VM must learn nothing of it.
    pub fn is_private(&self) -> bool {
        self.kind == VmKind::PreLaunched || self.is_critical() || self.has_secure_world()
    }

    /// The Service VM may not notify a critical VM, so such a VM always polls.
    pub fn polls_for_completion(&self) -> bool {
        self.flags.contains(GuestFlags::IO_COMPLETION_POLLING) || self.is_critical()
    }

    /// What the scenario says of the VM that handles errors, if that is this one.
    pub fn error_handler(&self) -> Option<&'static ErrorHandler> {
        self.scenario.hypervisor.error_handler.as_ref().filter(|handler| handler.vm == self.name())
    }
}
