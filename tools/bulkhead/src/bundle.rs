//! Every file that a boot loader needs for one scenario, and the script that has GRUB load them.

#[cfg(test)]
mod tests;

use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bulkhead_config::{Loaded, PendingFile};
use bulkhead_platform::processor::microcode::MODULE_TAG;
use bulkhead_scenario::{decode, encode_v1};

use crate::builtin::Images;
use crate::{files, microcode, payload};

const HYPERVISOR: &str = "bulkhead.elf";
const SCENARIO: &str = "scenario.bin";
pub const GRUB_SCRIPT: &str = "grub.cfg";
const GRUB_PRELUDE: &str = include_str!("../assets/grub-prelude.cfg");

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Multiboot {
    #[value(name = "1")]
    One,
    #[value(name = "2")]
    Two,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Encoding {
    #[value(name = "1")]
    Positional,
    #[value(name = "2")]
    NamedKeys,
}

/// VMs that boot from the same bytes share a module. Its file is named by the first tag.
struct Module {
    tags: Vec<String>,
    contents: Vec<u8>,
}

pub struct Bundle {
    hypervisor: Vec<u8>,
    modules: Vec<Module>,
    multiboot: Multiboot,
}

impl Bundle {
    pub fn assemble(images: &Images, multiboot: Multiboot, encoding: Encoding) -> Result<Self> {
        let mut bundle =
            Self { hypervisor: payload::hypervisor()?, modules: Vec::new(), multiboot };
        let compiled = images.loaded.compile()?;
        let module = match encoding {
            Encoding::NamedKeys => compiled.module,
            Encoding::Positional => {
                encode_v1(&decode(&compiled.module)?).context("--encoding 1")?
            }
        };
        bundle.add(SCENARIO.into(), module);
        for vm in images.loaded.scenario.vms.iter().filter(|vm| vm.starts_at_boot()) {
            for (tag, contents) in images.of(vm)? {
                bundle.add(tag, contents);
            }
        }
        bundle.add_microcode(microcode::named(images.loaded)?);
        if let Some((tag, file)) = compiled.seed {
            bundle.add(tag, files::read(&file)?);
        }
        Ok(bundle)
    }

    pub fn add(&mut self, tag: String, contents: Vec<u8>) {
        match self.modules.iter_mut().find(|old| old.contents == contents) {
            Some(same) => same.tags.push(tag),
            None => {
                let tags = vec![tag];
                self.modules.push(Module { tags, contents });
            }
        }
    }

    /// Adds the distribution's microcode, for which an emulator has no use.
    pub fn for_a_board(mut self, loaded: &Loaded) -> Result<Self> {
        self.add_microcode(microcode::installed(loaded)?);
        Ok(self)
    }

    /// It shares its module with no VM, because the hypervisor frees that.
    fn add_microcode(&mut self, contents: Option<Vec<u8>>) {
        let module = |contents| Module { tags: vec![MODULE_TAG.into()], contents };
        self.modules.extend(contents.map(module));
    }

    pub fn size(&self) -> u64 {
        let modules = self.modules.iter().map(|module| module.contents.len());
        (self.hypervisor.len() + modules.sum::<usize>()) as u64
    }

    fn for_each_file(&self, mut visit: impl FnMut(&str, &[u8]) -> Result<()>) -> Result<()> {
        visit(HYPERVISOR, &self.hypervisor)?;
        for module in &self.modules {
            visit(&module.tags[0], &module.contents)?;
        }
        visit(GRUB_SCRIPT, self.grub_script().as_bytes())
    }

    /// Writes the files into a directory that is thrown away afterwards.
    pub fn stage(&self, directory: &Path) -> Result<()> {
        files::create_directory(directory)?;
        self.for_each_file(|name, contents| Ok(std::fs::write(directory.join(name), contents)?))
    }

    /// Writes the files into `directory`, replacing none until all have been written.
    pub fn install(&self, directory: &Path) -> Result<()> {
        let script = directory.join(GRUB_SCRIPT);
        let mark = GRUB_PRELUDE.lines().next().unwrap_or_default();
        ensure!(
            !script.is_file() || files::read(&script)?.starts_with(mark.as_bytes()),
            "{} is not Bulkhead's, so it stays\nhelp: name a directory that is for Bulkhead alone",
            script.display()
        );
        files::create_directory(directory)?;
        let mut pending = Vec::new();
        self.for_each_file(|name, contents| {
            pending.push(PendingFile::new(&directory.join(name))?.fill(contents)?);
            Ok(())
        })?;
        Ok(pending.into_iter().try_for_each(PendingFile::commit)?)
    }

    /// What makes QEMU load the files from its working directory, with no boot loader.
    pub fn qemu_arguments(&self) -> [String; 4] {
        let modules: Vec<_> = self.modules.iter().map(|m| m.tags.join(" ")).collect();
        ["-kernel", HYPERVISOR, "-initrd", &modules.join(",")].map(str::to_owned)
    }

    /// Tags are made from VM names, whose characters mean nothing to GRUB.
    fn grub_script(&self) -> String {
        let version = match self.multiboot {
            Multiboot::One => "",
            Multiboot::Two => "2",
        };
        let mut script = GRUB_PRELUDE.to_owned();
        let mut load = |command: &str, file: &str, string: &str| {
            let command = format!("{command} \"$config_directory/{file}\" {string}");
            let _ = writeln!(script, "if ! {command}; then fail {file}; fi");
        };
        load(&format!("multiboot{version}"), HYPERVISOR, "");
        for Module { tags, .. } in &self.modules {
            let command = format!("module{version} --nounzip");
            load(&command, &tags[0], &tags.join(" "));
        }
        script + "boot\nfail bulkhead.elf\n"
    }
}
