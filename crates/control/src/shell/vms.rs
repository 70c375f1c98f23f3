//! The commands about VMs and their vCPUs.

use alloc::{boxed::Box, format, sync::Arc};

use bulkhead_devices::IoApic;
use bulkhead_scenario::VmKind;
use bulkhead_types::GuestPhys;
use bulkhead_vmm::vcpu::RegisterDump;
use bulkhead_vmm::vcpu_shared::{REASONS, VcpuShared};
use bulkhead_vmm::vm::{ShutdownReason, State, Vm};

use super::answer::{Answer, Outcome, hex_dump, ioapic_table, later, lines, row_of_cells, table};
use super::arguments::{Arguments, Error};

pub fn list(arguments: &mut Arguments) -> Outcome {
    let vmm = arguments.vmm;
    let row = move |(id, config): (usize, &bulkhead_scenario::Vm)| {
        let kind = match config.kind {
            VmKind::PreLaunched => "pre-launched",
            VmKind::Service => "service",
            VmKind::PostLaunched => "post-launched",
        };
        let state = match vmm.vms.get(id).map(|vm| vm.state()) {
            None | Some(State::Destroyed) => "absent",
            Some(State::Created) => "created",
            Some(State::Scrubbing) => "starting",
            Some(State::Running) => "running",
            Some(State::Stopping(_) | State::Draining(_) | State::Ended(_)) => "stopping",
            Some(State::Halting(_) | State::Quiescing(_)) => "stopping",
            Some(State::Off) => "off",
            Some(State::Paused) => "paused",
        };
        format!("{id:>2}  {:16} {kind:14} {state:9} {:?}", config.name, config.cpus)
    };
    let rows = vmm.scenario.vms.iter().enumerate().map(row);
    Ok(table("ID  NAME             KIND           STATE     CPUS", rows))
}

pub fn vcpus(arguments: &mut Arguments) -> Outcome {
    let row = |vm: &Vm, vcpu @ VcpuShared { index, cpu, apic_id, .. }: &VcpuShared| {
        let state = format!("{:?}", vcpu.state()).to_lowercase();
        format!("{:16} {index:>4} {cpu:>4} {apic_id:>5}  {state}", vm.name())
    };
    let rows_of =
        move |vm: Arc<Vm>| (0..vm.vcpus.len()).map(move |index| row(&vm, &vm.vcpus[index]));
    Ok(table("VM               VCPU  CPU  APIC  STATE", arguments.vmm.vms.iter().flat_map(rows_of)))
}

/// A command that is accepted prints nothing, because the log reports its progress.
fn acted(vm: &Vm, accepted: bool, otherwise: &'static str) -> Outcome {
    accepted.then(|| lines([])).ok_or(Error::WrongState(vm.name(), otherwise))
}

pub fn start(arguments: &mut Arguments) -> Outcome {
    let vm = arguments.vm()?;
    let otherwise =
        if vm.config.is_post_launched() { "is started by its device model" } else { "is not off" };
    acted(&vm, vm.power_on(), otherwise)
}

pub fn stop(arguments: &mut Arguments) -> Outcome {
    let vm = arguments.vm()?;
    acted(&vm, vm.stop(ShutdownReason::Stopped), "is not running")
}

pub fn restart(arguments: &mut Arguments) -> Outcome {
    let vm = arguments.vm()?;
    acted(&vm, vm.stop(ShutdownReason::Reboot) || vm.power_on(), "is not running")
}

pub fn console(arguments: &mut Arguments) -> Outcome {
    arguments.vmm.console.focus(arguments.vm_id()?);
    Ok(lines([]))
}

pub fn exits(arguments: &mut Arguments) -> Outcome {
    let vm = arguments.vm()?;
    let columns = vm.vcpus.len();
    let heading = row_of_cells(format!("{:12}", "REASON"), columns, |index| {
        format!("{:>12}", format!("VCPU{index}"))
    });
    let row = move |(reason, name): (usize, &str)| {
        let vm = vm.clone();
        let count = move |index: usize| format!("{:>12}", vm.vcpus[index].exits.get(reason));
        row_of_cells(format!("{name:12}"), columns, count)
    };
    Ok(Answer::Text(Box::new(heading.chain(REASONS.into_iter().enumerate().flat_map(row)))))
}

pub fn ioapic(arguments: &mut Arguments) -> Outcome {
    let ioapic = arguments.vm()?.devices.controllers.ioapic.clone();
    Ok(ioapic_table((0..IoApic::PINS).map(move |pin| (pin.into(), ioapic.entry(pin).0))))
}

pub fn registers(arguments: &mut Arguments) -> Outcome {
    let vm = arguments.open_vm()?;
    with_registers(arguments, vm, |dump| lines(dump.clone().lines()))
}

pub fn physical_memory(arguments: &mut Arguments) -> Outcome {
    let (vm, address) = (arguments.open_vm()?, arguments.hex()?);
    let length = arguments.optional(Arguments::number)?;
    Ok(hex_dump(address, length, move |address, row| vm.ram().read(GuestPhys::new(address), row)))
}

pub fn virtual_memory(arguments: &mut Arguments) -> Outcome {
    let (vm, address) = (arguments.open_vm()?, arguments.hex()?);
    let length = arguments.optional(Arguments::number)?;
    with_registers(arguments, vm.clone(), move |dump| {
        let (vm, paging) = (vm.clone(), dump.paging());
        hex_dump(address, length, move |address, row| {
            (paging?.read(&vm.ram(), address, row) == row.len()).then_some(())
        })
    })
}

/// Asks the vCPU that the next argument names for its registers, which makes it exit once.
fn with_registers(
    arguments: &mut Arguments,
    vm: Arc<Vm>,
    show: impl Fn(&RegisterDump) -> Answer + 'static,
) -> Outcome {
    let call = arguments.vmm.cpus.dump_registers(arguments.vcpu(&vm)?);
    Ok(later(async move {
        match call.wait().await {
            Some(dump) => show(dump),
            None => lines([format!("error: {} no longer has that vCPU", vm.name())]),
        }
    }))
}
