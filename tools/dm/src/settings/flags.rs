//! The command line, in the syntax of ACRN's `acrn-dm`, so that its launch scripts carry over.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use bulkhead_abi::GuestFlags;
use bulkhead_loader::SerialPort;
use bulkhead_scenario::{COM_PORTS, Size, Uuid};
use lexopt::Arg::{Long, Short, Value};
use lexopt::{Parser, ValueExt};

use super::{Cpus, Endpoint, Settings, scenario, slots};

const DEFAULT_SCENARIO: &str = "/etc/bulkhead/scenario.bin";

#[derive(Debug)]
pub enum Command {
    Launch(Box<Settings>),
    Print(&'static str),
}

type Apply = fn(&mut Settings, &str) -> Result<()>;

/// The flags that take a value, by their letter and their word.
const OPTIONS: &[(Option<char>, &str, Apply)] = &[
    (Some('m'), "memsize", set_memory),
    (Some('k'), "kernel", set_kernel),
    (Some('E'), "elf_file", set_kernel),
    (Some('r'), "ramdisk", set_initrd),
    (Some('B'), "bootargs", set_cmdline),
    (Some('s'), "pci_slot", slots::add),
    (Some('l'), "lpc", add_uart),
    (Some('U'), "uuid", set_uuid),
    (None, "cpu_affinity", set_cpus),
    (None, "mac_seed", set_mac_seed),
];

pub fn parse(arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Command> {
    let mut parser = Parser::from_args(arguments);
    let (mut options, mut names, mut unsupported) = (Vec::new(), Vec::new(), Vec::new());
    let (mut scenario, mut flags) = (None::<PathBuf>, GuestFlags::empty());
    while let Some(argument) = parser.next()? {
        let is_named = |&&(letter, word, _): &&(Option<char>, _, _)| {
            letter.map(Short).as_ref() == Some(&argument) || argument == Long(word)
        };
        if let Some(&(_, word, apply)) = OPTIONS.iter().find(is_named) {
            options.push((word, apply, parser.value()?.string()?));
            continue;
        }
        match argument {
            Short('h') | Long("help") => return Ok(Command::Print(include_str!("usage.txt"))),
            Short('v') | Long("version") => {
                return Ok(Command::Print(concat!("bulkhead-dm ", env!("CARGO_PKG_VERSION"))));
            }
            Long("scenario") => scenario = Some(parser.value()?.into()),
            Long("rtvm") => flags |= GuestFlags::REAL_TIME,
            Long("lapic_pt") => flags |= GuestFlags::LAPIC_PASSTHROUGH,
            Long("enable_trusty") => flags |= GuestFlags::SECURE_WORLD,
            // Every VM gets ACPI tables.
            Short('A') | Long("acpi") => {}
            Value(name) => names.push(name.string()?),
            Short(letter) => unsupported.push(format!("-{letter}")),
            Long(word) => {
                unsupported.push(format!("--{word}"));
                parser.optional_value();
            }
        }
    }
    ensure!(
        unsupported.is_empty(),
        "not supported: {}; --help lists what is",
        unsupported.join(", ")
    );
    let [name] = &names[..] else {
        bail!("expected the name of one VM, and got {names:?}; try --help");
    };

    let has_kernel = options.iter().any(|(word, ..)| ["kernel", "elf_file"].contains(word));
    let mut settings = match scenario.or((!has_kernel).then(|| DEFAULT_SCENARIO.into())) {
        Some(path) => scenario::read(&path, name).with_context(|| path.display().to_string())?,
        None => Settings { name: name.clone(), ..Settings::default() },
    };
    settings.flags |= flags;
    let apply = |(word, apply, value): &(_, Apply, String)| {
        Some(format!("--{word} {value}: {:#}", apply(&mut settings, value).err()?))
    };
    let problems: Vec<_> = options.iter().filter_map(apply).collect();
    ensure!(problems.is_empty(), "{}", problems.join("\n"));
    settings.complete()?;
    Ok(Command::Launch(settings.into()))
}

/// A bare number is in MiB.
fn set_memory(settings: &mut Settings, size: &str) -> Result<()> {
    let unit = if size.bytes().all(|byte| byte.is_ascii_digit()) { "M" } else { "" };
    settings.memory = format!("{size}{unit}").parse::<Size>()?.0;
    Ok(())
}

fn set_kernel(settings: &mut Settings, path: &str) -> Result<()> {
    (settings.kernel, settings.raw) = (Some(path.into()), None);
    Ok(())
}

fn set_initrd(settings: &mut Settings, path: &str) -> Result<()> {
    settings.initrd = Some(path.into());
    Ok(())
}

fn set_cmdline(settings: &mut Settings, text: &str) -> Result<()> {
    settings.cmdline = text.into();
    Ok(())
}

fn set_mac_seed(settings: &mut Settings, seed: &str) -> Result<()> {
    settings.mac_seed = seed.into();
    Ok(())
}

fn set_uuid(settings: &mut Settings, uuid: &str) -> Result<()> {
    settings.uuid = Some(uuid.parse::<Uuid>()?.0);
    Ok(())
}

fn set_cpus(settings: &mut Settings, list: &str) -> Result<()> {
    let ids: Result<_, _> = list.split(',').map(|id| id.trim().parse()).collect();
    settings.cpus = Cpus::ApicIds(ids.context("expected APIC IDs, such as 2,4")?);
    Ok(())
}

fn add_uart(settings: &mut Settings, text: &str) -> Result<()> {
    let (name, end) = text.split_once(',').context("expected comN,END")?;
    let mut ports = (1..).zip(COM_PORTS);
    let found = ports.find(|(number, _)| name.eq_ignore_ascii_case(&format!("com{number}")));
    let (_, (port, irq)) =
        found.with_context(|| format!("{name} is not supported: there are com1 to com4"))?;
    let port = SerialPort { port, irq };

    if port == SerialPort::COM1 {
        settings.flags.set(GuestFlags::HYPERVISOR_CONSOLE, end == "console");
        settings.hypervisor_uarts.retain(|&other| other != port);
    }
    let mut taken = settings.uarts.iter().map(|(port, _)| port).chain(&settings.hypervisor_uarts);
    ensure!(taken.all(|other| other.port != port.port), "the VM already has {name}");
    let endpoint = match (end, end.split_once(':')) {
        ("console", _) => {
            ensure!(port == SerialPort::COM1, "only com1 can be on the hypervisor's console");
            settings.hypervisor_uarts.push(port);
            return Ok(());
        }
        ("stdio", _) => Endpoint::Stdio,
        ("pty", _) => Endpoint::Pty,
        (_, Some(("file", path))) => Endpoint::File(path.into()),
        (_, Some(("socket", path))) => Endpoint::Socket(path.into()),
        (path, _) => Endpoint::Terminal(path.into()),
    };
    settings.uarts.push((port, endpoint));
    Ok(())
}
