//! `builtin:debian`, and the way to Debian's packages. They are unpacked, never installed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::{cache, files, process, progress::Step};

/// Exact kernel versions leave the archive, so this is followed to the current one.
const METAPACKAGE: &str = "linux-image-cloud-amd64";
const APT_HELP: &str = "help: this needs Debian's package lists; run `apt-get update`";

/// The modules that `assets/busybox/rc` loads, by group, each after those that it needs.
const MODULES: &[(&str, &str)] = &[
    ("button", "button evdev"),
    (
        "virtio",
        "virtio_ring virtio virtio_pci_legacy_dev virtio_pci_modern_dev virtio_pci virtio_blk \
         failover net_failover virtio_net virtio_console rng-core virtio-rng",
    ),
];

/// A directory with `vmlinuz`, and with its modules under `root`, laid out for an initramfs.
pub fn kernel() -> Result<PathBuf> {
    let recipe = format!("{METAPACKAGE} {MODULES:?}");
    cache::entry("debian", &recipe, |scratch, entry| {
        let package = current_kernel()?;
        let files = unpack(&package, scratch)?;
        let release = package.trim_start_matches("linux-image-");
        let kernel = find(&files, &format!("vmlinuz-{release}"))?;
        fs::rename(kernel, entry.join("vmlinuz"))?;
        for (group, names) in MODULES {
            let directory = entry.join("root/lib/modules").join(release).join(group);
            fs::create_dir_all(&directory)?;
            for (order, name) in names.split(' ').enumerate() {
                // A module that has no file is built in.
                for file in [format!("{name}.ko"), format!("{name}.ko.xz")] {
                    if let Ok(module) = find(&files, &file) {
                        fs::rename(module, directory.join(format!("{order:02}-{file}")))?;
                    }
                }
            }
        }
        Ok(())
    })
}

fn current_kernel() -> Result<String> {
    process::require(&[("apt-cache", "apt")])?;
    let mut command = Command::new("apt-cache");
    command.args(["depends", METAPACKAGE]).env("LC_ALL", "C");
    let output = command.output()?;
    String::from_utf8_lossy(&output.stdout)
        .lines()
        .filter_map(|line| line.trim().strip_prefix("Depends: "))
        .find(|package| package.starts_with("linux-image-"))
        .map(str::to_owned)
        .with_context(|| format!("apt does not know {METAPACKAGE}\n{APT_HELP}"))
}

/// Downloads `package` into the empty directory `scratch`, unpacks it there and lists its files.
pub fn unpack(package: &str, scratch: &Path) -> Result<Vec<PathBuf>> {
    process::require(&[("apt-get", "apt"), ("dpkg-deb", "dpkg")])?;
    let step = &mut Step::start(format!("fetching Debian's {package}"));
    let mut download = Command::new("apt-get");
    download.args(["download", package]).current_dir(scratch);
    if let Err(error) = process::run(&mut download, step) {
        crate::interrupt::check()?;
        anyhow::bail!("{error}\n{APT_HELP}");
    }
    let archive = files::walk(scratch)?.pop();
    let mut extract = Command::new("dpkg-deb");
    extract.arg("--extract");
    extract.arg(archive.context("apt-get downloaded nothing")?);
    process::run(extract.arg(scratch), step)?;
    files::walk(scratch)
}

pub fn find<'a>(files: &'a [PathBuf], name: &str) -> Result<&'a PathBuf> {
    files
        .iter()
        .find(|path| path.ends_with(name) && path.is_file())
        .with_context(|| format!("the package has no file called {name}"))
}
