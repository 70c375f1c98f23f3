//! Scripts that start the post-launched VMs from a Service VM of the user's own.
//!
//! Settings travel in the compiled scenario beside them, so no shell ever reads a command line.

use std::path::Path;

use bulkhead_scenario::{MAGIC, Scenario, Vm, encode_oldest};

use crate::{Builtin, Diagnostics, PendingFile, folder::Folder, text};

const HEADER: &str = "#!/bin/sh
# Written by `bulkhead configure`, which replaces this file while this line stays.
";

struct Output {
    name: String,
    contents: Vec<u8>,
    /// How a file begins that was written here, and so may be replaced.
    mark: &'static [u8],
    mode: u32,
}

/// Writes the scripts into the canonical folder `root`, and the scenario as `compiled`. Gives the
/// names of all these files.
pub fn write_all(
    mut scenario: Scenario,
    root: &Path,
    compiled: &str,
) -> Result<Vec<String>, Diagnostics> {
    let launched = scenario.vms.iter_mut().filter(|vm| !vm.starts_at_boot());
    let mut outputs: Vec<_> = launched.map(|vm| script(vm, compiled)).collect();
    let contents = encode_oldest(&scenario);
    outputs.push(Output { name: compiled.into(), contents, mark: &MAGIC, mode: 0o666 });

    let folder = Folder::confined(root.into());
    let prepare = |output: &Output| {
        let path = folder.reach(&output.name)?;
        if path.exists() && !text::read_bytes(&path, text::LARGEST_TOML)?.starts_with(output.mark) {
            let cause = "the configurator did not write this file, so it leaves it alone";
            return Err(Diagnostics::about(&path, cause, "move it away"));
        }
        PendingFile::with_mode(&path, output.mode)?.fill(&output.contents)
    };
    let files: Vec<_> = outputs.iter().map(prepare).collect::<Result<_, _>>()?;
    files.into_iter().try_for_each(PendingFile::commit)?;
    Ok(outputs.into_iter().map(|output| output.name).collect())
}

/// Also names each builtin of `vm` by a file, since only the tool knows builtins.
fn script(vm: &mut Vm, compiled: &str) -> Output {
    let mut text = HEADER.to_owned();
    text += "# Copy it to the Service VM, with the compiled scenario and the VM's files.\n";
    for (tag, file) in vm.images_mut() {
        if let Some(builtin) = Builtin::named(file).map(Builtin::short_name) {
            text += &format!("# `bulkhead builtin {builtin} -o {tag}` makes one of those.\n");
            *file = tag;
        }
    }
    let (compiled, name) = (quoted(compiled), quoted(&vm.name));
    text +=
        &format!("exec bulkhead-dm --scenario \"$(dirname \"$0\")\"/{compiled} \"$@\" {name}\n");
    let name = format!("launch-{}.sh", vm.name);
    Output { name, contents: text.into(), mark: HEADER.as_bytes(), mode: 0o777 }
}

fn quoted(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}
