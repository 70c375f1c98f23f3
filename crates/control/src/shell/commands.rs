//! The table of commands. Those that ACRN's shell has keep their names.

use alloc::format;

use super::answer::{Answer, Outcome, later, lines};
use super::arguments::{Arguments, Error};
use super::{machine, vms};

/// Its name and arguments, what it does, and its handler.
type Command = (&'static str, &'static str, fn(&mut Arguments) -> Outcome);

#[rustfmt::skip]
const COMMANDS: &[Command] = &[
    ("help", "list the commands", help),
    ("version", "show Bulkhead's version", version),
    ("vm_list", "list the VMs", vms::list),
    ("vm_start VM", "start a VM that is off", vms::start),
    ("vm_stop VM", "stop a VM at once", vms::stop),
    ("vm_restart VM", "stop a VM and start it again", vms::restart),
    ("vm_exits VM", "count a VM's exits by reason", vms::exits),
    ("vm_console VM", "send input to a VM; Ctrl-A s returns", vms::console),
    ("vcpu_list", "list the vCPUs", vms::vcpus),
    ("vcpu_dumpreg VM [VCPU]", "show a vCPU's registers", vms::registers),
    ("dump_guest_mem VM ADDRESS [LENGTH] [VCPU]", "show memory by a virtual address", vms::virtual_memory),
    ("dump_guest_phys VM ADDRESS [LENGTH]", "show memory by a guest-physical address", vms::physical_memory),
    ("vioapic VM", "show a VM's IOAPIC", vms::ioapic),
    ("int", "count each CPU's interrupts", machine::interrupts),
    ("pt", "list the passed-through interrupts", machine::passthrough),
    ("pci", "list the PCI functions and their owners", machine::pci),
    ("dump_ioapic", "show the physical IOAPICs", machine::ioapic),
    ("memory", "show how much RAM the hypervisor keeps", machine::memory_use),
    ("quotas", "show each VM's use of its quota for page tables", machine::quotas),
    ("audit", "check every page table against the owners of its pages", audit),
    ("loglevel [CONSOLE [RINGS [HUB]]]", "show or set the log's levels", machine::log_levels),
    ("trace", "dump the latest exits, for `bulkhead trace`", machine::trace),
    ("stretches", "show each CPU's longest time without a look at interrupts", machine::stretches),
    ("cpuid LEAF [SUBLEAF]", "show the host's CPUID", machine::cpuid),
    ("dump_host_mem ADDRESS [LENGTH]", "show host memory", machine::read_memory),
    ("write_host_mem ADDRESS VALUE [1|2|4|8]", "write host memory", machine::write_memory),
    ("rdmsr [-pCPU] MSR", "read a host MSR", machine::read_msr),
    ("wrmsr [-pCPU] MSR VALUE", "write a host MSR", machine::write_msr),
    ("reboot", "reset the machine at once", machine::reboot),
];

pub fn names<'a>() -> impl Iterator<Item = &'a str> {
    COMMANDS.iter().filter_map(|(usage, ..)| usage.split(' ').next())
}

pub fn run(mut arguments: Arguments) -> Answer {
    let Some(name) = arguments.words.next() else {
        return lines([]);
    };
    let Some((_, (usage, _, handler))) = names().zip(COMMANDS).find(|(known, _)| *known == name)
    else {
        return lines([format!("error: there is no command {name:?}; help lists them")]);
    };
    // A word too many is refused before the command acts.
    let has_room = arguments.words.clone().count() < usage.split(' ').count();
    let outcome = if has_room { handler(&mut arguments) } else { Err(Error::Usage) };
    outcome.unwrap_or_else(|error| match error {
        Error::Usage => lines([format!("usage: {usage}")]),
        _ => lines([format!("error: {error}")]),
    })
}

fn help(_: &mut Arguments) -> Outcome {
    Ok(lines(COMMANDS.iter().map(|(usage, purpose, _)| format!("{usage:42} {purpose}"))))
}

fn version(_: &mut Arguments) -> Outcome {
    Ok(lines([format!("Bulkhead {}", env!("CARGO_PKG_VERSION"))]))
}

fn audit(arguments: &mut Arguments) -> Outcome {
    let vmm = arguments.vmm;
    Ok(later(async move { lines(crate::audit::audit(vmm).await.into_lines()) }))
}
