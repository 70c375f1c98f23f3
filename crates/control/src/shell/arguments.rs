//! The words after a command's name, and what can be wrong with them.

use alloc::{string::String, sync::Arc};
use core::{iter::Peekable, str::SplitWhitespace};

use bulkhead_hal::HostAccess;
use bulkhead_vmm::{vcpu_shared::VcpuShared, vm::Vm};

use crate::system::Vmm;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the arguments are wrong")]
    Usage,
    #[error("{0:?} is not a number that fits here")]
    Number(String),
    #[error("there is no VM {0:?}; vm_list shows them")]
    NoVm(String),
    #[error("{0} has not been created")]
    NotCreated(&'static str),
    #[error("{0} has no vCPU {1}")]
    NoVcpu(&'static str, usize),
    #[error("CPU {0} is not running")]
    NoCpu(usize),
    #[error("{0} {1}")]
    WrongState(&'static str, &'static str),
    #[error("this needs `{0} = true` under [hypervisor] in the scenario")]
    Forbidden(&'static str),
    #[error("{0:#x} is not mapped for that")]
    Unmapped(u64),
}

pub struct Arguments<'a> {
    pub vmm: &'static Vmm,
    pub host_access: Option<&'static dyn HostAccess>,
    pub words: Peekable<SplitWhitespace<'a>>,
}

impl<'a> Arguments<'a> {
    pub fn word(&mut self) -> Result<&'a str, Error> {
        self.words.next().ok_or(Error::Usage)
    }

    /// Reads an argument that may be left out.
    pub fn optional<T>(
        &mut self,
        read: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        self.words.peek().is_some().then(|| read(self)).transpose()
    }

    /// Hexadecimal, with or without `0x`: addresses, MSRs and their values.
    pub fn hex<T: TryFrom<u64>>(&mut self) -> Result<T, Error> {
        parse(self.word()?, 16)
    }

    /// Decimal, unless it begins with `0x`: counts and indexes.
    pub fn number<T: TryFrom<u64>>(&mut self) -> Result<T, Error> {
        parse(self.word()?, 10)
    }

    /// A VM's position in the scenario, given as such or by name.
    pub fn vm_id(&mut self) -> Result<usize, Error> {
        let (word, scenario) = (self.word()?, self.vmm.scenario);
        let id = scenario.vm_index(word).or(word.parse().ok());
        id.filter(|&id| id < scenario.vms.len()).ok_or_else(|| Error::NoVm(word.into()))
    }

    pub fn vm(&mut self) -> Result<Arc<Vm>, Error> {
        let id = self.vm_id()?;
        self.vmm.vms.get(id).ok_or(Error::NotCreated(&self.vmm.scenario.vms[id].name))
    }

    /// A VM that is to be looked into.
    pub fn open_vm(&mut self) -> Result<Arc<Vm>, Error> {
        let vm = self.vm()?;
        if vm.config.has_secure_world() {
            self.need_host_access()?;
        }
        Ok(vm)
    }

    /// The first vCPU, if none is given.
    pub fn vcpu(&mut self, vm: &Vm) -> Result<Arc<VcpuShared>, Error> {
        let index = self.optional(Self::number)?.unwrap_or(0);
        vm.vcpus.get(index).cloned().ok_or(Error::NoVcpu(vm.name(), index))
    }

    /// The CPU that `-pCPU` names, or else the shell's own.
    pub fn cpu(&mut self) -> Result<usize, Error> {
        let Some(option) = self.words.next_if(|word| word.starts_with("-p")) else {
            return Ok(self.vmm.host.current_cpu());
        };
        let cpu = parse(&option[2..], 10)?;
        let is_running = cpu < self.vmm.cpus.count() && self.vmm.host.is_online(cpu);
        is_running.then_some(cpu).ok_or(Error::NoCpu(cpu))
    }

    /// Refuses what could show or change any VM's secrets, unless the scenario allows it.
    pub fn need_host_access(&self) -> Result<&'static dyn HostAccess, Error> {
        self.host_access.ok_or(Error::Forbidden("shell_host_access"))
    }
}

fn parse<T: TryFrom<u64>>(word: &str, radix: u32) -> Result<T, Error> {
    let (digits, radix) = word.strip_prefix("0x").map_or((word, radix), |digits| (digits, 16));
    let value = u64::from_str_radix(digits, radix).ok();
    value.and_then(|value| value.try_into().ok()).ok_or_else(|| Error::Number(word.into()))
}
