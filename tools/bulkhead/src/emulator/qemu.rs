//! QEMU's q35 board, under KVM or in software emulation.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use bulkhead_scenario::{Console, EmulatedDevice, EmulatedKind, IommuKind, Size};

use super::{Emulator, Firmware, IMAGE, Machine, MachineOptions, Media, Wiring, pci_serial_ports};
use crate::process;

pub const PROGRAM: &str = "qemu-system-x86_64";
/// Software emulation has SVM but no VMX, and guests expect SVM to come with AMD's name.
const EMULATED_CPU: &str = "max,vendor=AuthenticAMD,-la57";
const UEFI_FIRMWARE: &[&str] = &[
    "/usr/share/ovmf/OVMF.fd",
    "/usr/share/edk2/ovmf/OVMF_CODE.fd",
    "/usr/share/edk2/x64/OVMF.4m.fd",
];
const BLANK_DISK: Size = Size::mib(64);

pub fn check(options: &MachineOptions) -> Result<()> {
    if options.parallel {
        const HELP: &str = "help: leave out one of the two";
        ensure!(
            values_of(options, "icount").next().is_none(),
            "--parallel: with -icount, QEMU runs all CPUs in one thread\n{HELP}"
        );
        ensure!(
            !has_accel_property(options, "thread=single"),
            "--parallel: the -accel after `--` asks for one thread\n{HELP}"
        );
    }
    process::require(&[(PROGRAM, "qemu-system-x86")])
}

/// The values that the user gives to QEMU's option `name`, which may have one dash or two.
fn values_of<'a>(options: &'a MachineOptions, name: &str) -> impl Iterator<Item = &'a str> {
    let spellings = [format!("-{name}"), format!("--{name}")];
    let pairs = options.extra.windows(2).filter(move |pair| spellings.contains(&pair[0]));
    pairs.map(|pair| pair[1].as_str())
}

fn has_accel_property(options: &MachineOptions, property: &str) -> bool {
    values_of(options, "accel").flat_map(|value| value.split(',')).any(|part| part == property)
}

/// The value of `-accel` for software emulation.
///
/// One thread is the default, because QEMU's threads race with each other: FXRSTOR on any CPU can
/// undo a change that VMRUN or #VMEXIT makes on CPU 0. `docs/emulators.md` has the details.
fn software_accelerator(options: &MachineOptions) -> &'static str {
    if options.parallel {
        "tcg,thread=multi"
    } else if has_accel_property(options, "thread=multi") {
        // QEMU heeds only the first `-accel` that works, so this one must not overrule the user's.
        // Left to itself, QEMU takes a thread for each CPU unless it counts instructions.
        "tcg"
    } else {
        "tcg,thread=single"
    }
}

struct Arguments(Command);

impl Arguments {
    fn add(&mut self, option: &str, value: impl AsRef<str>) {
        self.0.args([option, value.as_ref()]);
    }

    fn connect(&mut self, id: &str, port: u16) {
        let socket = format!("socket,id={id},host=127.0.0.1,port={port},nodelay=on");
        self.add("-chardev", socket);
    }
}

