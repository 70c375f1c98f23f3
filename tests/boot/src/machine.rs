//! The machines that a boot test can run on. Each implements the CPU in its own way, so each
//! catches what the others forgive.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fmt};

use crate::{debian13, nested, tool};

/// QEMU's CPU as version 7.2 has it. With `-icount`, version 10 ends at a read of its x2APIC's timer.
pub const WITHOUT_X2APIC: &str = "max,vendor=AuthenticAMD,-la57,-x2apic";
/// Debian 13's kernel warns of this on QEMU's AMD CPU, with no hypervisor too.
pub const LACKS_CPPC: &str = "amd_pstate: the _CPC object is not present";
/// Names a machine that takes the place of the usual one for its back end.
const CHOICE: &str = "BULKHEAD_MACHINE";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    /// Usually in Bochs.
    Vmx,
    /// Usually in QEMU's software emulation.
    Svm,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Machine {
    /// The system's Bochs, as a Haswell.
    Bochs,
    /// The system's QEMU, in software emulation.
    Qemu,
    /// Debian 13's Bochs, as a Ryzen. Bochs 2.7 ends at a guest's triple fault on SVM.
    BochsSvm,
    /// Debian 13's Bochs, as a Sapphire Rapids.
    Bochs3,
    /// Debian 13's QEMU, in software emulation.
    Qemu10,
    /// QEMU under Debian's KVM, which itself runs in [`Machine::Qemu10`].
    KvmSvm,
    /// QEMU under Debian's KVM, which itself runs in Debian 13's Bochs, as a Haswell.
    KvmVmx,
}

impl Machine {
    pub const ALL: [Self; 7] = [
        Self::Bochs,
        Self::Qemu,
        Self::BochsSvm,
        Self::Bochs3,
        Self::Qemu10,
        Self::KvmSvm,
        Self::KvmVmx,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Bochs => "bochs",
            Self::Qemu => "qemu",
            Self::BochsSvm => "bochs-svm",
            Self::Bochs3 => "bochs-3",
            Self::Qemu10 => "qemu-10",
            Self::KvmSvm => "kvm-svm",
            Self::KvmVmx => "kvm-vmx",
        }
    }

    pub fn backend(self) -> Backend {
        match self {
            Self::Bochs | Self::Bochs3 | Self::KvmVmx => Backend::Vmx,
            Self::Qemu | Self::BochsSvm | Self::Qemu10 | Self::KvmSvm => Backend::Svm,
        }
    }

    /// Whether the board is Bochs' own, where time is a count of instructions. Otherwise it is
    /// QEMU's q35.
    pub fn is_bochs(self) -> bool {
        matches!(self, Self::Bochs | Self::BochsSvm | Self::Bochs3)
    }

    pub fn is_nested(self) -> bool {
        matches!(self, Self::KvmSvm | Self::KvmVmx)
    }

    /// The `bulkhead` command with these arguments, and with those that make it run here. The last
    /// is `--` or follows it, so whatever is added goes to the emulator.
    pub fn tool(self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
        let mut command = tool();
        command.args(arguments);
        command.args([if self.is_bochs() { "--on=bochs" } else { "--on=qemu" }, "--"]);
        match self {
            Self::BochsSvm => command.arg("cpu: model=ryzen"),
            Self::Bochs3 => command.arg("cpu: model=sapphire_rapids"),
            _ => &mut command,
        };
        self.find_emulator(&mut command);
        command
    }

    /// Makes `bochs` or `qemu-system-x86_64` this machine's, for `command` and what it starts.
    pub fn find_emulator(self, command: &mut Command) {
        if let Some(programs) = self.programs() {
            let usual = env::var_os("PATH").unwrap_or_default();
            let path = [programs].into_iter().chain(env::split_paths(&usual));
            command.env("PATH", env::join_paths(path).unwrap());
        }
    }

    fn programs(self) -> Option<PathBuf> {
        match self {
            Self::Bochs | Self::Qemu => None,
            Self::BochsSvm | Self::Bochs3 | Self::Qemu10 => debian13::programs(),
            Self::KvmSvm | Self::KvmVmx => Some(nested::programs(self.backend())),
        }
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl Backend {
    pub fn usual_machine(self) -> Machine {
        match self {
            Self::Vmx => Machine::Bochs,
            Self::Svm => Machine::Qemu,
        }
    }

    /// The machine that `BULKHEAD_MACHINE` names if it has this back end, and else the usual one.
    pub fn machine(self) -> Machine {
        let chosen = env::var(CHOICE).ok().filter(|name| !name.is_empty()).map(|name| {
            let machine = Machine::ALL.into_iter().find(|machine| machine.name() == name);
            let names = Machine::ALL.map(Machine::name);
            machine.unwrap_or_else(|| panic!("{CHOICE} is {name:?}, not one of {names:?}"))
        });
        chosen.filter(|machine| machine.backend() == self).unwrap_or(self.usual_machine())
    }
}

/// Where a test wants to boot.
#[derive(Clone, Copy)]
pub enum Place {
    /// On [`Backend::machine`]. A boot that needs the usual machine's board stays there.
    Any(Backend),
    Only(Machine),
}

impl From<Backend> for Place {
    fn from(backend: Backend) -> Self {
        Self::Any(backend)
    }
}

impl From<Machine> for Place {
    fn from(machine: Machine) -> Self {
        Self::Only(machine)
    }
}
