//! The parts of a running system. Each owns its state, and none points back here.

use bulkhead_hal::{Host, Maintenance};
use bulkhead_mm::Memory;
use bulkhead_scenario::Scenario;
use bulkhead_vmm::{console::Console, sched::Cpus, vpci::PciBuses};

use crate::debugger::Gdb;
use crate::diagnostics::Diagnostics;
use crate::events::UpcallVector;
use crate::failures::Failures;
use crate::management::Management;
use crate::status::RunStatus;
use crate::table::VmTable;

pub struct Vmm {
    pub scenario: &'static Scenario,
    pub host: &'static dyn Host,
    pub maintenance: &'static dyn Maintenance,
    pub cpus: &'static Cpus,
    pub console: &'static Console,
    pub memory: &'static Memory,
    pub pci: &'static PciBuses,
    pub vms: &'static VmTable,
    pub status: &'static RunStatus,
    pub failures: &'static Failures,
    pub diagnostics: &'static Diagnostics,
    pub upcall_vector: &'static UpcallVector,
    pub management: Management,
    pub gdb: Option<Gdb>,
}
