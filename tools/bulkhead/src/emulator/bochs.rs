//! Bochs: an Intel CPU with VMX, whose time-stamp counter counts instructions.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use bulkhead_scenario::Scenario;

use super::{Firmware, IMAGE, Machine, MachineOptions, Media, Wiring};
use crate::process;

/// Linux rejects the XSAVE sizes of the later models.
const MODEL: &str = "corei7_haswell_4770";
/// With many fewer, timer ticks leave an SMP Linux no time to boot.
const INSTRUCTIONS_PER_SECOND: u32 = 200_000_000;
/// Bochs keeps at most this much guest RAM in its own memory.
const MAX_RESIDENT_MIB: u64 = 2048;
/// Bochs 2.7 does not know this flag.
const DEBUGGER: &str = "-debugger";

pub fn check(options: &MachineOptions, scenario: &Scenario) -> Result<()> {
    const HELP: &str = "help: use `--on qemu`";
    ensure!(options.firmware == Firmware::Bios, "Bochs has no UEFI firmware\n{HELP}");
    ensure!(options.media == Media::Cd, "Bochs boots only from a CD\n{HELP}");
    ensure!(!options.parallel, "--parallel: Bochs runs all CPUs in one thread\n{HELP}");
    ensure!(
        !scenario.emulator.iommu && scenario.emulator.devices.is_empty(),
        "Bochs has neither the IOMMU nor the devices of [emulator]\n{HELP}"
    );
    process::require(&[("bochs", "bochs bochsbios bochs-term vgabios")])
}

pub fn command(machine: &Machine, scratch: &Path, wiring: &Wiring) -> Result<Command> {
    let (cpus, memory) = (machine.cpus(), machine.memory_mib());
    let resident = memory.min(MAX_RESIDENT_MIB);
    let serial = |port| format!("enabled=1, mode=socket-client, dev=127.0.0.1:{port}");
    let com1 = (!machine.options.no_com1).then_some(wiring.console);
    let [com1, com2] = [com1, wiring.debugger].map(|port| port.map_or("enabled=0".into(), serial));
    let extra = machine.options.extra.join("\n");
    let configuration = format!(
        "memory: guest={memory}, host={resident}
cpu: model={MODEL}, count={cpus}, ips={INSTRUCTIONS_PER_SECOND}, reset_on_triple_fault=0
romimage: file=$BXSHARE/BIOS-bochs-latest, options=fastboot
vgaromimage: file=$BXSHARE/VGABIOS-lgpl-latest
ata0-master: type=cdrom, path={IMAGE}, status=inserted
boot: cdrom
display_library: term
com1: {com1}
com2: {com2}
clock: sync=none, time0=utc
log: -
info: action=ignore
panic: action=fatal
speaker: enabled=0
{extra}
"
    );
    fs::write(scratch.join("bochsrc"), configuration)?;
    // Debian's Bochs 2.7 starts in its debugger.
    fs::write(scratch.join("debugger-script"), "continue\n")?;
    let mut command = Command::new("bochs");
    command.args(["-q", "-f", "bochsrc", "-rc", "debugger-script"]);
    // Outside its debugger, Bochs 3.0 runs several CPUs in a loop that can corrupt a guest, and whose
    // TSC is no count of instructions. `docs/emulators.md` has the details.
    if cpus > 1 && has_optional_debugger()? {
        command.arg(DEBUGGER);
    }
    command.env("TERM", "vt100");
    Ok(command)
}

fn has_optional_debugger() -> Result<bool> {
    let help = Command::new("bochs").arg("--help").output().context("cannot run bochs")?;
    Ok([help.stdout, help.stderr]
        .iter()
        .any(|text| String::from_utf8_lossy(text).contains(DEBUGGER)))
}
