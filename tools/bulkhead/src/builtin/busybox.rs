//! `builtin:busybox`: an initramfs that gives a shell, or prints a report and powers off.

use std::path::PathBuf;

use anyhow::Result;

use super::{archive::Archive, debian};
use crate::{cache, files};

/// How `assets/busybox/rc` begins the line with which it reports a failure.
pub const FAILURE_PREFIX: &str = "bulkhead-init: failed: ";

#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Guests with builtin:busybox")]
pub struct Userland {
    /// Give shells, instead of printing a report and powering off
    #[arg(long)]
    pub interactive: bool,
    /// Add the files under DIR. Programs in etc/bulkhead.d run at start-up
    #[arg(long, value_name = "DIR")]
    overlay: Option<PathBuf>,
}

impl Userland {
    pub(super) fn archive(&self, with_debian_modules: bool) -> Result<Archive> {
        let mut archive = Archive::default();
        for directory in ["dev", "mnt", "proc", "root", "sys", "tmp", "var/run"] {
            archive.directory(directory);
        }
        archive.program("bin/busybox", files::read(&binary()?)?);
        archive.link("init", "bin/busybox");
        archive.link("bin/sh", "busybox");
        archive.file("etc/inittab", "::once:/etc/rc\n");
        archive.program("etc/rc", include_str!("../../assets/busybox/rc"));
        archive.program("bin/report", include_str!("../../assets/busybox/report"));
        // This is what acpid runs for the power button.
        archive.program("etc/acpi/PWRF/00000080", "#!/bin/sh\npoweroff\n");
        if self.interactive {
            archive.file("etc/interactive", "");
        }
        if with_debian_modules {
            archive.tree(&debian::kernel()?.join("root"))?;
        }
        if let Some(overlay) = &self.overlay {
            archive.tree(overlay)?;
        }
        Ok(archive)
    }
}

fn binary() -> Result<PathBuf> {
    const PACKAGE: &str = "busybox-static";
    let entry = cache::entry("busybox", PACKAGE, |scratch, entry| {
        let files = debian::unpack(PACKAGE, scratch)?;
        let binary = debian::find(&files, "busybox")?;
        Ok(std::fs::rename(binary, entry.join("busybox"))?)
    })?;
    Ok(entry.join("busybox"))
}
