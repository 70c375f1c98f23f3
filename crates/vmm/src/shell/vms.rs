//! The commands about VMs and their vCPUs.

use alloc::{boxed::Box, format, string::String, sync::Arc, vec::Vec};

use bulkhead_devices::IoApic;
use bulkhead_scenario::VmKind;

use super::{
    Answer,
    arguments::{Arguments, Error},
    commands::{Outcome, hex_dump, ioapic_table, later, lines, table},
};
use crate::{
    vcpu::{self, Mailbox, REASONS, Requests, Snapshot},
    vm::{Ending, State, Vm},
};

pub fn list(arguments: &mut Arguments) -> Outcome {
    let vmm = arguments.vmm;
    let row = |(id, config): (usize, &bulkhead_scenario::Vm)| {
        let kind = match config.kind {
            VmKind::PreLaunched => "pre-launched",
            VmKind::Service => "service",
            VmKind::PostLaunched => "post-launched",
        };
        let state = match vmm.vm(id).map(|vm| vm.state()) {
            None | Some(State::Destroyed) => "absent",
            Some(State::Created) => "created",
            Some(State::Scrubbing(_)) => "starting",
            Some(State::Running) => "running",
            Some(State::Stopping(_) | State::Draining(_) | State::Ended(_)) => "stopping",
            Some(State::Off) => "off",
            Some(State::Paused) => "paused",
        };
        format!("{id:>2}  {:16} {kind:14} {state:9} {:?}", config.name, config.cpus)
    };
    let rows = vmm.scenario.vms.iter().enumerate().map(row);
    Ok(table("ID  NAME             KIND           STATE     CPUS", rows))
}

pub fn vcpus(arguments: &mut Arguments) -> Outcome {
    let mut rows = Vec::new();
    for vm in arguments.vmm.vms() {
        for vcpu @ Mailbox { index, cpu, apic_id, .. } in vm.vcpus.iter().map(Arc::as_ref) {
            let state = format!("{:?}", vcpu.state()).to_lowercase();
            rows.push(format!("{:16} {index:>4} {cpu:>4} {apic_id:>5}  {state}", vm.name()));
        }
    }
    Ok(table("VM               VCPU  CPU  APIC  STATE", rows.into_iter()))
}

/// The log tells how these go on.
fn acted(vm: &Vm, accepted: bool, otherwise: &'static str) -> Outcome {
    accepted.then(|| lines([])).ok_or(Error::WrongState(vm.name(), otherwise))
}

pub fn start(arguments: &mut Arguments) -> Outcome {
    let vm = arguments.vm()?;
    let otherwise =
        if vm.is_post_launched() { "is started by its device model" } else { "is not off" };
    acted(&vm, vm.power_on(), otherwise)
}

pub fn stop(arguments: &mut Arguments) -> Outcome {
    let vm = arguments.vm()?;
    acted(&vm, vm.stop(Ending::Stopped), "is not running")
}

pub fn restart(arguments: &mut Arguments) -> Outcome {
    let vm = arguments.vm()?;
    acted(&vm, vm.stop(Ending::Reboot) || vm.power_on(), "is not running")
}

pub fn console(arguments: &mut Arguments) -> Outcome {
    arguments.vmm.console.focus(arguments.vm_id()?);
    Ok(lines([]))
}

pub fn exits(arguments: &mut Arguments) -> Outcome {
    let vm = arguments.vm()?;
    let heading: String =
        vm.vcpus.iter().map(|vcpu| format!("{:>12}", format!("VCPU{}", vcpu.index))).collect();
    let row = |(index, reason): (usize, &&str)| {
        let counts = vm.vcpus.iter().map(|vcpu| format!("{:>12}", vcpu.exits.get(index)));
        format!("{reason:12}{}", String::from_iter(counts))
    };
    Ok(table(&format!("{:12}{heading}", "REASON"), REASONS.iter().enumerate().map(row)))
}

pub fn ioapic(arguments: &mut Arguments) -> Outcome {
    let ioapic = &arguments.vm()?.controllers.ioapic;
    Ok(ioapic_table((0..IoApic::PINS).map(|pin| (pin.into(), ioapic.entry(pin).0))))
}

pub fn registers(arguments: &mut Arguments) -> Outcome {
    let vm = arguments.open_vm()?;
    with_snapshot(arguments, vm, |snapshot| lines([format!("{snapshot}")]))
}

pub fn physical_memory(arguments: &mut Arguments) -> Outcome {
    let (vm, address) = (arguments.open_vm()?, arguments.hex()?);
    let length = arguments.optional(Arguments::number)?;
    Ok(hex_dump(address, length, move |address, row| vm.ram().read(address, row)))
}

pub fn virtual_memory(arguments: &mut Arguments) -> Outcome {
    let (vm, address) = (arguments.open_vm()?, arguments.hex()?);
    let length = arguments.optional(Arguments::number)?;
    with_snapshot(arguments, vm.clone(), move |snapshot| {
        let vm = vm.clone();
        hex_dump(address, length, move |address, row| {
            (snapshot.paging()?.read(&vm.ram(), address, row) == row.len()).then_some(())
        })
    })
}

/// Asks the vCPU that the next argument names for its registers, which makes it exit once.
fn with_snapshot(
    arguments: &mut Arguments,
    vm: Arc<Vm>,
    show: impl Fn(Box<Snapshot>) -> Answer + Send + 'static,
) -> Outcome {
    let vcpu = arguments.vcpu(&vm)?;
    *vcpu.snapshot.lock() = None;
    vcpu.request(Requests::SNAPSHOT);
    Ok(later(move || {
        let is_gone = vcpu.state() == vcpu::State::Invalid || vm.state() == State::Destroyed;
        let gone =
            || is_gone.then(|| lines([format!("error: {} no longer has that vCPU", vm.name())]));
        vcpu.snapshot.lock().take().map(&show).or_else(gone)
    }))
}
