//! The five reference scenarios, fitted to a board.
//!
//! They use the built-in guests, so that each boots as it is.

use bulkhead_scenario::{
    COM_PORTS, FILE_VERSION, Flag, LinkEnd, OnCrash, Peer, Scenario, SerialLink, Severity,
    SharedMemory, Size, Vm, VmKind,
};
use serde::{Deserialize, Serialize};

use crate::{
    Builtin,
    board::{Board, CoreType},
    schema, write,
};

/// What is assumed of a board that is not known.
const USUAL_CPUS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Template {
    Sdc,
    Sdc2,
    Industry,
    Hybrid,
    LogicalPartition,
}

impl Template {
    pub const ALL: [Self; 5] =
        [Self::Sdc, Self::Sdc2, Self::Industry, Self::Hybrid, Self::LogicalPartition];

    pub fn title_and_summary(self) -> (&'static str, &'static str) {
        match self {
            Self::Sdc => ("SDC", "A Service VM, and one VM that it launches."),
            Self::Sdc2 => ("SDC2", "A Service VM, and three VMs that share its CPUs."),
            Self::Industry => (
                "Industry",
                "A Service VM, a standard VM and a real-time VM, with shared memory and a serial link.",
            ),
            Self::Hybrid => {
                ("Hybrid", "A safety VM beside a Service VM, and one VM that it launches.")
            }
            Self::LogicalPartition => (
                "Logical partition",
                "Two VMs that each own half of the machine, with no Service VM.",
            ),
        }
    }

    /// The scenario for `board`, or what the board lacks.
    pub fn fit(self, board: &Board) -> Result<Scenario, &'static str> {
        let mut fitter = Fitter::new(board);
        let mut scenario = Scenario { version: FILE_VERSION, ..Scenario::default() };
        scenario.vms = match self {
            Self::Sdc => fitter.service_with(&["guest"]),
            Self::Sdc2 => fitter.service_with(&["guest1", "guest2", "guest3"]),
            Self::Industry => {
                let cpus = fitter.take_fast_core().ok_or("It needs two processor cores.")?;
                let control = Vm {
                    flags: vec![Flag::RealTime],
                    ..fitter.linux("control", VmKind::PostLaunched, cpus)
                };
                link(&mut scenario, ["display", "control"]);
                [fitter.service_with(&["display"]), vec![control]].concat()
            }
            Self::Hybrid => {
                let cpus = fitter.take_from(fitter.cores.len() - 1)?;
                let safety = Vm {
                    severity: Some(Severity::Safety),
                    on_crash: OnCrash::Restart,
                    ..fitter.linux("safety", VmKind::PreLaunched, cpus)
                };
                [fitter.service_with(&["guest"]), vec![safety]].concat()
            }
            Self::LogicalPartition => {
                let second = fitter.take_from(fitter.cores.len() / 2)?;
                [("left", fitter.cores.concat()), ("right", second)]
                    .map(|(name, cpus)| fitter.linux(name, VmKind::PreLaunched, cpus))
                    .into()
            }
        };
        Ok(scenario)
    }

    /// The text of `scenario`, which was made from this template.
    pub fn render(self, scenario: &Scenario) -> String {
        let (title, summary) = self.title_and_summary();
        format!("# {title}. {summary}\n{}", write::document(scenario, schema::scenario()))
    }
}

/// Hands out a board's CPUs by whole cores. The core with CPU 0 stays to the end.
struct Fitter<'a> {
    board: &'a Board,
    cores: Vec<Vec<usize>>,
}

impl<'a> Fitter<'a> {
    fn new(board: &'a Board) -> Self {
        let count = if board.cpus.is_empty() {
            USUAL_CPUS
        } else {
            board.cpus.len().min(bulkhead_scenario::MAX_CPUS)
        };
        let firsts = (0..count).filter(|&cpu| board.siblings(cpu).all(|sibling| sibling > cpu));
        let core = |first| {
            [first].into_iter().chain(board.siblings(first).filter(|&cpu| cpu < count)).collect()
        };
        Self { board, cores: firsts.map(core).collect() }
    }

    fn core_type(&self, cpu: usize) -> Option<CoreType> {
        self.board.cpus.get(cpu)?.core_type
    }

    fn take_fast_core(&mut self) -> Option<Vec<usize>> {
        let is_fast =
            |&index: &usize| self.core_type(self.cores[index][0]) != Some(CoreType::Efficiency);
        let index = (1..self.cores.len()).max_by_key(is_fast)?;
        Some(self.cores.remove(index))
    }

    /// The cores from `first` on or, if the board has only one, its last hyper-thread.
    fn take_from(&mut self, first: usize) -> Result<Vec<usize>, &'static str> {
        match &mut self.cores[..] {
            [only] if only.len() == 1 => Err("It needs two CPUs."),
            [only] => Ok(only.split_off(only.len() - 1)),
            _ => Ok(self.cores.split_off(first).concat()),
        }
    }

    fn linux(&self, name: &str, kind: VmKind, mut cpus: Vec<usize>) -> Vm {
        let first_type = self.core_type(cpus[0]);
        cpus.retain(|&cpu| kind == VmKind::Service || self.core_type(cpu) == first_type);
        cpus.sort_unstable();
        // An eighth of the RAM, within what suits a first try.
        let share = Some(self.board.ram_bytes())
            .filter(|&bytes| bytes > 0)
            .map_or(Size::mib(256), |bytes| Size((bytes / 8).next_power_of_two()));
        let is_service = kind == VmKind::Service;
        Vm {
            name: name.into(),
            kind,
            cpus,
            memory: (!is_service).then_some(share.clamp(Size::mib(128), Size::mib(512))),
            kernel: Some(if is_service { Builtin::Lean } else { Builtin::Debian }.name().into()),
            initrd: Some(Builtin::Busybox.name().into()),
            cmdline: "console=ttyS0".into(),
            ..Vm::default()
        }
    }

    /// A Service VM on all CPUs that are left, and VMs that each share one of them.
    fn service_with(&self, guests: &[&str]) -> Vec<Vm> {
        let service = self.linux("service", VmKind::Service, self.cores.concat());
        let places = service.cpus.clone().into_iter().rev().cycle();
        let guests = guests
            .iter()
            .zip(places)
            .map(|(name, cpu)| self.linux(name, VmKind::PostLaunched, vec![cpu]));
        [service].into_iter().chain(guests).collect()
    }
}

fn link(scenario: &mut Scenario, vms: [&str; 2]) {
    let peers = vms.map(|vm| Peer { vm: vm.into(), slot: None }).into();
    scenario.shared_memory.push(SharedMemory {
        name: "telemetry".into(),
        size: Size::mib(2),
        peers,
    });
    let ends = vms
        .map(|vm| LinkEnd { vm: vm.into(), port: Some(COM_PORTS[1].0), ..LinkEnd::default() })
        .into();
    scenario.serial_links.push(SerialLink { ends });
}
