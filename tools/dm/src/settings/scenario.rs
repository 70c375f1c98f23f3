//! A VM's settings from the compiled scenario, the same file that the hypervisor boots with.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use bulkhead_abi::GuestFlags;
use bulkhead_loader::{Raw, SerialPort};
use bulkhead_scenario::{ConsoleBackend, PciFunction, Scenario, Virtio, VirtioKind, Vm};

use super::{Disk, Endpoint, Function, Settings, parse_mac};

/// Relative paths in the scenario start at its folder.
pub fn read(path: &Path, name: &str) -> Result<Settings> {
    let scenario = bulkhead_scenario::decode(&fs::read(path).context("cannot read the scenario")?)?;
    let launchable = || scenario.vms.iter().filter(|vm| !vm.starts_at_boot());
    let vm = launchable().find(|vm| vm.name == name).with_context(|| {
        let names: Vec<_> = launchable().map(|vm| &vm.name).collect();
        format!("no post-launched VM is named \"{name}\"; there are {names:?}")
    })?;
    let folder = path.parent().unwrap_or(path);

    let mut settings = Settings {
        name: name.into(),
        memory: vm.memory_bytes(),
        flags: vm.guest_flags() | GuestFlags::HYPERVISOR_CONSOLE,
        kernel: vm.kernel.as_ref().map(|file| folder.join(file)),
        raw: Raw::new(vm.load_address, vm.entry_address),
        initrd: vm.initrd.as_ref().map(|file| folder.join(file)),
        modules: vm
            .modules
            .iter()
            .map(|module| (folder.join(&module.file), module.cmdline.clone()))
            .collect(),
        cmdline: vm.cmdline.clone(),
        hypervisor_uarts: hypervisor_uarts(&scenario, vm),
        epc: vm.epc.map(|epc| epc.window().range()),
        ..Settings::default()
    };
    let uart_lines = settings.hypervisor_uarts.iter().map(|uart| uart.irq.into());
    settings.taken_lines =
        vm.passthrough.interrupts.iter().map(|line| line.guest_irq()).chain(uart_lines).collect();
    for (slot, function) in scenario.pci_functions(vm) {
        let function = match function {
            PciFunction::Virtio(index) => virtio(&vm.virtio[index], folder)?,
            PciFunction::Passthrough(index) => {
                let device = &vm.passthrough.pci[index];
                Function::Passthrough { address: device.address, force_intx: device.irq.is_some() }
            }
            PciFunction::SharedMemory { .. } | PciFunction::SerialLink { .. } => {
                Function::OfTheHypervisor
            }
        };
        settings.add_function(slot, function)?;
    }
    Ok(settings)
}

fn hypervisor_uarts(scenario: &Scenario, vm: &Vm) -> Vec<SerialPort> {
    let ends = scenario.serial_links.iter().flat_map(|link| &link.ends);
    let links = ends.filter(|end| end.vm == vm.name).filter_map(|end| end.legacy());
    let uarts = vm.uarts().into_iter().map(|uart| (uart.port, uart.irq)).chain(links);
    let mut ports: Vec<_> = uarts.map(|(port, irq)| SerialPort { port, irq }).collect();
    if ports.iter().all(|uart| uart.port != SerialPort::COM1.port) {
        ports.insert(0, SerialPort::COM1);
    }
    ports
}

fn virtio(device: &Virtio, folder: &Path) -> Result<Function> {
    let path =
        || anyhow::Ok(folder.join(device.path.as_ref().context("a virtio device lacks its path")?));
    Ok(match device.kind {
        VirtioKind::Block => Function::Block(Disk {
            path: path()?,
            size_if_missing: device.size.map(|size| size.0),
            read_only: device.read_only,
            write_through: false,
            queues: device.queues.unwrap_or(1),
        }),
        VirtioKind::Net => Function::Net {
            tap: device.tap.clone().context("a network card lacks its tap")?,
            mac: device.mac.as_deref().map(parse_mac).transpose()?,
        },
        VirtioKind::Console => Function::Console(match device.backend.unwrap_or_default() {
            ConsoleBackend::Stdio => Endpoint::Stdio,
            ConsoleBackend::Pty => Endpoint::Pty,
            ConsoleBackend::Socket => Endpoint::Socket(path()?),
            ConsoleBackend::File => Endpoint::File(path()?),
        }),
        VirtioKind::Entropy => Function::Entropy,
    })
}
