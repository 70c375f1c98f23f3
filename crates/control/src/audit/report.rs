//! What an audit has found, in words.

use alloc::{format, string::String, vec::Vec};
use core::fmt;

use bulkhead_mm::{Offence, Owner, Tally, Violation, Walker};

use crate::table::VmTable;

/// A table that is wrong at all may be wrong in millions of entries.
const MOST_LINES: usize = 16;

pub struct AuditReport {
    vms: &'static VmTable,
    lines: Vec<String>,
    violations: u64,
    tally: Tally,
    pub(super) contexts: u64,
}

impl AuditReport {
    pub(super) fn new(vms: &'static VmTable) -> Self {
        Self { vms, lines: Vec::new(), violations: 0, tally: Tally::default(), contexts: 0 }
    }

    pub fn has_passed(&self) -> bool {
        self.violations == 0
    }

    /// A line for each of the first violations, and then the verdict.
    pub fn into_lines(mut self) -> Vec<String> {
        let Self { violations, tally: Tally { tables, pages }, contexts, .. } = self;
        self.lines.push(match violations {
            0 => format!("audit: passed: {tables} tables, {pages} pages, {contexts} DMA contexts"),
            1 => "audit: FAILED: 1 violation".into(),
            _ => format!("audit: FAILED: {violations} violations"),
        });
        self.lines
    }

    pub(super) fn count(&mut self, tally: Tally) {
        self.tally.tables += tally.tables;
        self.tally.pages += tally.pages;
    }

    pub(super) fn add(&mut self, violation: fmt::Arguments) {
        self.violations += 1;
        if self.lines.len() < MOST_LINES {
            self.lines.push(format!("violation: {violation}"));
        }
    }

    /// With no `vm`, the table is that of the devices which firmware still uses.
    pub(super) fn bad_entry(&mut self, vm: Option<usize>, walker: Walker, violation: Violation) {
        let Violation { offence, address, target, owner } = violation;
        let vms = self.vms;
        let name = |vm: usize| vms.scenario.vms[vm].name.as_str();
        let table = match walker {
            Walker::NormalWorld => "nested",
            Walker::SecureWorld => "secure",
            Walker::Devices => "DMA",
        };
        let verb = match offence {
            Offence::Reaches => "maps",
            Offence::Executes => "lets it run",
            Offence::LevelInGuestRam => "has a level in",
        };
        let (what, whose) = match owner {
            Some(Owner::Vm(owner)) => ("a page of ", name(owner)),
            Some(Owner::SecureWorld(owner)) => ("the secure RAM of ", name(owner)),
            Some(Owner::Shared(_)) => ("shared memory", ""),
            None => ("a page that no VM owns", ""),
        };
        // A guest chooses where its BARs and its trusted OS lie, and a private one tells nobody.
        let place = fmt::from_fn(|f| match vm {
            Some(vm) if vms.is_private(vm) => Ok(()),
            _ => write!(f, " ({:#x} -> {:#x})", address.as_u64(), target.as_u64()),
        });
        let vm = vm.map_or("firmware", name);
        self.add(format_args!("{vm}: its {table} table {verb} {what}{whose}{place}"));
    }
}