pub fn command(machine: &Machine, scratch: &Path, wiring: &Wiring) -> Result<Command> {
    let mut qemu = Arguments(Command::new(PROGRAM));
    let options = machine.options;
    let (accelerator, cpu) = match machine.emulator {
        Emulator::Kvm => ("kvm", "host"),
        _ => (software_accelerator(options), EMULATED_CPU),
    };
    qemu.0.args(["-nodefaults", "-no-reboot"]);
    qemu.add("-display", "none");
    qemu.add("-accel", accelerator);
    qemu.add("-machine", "q35,kernel-irqchip=split,memory-backend=ram");
    qemu.add("-cpu", cpu);
    qemu.add("-smp", machine.cpus().to_string());
    // Without a reservation, the board may have more RAM than the workstation.
    let size = machine.memory_mib();
    let ram = format!("memory-backend-ram,id=ram,size={size}M,reserve=off");
    qemu.add("-object", ram);
    if options.firmware == Firmware::Uefi {
        let firmware = UEFI_FIRMWARE.iter().find(|path| Path::new(path).exists());
        let missing = "cannot find UEFI firmware\nhelp: on Debian, run `apt-get install ovmf`";
        qemu.add("-bios", firmware.context(missing)?);
    }

    // The IOMMU must come before the devices that it covers, and those with fixed slots before
    // those that take any.
    if machine.scenario.emulator.iommu {
        let model = match machine.scenario.emulator.iommu_kind.unwrap_or_default() {
            IommuKind::VtD => "intel-iommu",
            IommuKind::AmdVi => "amd-iommu",
        };
        qemu.add("-device", format!("{model},intremap=on"));
    }
    qemu.connect("console", wiring.console);
    let pci_console = match machine.scenario.hypervisor.console {
        Console::Pci(address) => Some(address),
        _ => pci_serial_ports(machine.scenario).find(|_| options.no_com1),
    };
    for device in &machine.scenario.emulator.devices {
        let mut description = describe(&mut qemu, machine, device, scratch)?;
        if pci_console == Some(device.address) {
            description += ",chardev=console";
        }
        qemu.add("-device", description);
    }
    qemu.add("-device", "VGA");
    if pci_console.is_none() && !options.no_com1 {
        qemu.add("-device", "isa-serial,index=0,chardev=console");
    }
    if let Some(port) = wiring.debugger {
        qemu.connect("debugger", port);
        qemu.add("-device", "isa-serial,index=1,chardev=debugger");
    }

    let image = format!("if=none,id=boot,format=raw,readonly=on,file={IMAGE}");
    match options.media {
        Media::Cd => {
            qemu.add("-drive", image + ",media=cdrom");
            qemu.add("-device", "ide-cd,drive=boot,bootindex=0");
        }
        Media::Usb => {
            qemu.add("-drive", image);
            qemu.add("-device", "qemu-xhci");
            qemu.add("-device", "usb-storage,drive=boot,bootindex=0");
        }
        Media::Direct => {
            qemu.0.args(machine.bundle.qemu_arguments());
        }
    }
    qemu.0.args(&options.extra);
    Ok(qemu.0)
}

/// Adds what stands behind `device`, and returns the value of its `-device` option.
fn describe(
    qemu: &mut Arguments,
    machine: &Machine,
    device: &EmulatedDevice,
    scratch: &Path,
) -> Result<String> {
    let board = &machine.scenario.emulator;
    let (slot, function) = (device.address.device(), device.address.function());
    let id = format!("pci{slot}f{function}");
    let virtio =
        if board.iommu { "disable-legacy=on,iommu_platform=on" } else { "disable-legacy=on" };
    let model = match device.kind {
        EmulatedKind::Nvme => format!("nvme,serial={id},drive={id}"),
        EmulatedKind::VirtioBlk => format!("virtio-blk-pci,{virtio},drive={id}"),
        EmulatedKind::E1000e => format!("e1000e,romfile=,netdev={id}"),
        EmulatedKind::VirtioNet => format!("virtio-net-pci,{virtio},romfile=,netdev={id}"),
        EmulatedKind::Edu => format!("edu,dma_mask={:#x}", u64::MAX),
        EmulatedKind::PciSerial => "pci-serial".into(),
    };
    match device.kind {
        EmulatedKind::Nvme | EmulatedKind::VirtioBlk => {
            let disk = match &device.file {
                Some(file) => std::path::absolute(machine.directory.join(file))?,
                None => {
                    let blank = scratch.join(&id);
                    File::create(&blank)?.set_len(device.size.unwrap_or(BLANK_DISK).0)?;
                    blank
                }
            };
            ensure!(disk.exists(), "cannot find the disk {}", disk.display());
            let disk = disk.to_string_lossy().replace(',', ",,");
            qemu.add("-drive", format!("if=none,id={id},format=raw,file={disk}"));
        }
        // A guest reaches QEMU's own DHCP server and gateway, and nothing beyond.
        EmulatedKind::E1000e | EmulatedKind::VirtioNet => {
            qemu.add("-netdev", format!("user,id={id},restrict=on"));
        }
        EmulatedKind::Edu | EmulatedKind::PciSerial => {}
    }
    let in_slot = |other: &&EmulatedDevice| other.address.device() == slot;
    let multifunction = match board.devices.iter().filter(in_slot).count() {
        1 => "off",
        _ => "on",
    };
    let place = format!("addr={slot:x}.{function},multifunction={multifunction}");
    Ok(format!("{model},{place}"))
}
