//! The files that the hypervisor is given as boot modules, and the tags by which it finds them.

use alloc::{format, string::String, vec::Vec};

use crate::{Scenario, Vm};

/// Whether a boot module with this string is the image called `tag`: one of the string's words,
/// or the last path component of one, is the tag.
pub fn module_has_tag(module_string: &str, tag: &str) -> bool {
    module_string.split_whitespace().any(|word| word == tag || word.rsplit('/').next() == Some(tag))
}

/// A file that must be given to the hypervisor as a boot module.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Image {
    /// `NAME.kernel`, `NAME.initrd`, `NAME.module0` and so on, or `bulkhead.seed`.
    pub tag: String,
    /// What the scenario said: a path, or `builtin:` and a name.
    pub source: String,
}

impl Vm {
    /// The VM's files, each with its tag.
    pub fn images_mut(&mut self) -> impl Iterator<Item = (String, &mut String)> {
        let name = &self.name;
        let kernel = self.kernel.as_mut().map(|file| (format!("{name}.kernel"), file));
        let initrd = self.initrd.as_mut().map(|file| (format!("{name}.initrd"), file));
        let modules = self.modules.iter_mut().enumerate();
        let modules =
            modules.map(move |(n, module)| (format!("{name}.module{n}"), &mut module.file));
        kernel.into_iter().chain(initrd).chain(modules)
    }
}

impl Scenario {
    /// Replaces the name of each file that the hypervisor loads with its tag, and lists them.
    pub fn tag_images(&mut self) -> Vec<Image> {
        let seed = self.hypervisor.seed_file.as_mut().map(|file| ("bulkhead.seed".into(), file));
        let at_boot = self.vms.iter_mut().filter(|vm| vm.starts_at_boot());
        let replace =
            |(tag, file): (String, _)| Image { source: core::mem::replace(file, tag.clone()), tag };
        at_boot.flat_map(Vm::images_mut).chain(seed).map(replace).collect()
    }
}
