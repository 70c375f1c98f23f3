//! The options that several commands share. Their comments are the help and the manual pages.

use std::path::PathBuf;

use anyhow::Result;
use bulkhead_config::Loaded;
use clap::Args;

use crate::builtin::{Images, Userland};
use crate::bundle::{Bundle, Encoding, Multiboot};

#[derive(Args)]
pub struct Input {
    /// The scenario file
    scenario: PathBuf,
    /// A board file to check the scenario against, instead of the one that it names
    #[arg(long)]
    board: Option<PathBuf>,
}

impl Input {
    pub fn load(&self) -> Result<Loaded> {
        let loaded = bulkhead_config::load(&self.scenario, self.board.as_deref())?;
        if !loaded.warnings.is_empty() {
            eprintln!("{}", loaded.warnings);
        }
        Ok(loaded)
    }
}

/// What every command that makes something bootable takes.
#[derive(Args)]
pub struct BootOptions {
    #[command(flatten)]
    pub input: Input,
    /// The Multiboot version by which GRUB starts the hypervisor. UEFI needs 2
    #[arg(long, value_name = "VERSION", default_value = "2")]
    pub multiboot: Multiboot,
    /// The encoding of the compiled scenario. A hypervisor or device model of the first release needs 1
    #[arg(long, value_name = "VERSION", default_value = "2")]
    pub encoding: Encoding,
    #[command(flatten)]
    pub userland: Userland,
    /// The tag of one more module, whose mere presence tells the hypervisor something.
    #[arg(skip)]
    marker: Option<&'static str>,
}

impl BootOptions {
    /// The defaults, for a scenario that the tool has written itself.
    pub fn with_marker(scenario: PathBuf, tag: &'static str) -> Self {
        Self {
            input: Input { scenario, board: None },
            multiboot: Multiboot::Two,
            encoding: Encoding::NamedKeys,
            userland: Userland::default(),
            marker: Some(tag),
        }
    }

    pub fn bundle(&self, loaded: &Loaded) -> Result<Bundle> {
        let userland = &self.userland;
        let mut bundle =
            Bundle::assemble(&Images { loaded, userland }, self.multiboot, self.encoding)?;
        if let Some(tag) = self.marker {
            // The hypervisor refuses an empty module.
            bundle.add(tag.into(), tag.into());
        }
        Ok(bundle)
    }
}
