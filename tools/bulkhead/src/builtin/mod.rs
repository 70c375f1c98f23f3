//! Turns what a scenario names, a file or `builtin:NAME`, into bytes.

mod archive;
mod busybox;
mod debian;
mod lean;
mod service;

use anyhow::Result;
use bulkhead_config::{Builtin, Loaded, Source};
use bulkhead_scenario::{Vm, VmKind};

use crate::files;
pub use busybox::{FAILURE_PREFIX, Userland};

/// A builtin as it is outside any scenario.
pub fn contents(builtin: Builtin, userland: &Userland) -> Result<Vec<u8>> {
    match builtin {
        Builtin::Debian => files::read(&debian::kernel()?.join("vmlinuz")),
        Builtin::Lean => files::read(&lean::kernel()?),
        Builtin::Busybox => userland.archive(true)?.finish(),
    }
}

/// The source of every file that a scenario boots from.
pub struct Images<'a> {
    pub loaded: &'a Loaded,
    pub userland: &'a Userland,
}

impl Images<'_> {
    /// The tag and the contents of each of `vm`'s images, if it can boot from them.
    pub fn of(&self, vm: &Vm) -> Result<Vec<(String, Vec<u8>)>> {
        let read = |(tag, source)| Ok((tag, self.read(&source, vm)?));
        let images = self.loaded.images(vm).into_iter().map(read).collect::<Result<Vec<_>>>()?;
        self.loaded.check_fit(vm, images.iter().map(|(_, contents)| &contents[..]))?;
        Ok(images)
    }

    fn read(&self, source: &Source, vm: &Vm) -> Result<Vec<u8>> {
        match source {
            Source::File(path) => files::read(path),
            Source::Builtin(Builtin::Busybox) => self.initramfs(vm),
            Source::Builtin(builtin) => contents(*builtin, self.userland),
        }
    }

    /// `builtin:busybox`, fitted to the VM that it is for.
    fn initramfs(&self, vm: &Vm) -> Result<Vec<u8>> {
        let on_debian = vm.kernel.as_deref() == Some(Builtin::Debian.name());
        let mut archive = self.userland.archive(on_debian)?;
        if vm.kind == VmKind::Service {
            service::add(&mut archive, self)?;
        }
        archive.finish()
    }
}
