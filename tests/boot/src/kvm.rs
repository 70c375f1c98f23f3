//! A KVM host for an emulator: Debian's kernel with its modules, and this workstation's QEMU.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{Backend, Overlay, cache, output_of};

const QEMU: &str = "/usr/bin/qemu-system-x86_64";
const FIRMWARE: [&str; 5] = [
    "/usr/share/seabios/bios-256k.bin",
    "/usr/share/seabios/vgabios-stdvga.bin",
    "/usr/share/qemu/kvmvapic.bin",
    "/usr/share/qemu/linuxboot_dma.bin",
    "/usr/share/qemu/multiboot_dma.bin",
];

/// Shell commands that load what [`Kernel::install`] has added.
pub const LOAD_MODULES: &str = "for module in /kvm/*; do insmod $module; done";

/// The kernel that `builtin:debian` also is, unpacked once with all its modules.
pub struct Kernel {
    root: PathBuf,
    release: String,
}

impl Kernel {
    pub fn fetch() -> Self {
        let mut depends = Command::new("apt-cache");
        depends.args(["depends", "linux-image-cloud-amd64"]).env("LC_ALL", "C");
        let depends = output_of(&mut depends);
        let release = depends.lines().find_map(|line| line.split("Depends: linux-image-").nth(1));
        let release = release.expect("apt knows Debian's kernel").to_owned();
        let root = cache::entry(&release, |root| {
            let archives = tempfile::tempdir_in(root).unwrap();
            let mut download = Command::new("apt-get");
            download.args(["download", &format!("linux-image-{release}")]);
            output_of(download.current_dir(&archives));
            cache::unpack(archives.path(), root);
        });
        Self { root, release }
    }

    pub fn image(&self) -> PathBuf {
        self.root.join(format!("boot/vmlinuz-{}", self.release))
    }

    /// Adds KVM's modules for this back end, and QEMU with its firmware.
    pub fn install(&self, overlay: &Overlay, backend: Backend) {
        let vendor = match backend {
            Backend::Vmx => "arch/x86/kvm/kvm-intel",
            Backend::Svm => "arch/x86/kvm/kvm-amd",
        };
        // Each after those that it needs. One that has no file is built in, or not needed.
        let modules = ["virt/lib/irqbypass", "arch/x86/kvm/kvm", vendor, "drivers/net/tun"];
        for (order, file) in modules.into_iter().filter_map(|name| self.module(name)).enumerate() {
            let name = file.file_name().unwrap().display();
            overlay.copy(&file, format!("kvm/{order}-{name}"));
        }
        for file in FIRMWARE {
            overlay.copy(file, file);
        }
        overlay.copy(QEMU, QEMU);
        overlay.libraries_of(Path::new(QEMU));
    }

    /// Debian 13 has moved the modules to `/usr`, and compresses them.
    fn module(&self, name: &str) -> Option<PathBuf> {
        let release = &self.release;
        let places = [("lib", "ko"), ("usr/lib", "ko.xz")];
        let files = places.map(|(top, end)| format!("{top}/modules/{release}/kernel/{name}.{end}"));
        files.into_iter().map(|file| self.root.join(file)).find(|file| file.exists())
    }
}
