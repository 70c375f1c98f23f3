//! The table of commands. Those that ACRN's shell has keep their names.

use alloc::{boxed::Box, format, string::String, vec::Vec};

use super::{
    Answer,
    arguments::{Arguments, Error},
    machine, vms,
};
use crate::Vmm;

pub type Outcome = Result<Answer, Error>;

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
    ("loglevel [CONSOLE [RINGS [HUB]]]", "show or set the log's levels", machine::log_levels),
    ("trace", "dump the latest exits, for `bulkhead trace`", machine::trace),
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

pub fn run(vmm: &'static Vmm, line: &str) -> Answer {
    let mut words = line.split_whitespace().peekable();
    let Some(name) = words.next() else {
        return lines([]);
    };
    let Some((_, (usage, _, handler))) = names().zip(COMMANDS).find(|(known, _)| *known == name)
    else {
        return lines([format!("error: there is no command {name:?}; help lists them")]);
    };
    // A word too many is refused before the command acts.
    let outcome = match words.clone().count() < usage.split(' ').count() {
        true => handler(&mut Arguments { vmm, words }),
        false => Err(Error::Usage),
    };
    outcome.unwrap_or_else(|error| match error {
        Error::Usage => lines([format!("usage: {usage}")]),
        _ => lines([format!("error: {error}")]),
    })
}

/// An answer that is complete already.
pub fn lines(lines: impl IntoIterator<Item = String>) -> Answer {
    Box::new(Vec::from_iter(lines.into_iter().map(|line| line + "\n")).into_iter())
}

/// An answer that another CPU has yet to provide.
pub fn later(mut poll: impl FnMut() -> Option<Answer> + Send + 'static) -> Answer {
    let mut answer = None;
    Box::new(core::iter::from_fn(move || {
        answer = answer.take().or_else(&mut poll);
        answer.as_mut().map_or(Some(String::new()), Iterator::next)
    }))
}

/// Memory in rows of 16 bytes, up to the first row that `read` refuses. Rows are aligned, so each
/// lies in one page.
pub fn hex_dump(
    start: u64,
    length: Option<u32>,
    read: impl Fn(u64, &mut [u8]) -> Option<()> + Send + 'static,
) -> Answer {
    const ROW: u64 = 16;
    const DEFAULT_LENGTH: u32 = 128;
    let mut range = start..start.saturating_add(length.unwrap_or(DEFAULT_LENGTH).into());
    Box::new(core::iter::from_fn(move || {
        let address = range.clone().next()?;
        let size = (ROW - address % ROW).min(range.end - address);
        let row = &mut [0; ROW as usize][..size as usize];
        if read(address, row).is_none() {
            range.start = range.end;
            return Some(format!("error: {}\n", Error::Unmapped(address)));
        }
        range.start += size;
        let hex: String = row.iter().map(|byte| format!(" {byte:02x}")).collect();
        let shown = |&byte: &u8| if byte.is_ascii_graphic() { byte.into() } else { '.' };
        let text: String = row.iter().map(shown).collect();
        Some(format!("{address:016x} {hex:48}  {text}\n"))
    }))
}

/// Redirection entries with their lines.
pub fn ioapic_table(entries: impl IntoIterator<Item = (u32, u64)>) -> Answer {
    let row = |(line, bits)| {
        let entry = bulkhead_devices::RedirectionEntry(bits);
        let trigger = if entry.is_level_triggered() { "level" } else { "edge" };
        let polarity = if entry.is_active_low() { "low" } else { "high" };
        let mask = if entry.is_masked() { "masked" } else { "open" };
        let vector = entry.vector();
        format!("{line:>4}  {bits:016x}  {vector:#04x}    {trigger:7}  {polarity:6}  {mask}")
    };
    table("LINE  ENTRY             VECTOR  TRIGGER  ACTIVE  MASK", entries.into_iter().map(row))
}

pub fn table(heading: &str, rows: impl Iterator<Item = String>) -> Answer {
    lines([heading.into()].into_iter().chain(rows))
}

fn help(_: &mut Arguments) -> Outcome {
    Ok(lines(COMMANDS.iter().map(|(usage, purpose, _)| format!("{usage:42} {purpose}"))))
}

fn version(_: &mut Arguments) -> Outcome {
    Ok(lines([format!("Bulkhead {}", env!("CARGO_PKG_VERSION"))]))
}
