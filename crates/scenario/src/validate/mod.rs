//! The rules that a scenario must keep, for the tool and for the hypervisor alike.
//!
//! Validation accepts any decoded scenario without panicking, and goes on after a problem. The
//! tool adds the rules that need files or a board's full description.

mod cpus;
mod devices;
mod epc;
mod links;
mod memory;
mod settings;

use alloc::{format, string::String, vec::Vec};
use core::{fmt, ops::Range};

use crate::{FILE_VERSION, Scenario, Vm};

/// What is known of the board.
#[derive(Clone, Debug, Default)]
pub struct Machine<'a> {
    pub cpus: Option<usize>,
    /// Usable RAM, in any order. Empty if not known.
    pub ram: &'a [Range<u64>],
}

/// Every problem of `scenario` on `machine`. It can run if none is an error.
pub fn validate(scenario: &Scenario, machine: &Machine) -> Vec<Problem> {
    let mut report = Report::default();
    if scenario.version != FILE_VERSION {
        report
            .error("version", format!("version {} is unknown", scenario.version))
            .help(format!("this Bulkhead reads version {FILE_VERSION}"));
    }
    if let Some((what, count, limit)) = scenario.excess() {
        report
            .error("vm", format!("the scenario has {count} {what}"))
            .help(format!("keep at most {limit}"));
        return report.problems;
    }
    settings::check(scenario, &mut report);
    cpus::check(scenario, machine, &mut report);
    memory::check(scenario, machine, &mut report);
    devices::check(scenario, machine, &mut report);
    epc::check(scenario, &mut report);
    links::check(scenario, &mut report);
    report.problems
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Problem {
    /// The scenario can still run.
    pub is_warning: bool,
    /// The keys and indexes that lead to the value, such as `vm.1.cpus.0`.
    pub place: String,
    pub cause: String,
    /// Why that is wrong, where the cause does not say.
    pub reason: String,
    /// The way out.
    pub help: String,
}

impl Problem {
    pub fn is_error(&self) -> bool {
        !self.is_warning
    }

    pub fn because(&mut self, reason: impl Into<String>) -> &mut Self {
        self.reason = reason.into();
        self
    }

    pub fn help(&mut self, help: impl Into<String>) {
        self.help = help.into();
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.cause)?;
        let details = [&self.reason, &self.help];
        details.iter().filter(|text| !text.is_empty()).try_for_each(|text| write!(f, "; {text}"))
    }
}

/// Collects problems.
#[derive(Debug, Default)]
pub struct Report {
    pub problems: Vec<Problem>,
}

impl Report {
    /// Rules that compare pairs could otherwise turn a small file into a huge report.
    pub const LIMIT: usize = 200;

    pub fn error(&mut self, place: impl Into<String>, cause: impl Into<String>) -> &mut Problem {
        self.problems.truncate(Self::LIMIT - 1);
        let (place, cause) = (place.into(), cause.into());
        self.problems.push_mut(Problem { place, cause, ..Problem::default() })
    }

    pub fn warning(&mut self, place: impl Into<String>, cause: impl Into<String>) -> &mut Problem {
        // In a full report the last problem gets replaced, and it may be the only error.
        let is_warning = self.problems.len() < Self::LIMIT;
        let problem = self.error(place, cause);
        problem.is_warning = is_warning;
        problem
    }

    /// Reports a number that is given and lies outside `min..=max`.
    fn bound(&mut self, at: &str, key: &str, value: Option<impl Into<u64>>, [min, max]: [u64; 2]) {
        if let Some(value) = value.map(Into::into).filter(|value| !(min..=max).contains(value)) {
            self.error(format!("{at}.{key}"), format!("{key} cannot be {value}"))
                .help(format!("choose a number from {min} to {max}"));
        }
    }

    /// Reports keys that are given, in a table where they mean nothing.
    fn refuse(&mut self, at: &str, owner: &str, keys: &[(&str, bool)]) {
        for (key, _) in keys.iter().filter(|(_, misplaced)| *misplaced) {
            self.error(format!("{at}.{key}"), format!("`{key}` does not apply to {owner}"))
                .help("remove it");
        }
    }

    /// Reports a name that is not safe in a file name, a console tag or a boot menu.
    fn name(&mut self, at: &str, name: &str, longest: usize) {
        let plain = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '-';
        let fits = (1..=longest).contains(&name.len());
        if !fits || !name.chars().all(plain) || name.starts_with('-') {
            let help =
                format!("use 1 to {longest} letters, digits, `_` or `-`, not starting with `-`");
            self.error(format!("{at}.name"), format!("{name:?} cannot be a name")).help(help);
        }
    }

    /// Finds the VM that `at.vm` names, or reports that there is none.
    fn vm<'a>(&mut self, scenario: &'a Scenario, at: &str, name: &str) -> Option<&'a Vm> {
        let vm = scenario.vm(name);
        // A VM without a name is reported already, and may be the one that is meant.
        if vm.is_none() && scenario.vm("").is_none() {
            let names: Vec<_> = scenario.vms.iter().map(|vm| &vm.name).collect();
            self.error(format!("{at}.vm"), format!("no VM is named {name:?}"))
                .help(format!("the VMs are {names:?}"));
        }
        vm
    }
}

/// Each of `items` with its place, given the place of the list.
pub fn placed<T>(list: impl fmt::Display, items: &[T]) -> impl Iterator<Item = (String, &T)> {
    items.iter().enumerate().map(move |(index, item)| (format!("{list}.{index}"), item))
}
