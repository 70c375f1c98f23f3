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
    /// Reads `source`. An initramfs is fitted to the VM that it is for.
    pub fn read(&self, source: &Source, vm: Option<&Vm>) -> Result<Vec<u8>> {
        match (source, vm) {
            (Source::File(path), _) => files::read(path),
            (Source::Builtin(Builtin::Busybox), Some(vm)) => self.initramfs(vm),
            (Source::Builtin(builtin), _) => contents(*builtin, self.userland),
        }
    }

    fn initramfs(&self, vm: &Vm) -> Result<Vec<u8>> {
        let on_debian = vm.kernel.as_deref() == Some(Builtin::Debian.name());
        let mut archive = self.userland.archive(on_debian)?;
        if vm.kind == VmKind::Service {
            service::add(&mut archive, self)?;
        }
        archive.finish()
    }
}
