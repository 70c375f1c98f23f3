//! Rules for the files that a scenario names: they exist, and each kernel fits its VM.

use std::{fs, path::Path};

use bulkhead_scenario::{Report, Scenario, Vm, placed};

use super::fit;
use crate::{Builtin, Source, conform::nearest, folder::Folder};

/// Starts a path that `import` could not know.
pub const TO_FILL_IN: &str = "FILL-IN/";
const SHORTEST_SEED: u64 = 32;

pub fn check(scenario: &Scenario, folder: &Folder, report: &mut Report) {
    let mut files = Files { folder, report };
    for (at, vm) in placed("vm", &scenario.vms) {
        if is_packed(scenario, vm) {
            files.images(&at, vm);
        } else if let Some(kernel) = &vm.kernel {
            files.is_filled_in(&format!("{at}.kernel"), kernel);
        }
    }
    if let Some(seed) = &scenario.hypervisor.seed_file
        && let Some(length @ ..SHORTEST_SEED) = files.length("hypervisor.seed_file", seed)
    {
        files
            .report
            .error("hypervisor.seed_file", format!("the seed has only {length} bytes"))
            .help(format!("make one with `head -c {SHORTEST_SEED} /dev/urandom`"));
    }
    if let Some(name) = scenario.hypervisor.microcode_path()
        && !folder.root().join(name).is_dir()
    {
        files.length("hypervisor.microcode", name);
    }
    for (at, device) in placed("emulator.device", &scenario.emulator.devices) {
        if let Some(file) = &device.file {
            files.length(&format!("{at}.file"), file);
        }
    }
}

/// Whether `vm`'s files go into the image. Any other Service VM than the built-in one finds its
/// guests' files on its own disks, which cannot be seen from here.
fn is_packed(scenario: &Scenario, vm: &Vm) -> bool {
    let is_built_in = |service: &Vm| service.initrd.as_deref() == Some(Builtin::Busybox.name());
    vm.starts_at_boot() || scenario.service_vm().is_some_and(is_built_in)
}

/// Every name of a file that building or running `scenario` opens.
pub fn names(scenario: &Scenario) -> impl Iterator<Item = &String> {
    let vms = scenario.vms.iter().filter(|vm| is_packed(scenario, vm));
    let images = vms.flat_map(|vm| {
        vm.kernel.iter().chain(&vm.initrd).chain(vm.modules.iter().map(|module| &module.file))
    });
    let disks = scenario.emulator.devices.iter().flat_map(|device| &device.file);
    let settings = &scenario.hypervisor;
    images.chain(disks).chain(&settings.seed_file).chain(settings.microcode_path())
}

struct Files<'a> {
    folder: &'a Folder,
    report: &'a mut Report,
}

impl Files<'_> {
    fn images(&mut self, at: &str, vm: &Vm) {
        let kernel =
            vm.kernel.as_ref().and_then(|name| self.image(&format!("{at}.kernel"), name, true));
        let initrd =
            vm.initrd.as_ref().map(|name| self.image(&format!("{at}.initrd"), name, false));
        let modules = placed(format!("{at}.module"), &vm.modules)
            .map(|(at, module)| self.image(&format!("{at}.file"), &module.file, false));
        let lengths =
            initrd.into_iter().chain(modules).map(|length| length.unwrap_or(0)).collect::<Vec<_>>();
        if let Some(name) = vm.kernel.as_ref().filter(|_| kernel.is_some()) {
            fit::check_file(at, vm, &self.folder.root().join(name), &lengths, self.report);
        }
    }

    /// The length of an image that is a file.
    fn image(&mut self, place: &str, name: &str, is_kernel: bool) -> Option<u64> {
        match Source::new(self.folder.root(), name) {
            Source::Builtin(builtin) if builtin.is_kernel() == is_kernel => None,
            Source::File(_) if !name.starts_with(Builtin::PREFIX) => self.length(place, name),
            _ => {
                let fitting =
                    Builtin::ALL.into_iter().filter(|builtin| builtin.is_kernel() == is_kernel);
                let names: Vec<_> =
                    fitting.map(|builtin| format!("{:?}", builtin.name())).collect();
                let what = if is_kernel { "kernel" } else { "RAM disk" };
                self.report
                    .error(place, format!("{name:?} is not a built-in {what}"))
                    .help(format!("use {}, or the path of a file", names.join(" or ")));
                None
            }
        }
    }

    fn is_filled_in(&mut self, place: &str, name: &str) -> bool {
        let Some(tag) = name.strip_prefix(TO_FILL_IN) else {
            return true;
        };
        self.report
            .error(place, format!("the path of {tag:?} is still to be filled in"))
            .because("ACRN's files do not say where it is")
            .help("write the file's path, relative to the scenario");
        false
    }

    /// The length of a file that can be read and is not empty.
    fn length(&mut self, place: &str, name: &str) -> Option<u64> {
        if !self.is_filled_in(place, name) {
            return None;
        }
        let path = match self.folder.reach(name) {
            Ok(path) => path,
            Err(mut refusal) => {
                let refusal = refusal.0.remove(0);
                self.report.warning(place, refusal.cause).help(refusal.help);
                return None;
            }
        };
        // Opening comes last, because opening a pipe would wait for a writer.
        let defect = match fs::metadata(&path) {
            Err(error) => error.kind().to_string().replace("entity not found", "no such file"),
            Ok(metadata) if !metadata.is_file() => "it is not a regular file".into(),
            Ok(metadata) if metadata.len() == 0 => "it is empty".into(),
            Ok(metadata) => match fs::File::open(&path) {
                Ok(_) => return Some(metadata.len()),
                Err(error) => error.kind().to_string(),
            },
        };
        let help = similar_file(&path).map_or_else(
            || "give a path that is relative to the scenario's folder, or absolute".into(),
            |file| format!("did you mean {file:?}?"),
        );
        self.report.error(place, format!("cannot use {name:?}: {defect}")).help(help);
        None
    }
}

fn similar_file(path: &Path) -> Option<String> {
    let wanted = path.file_name()?.to_str()?;
    let names: Vec<_> = fs::read_dir(path.parent()?)
        .ok()?
        .filter_map(|entry| entry.ok()?.file_name().into_string().ok())
        .collect();
    nearest(wanted, names.iter().map(String::as_str))
        .filter(|name| *name != wanted)
        .map(String::from)
}
