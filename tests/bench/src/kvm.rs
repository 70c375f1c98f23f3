//! The peer: Debian's kernel with its KVM modules, and this workstation's QEMU on top.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use bulkhead_boot_tests::bochs::Bochs;
use bulkhead_boot_tests::{Overlay, guest, output_of, repository};

use crate::after;
use crate::exits::{TOTALS, checked};

const QEMU: &str = "/usr/bin/qemu-system-x86_64";
const FIRMWARE: [&str; 4] = [
    "/usr/share/seabios/bios-256k.bin",
    "/usr/share/qemu/kvmvapic.bin",
    "/usr/share/qemu/linuxboot_dma.bin",
    "/usr/share/qemu/multiboot_dma.bin",
];
/// Each after those that it needs.
const MODULES: [&str; 4] = [
    "virt/lib/irqbypass.ko",
    "arch/x86/kvm/kvm.ko",
    "arch/x86/kvm/kvm-intel.ko",
    "drivers/net/tun.ko",
];

/// The kernel that `builtin:debian` also is, unpacked once with all its modules.
pub struct Kernel {
    root: PathBuf,
    release: String,
}

impl Kernel {
    pub fn fetch() -> Self {
        let depends = output_of(
            Command::new("apt-cache")
                .args(["depends", "linux-image-cloud-amd64"])
                .env("LC_ALL", "C"),
        );
        let release = after(&depends, "Depends: linux-image-").to_owned();
        let root = repository().join("target/bench").join(&release);
        if !root.exists() {
            fs::create_dir_all(root.parent().unwrap()).unwrap();
            let work = tempfile::tempdir_in(root.parent().unwrap()).unwrap();
            let package = format!("linux-image-{release}");
            output_of(Command::new("apt-get").args(["download", &package]).current_dir(&work));
            let archive = fs::read_dir(&work).unwrap().next().expect("a package").unwrap().path();
            output_of(
                Command::new("dpkg-deb")
                    .arg("--extract")
                    .arg(archive)
                    .arg("root")
                    .current_dir(&work),
            );
            fs::rename(work.path().join("root"), &root).unwrap();
        }
        Self { root, release }
    }

    pub fn image(&self) -> PathBuf {
        self.root.join(format!("boot/vmlinuz-{}", self.release))
    }

    /// An overlay that loads KVM, runs `prepare`, and then runs QEMU with `arguments`.
    pub fn running_qemu(&self, prepare: &str, arguments: &str) -> Overlay {
        let overlay = Overlay::running(&format!(
            "for module in /kvm/*.ko; do insmod $module; done\n{prepare}\n\
             qemu-system-x86_64 -L /kvm -accel kvm -nodefaults -display none -serial stdio -no-reboot {arguments} </dev/null"
        ));
        let modules = self.root.join("lib/modules").join(&self.release).join("kernel");
        for (order, module) in MODULES.iter().enumerate() {
            overlay.copy(modules.join(module), format!("kvm/{order}.ko"));
        }
        for file in FIRMWARE {
            overlay.copy(file, Path::new("kvm").join(Path::new(file).file_name().unwrap()));
        }
        overlay.program(QEMU);
        overlay
    }

    /// What the bench guest prints under KVM in Bochs.
    pub fn exits(&self, mitigations: &str) -> String {
        let overlay = self.running_qemu("", "-cpu host,-pmu,-vmx -m 32 -kernel /guest");
        overlay.copy(guest("bench"), "guest");
        let command_line = format!("console=ttyS0 quiet mitigations={mitigations}");
        let machine = Bochs::with_linux(&self.image(), &overlay.builtin("busybox"), &command_line);
        checked(machine.run_until(TOTALS).serial)
    }
}
