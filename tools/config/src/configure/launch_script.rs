//! Scripts that start the post-launched VMs from a Service VM of the user's own.
//!
//! Settings travel in the compiled scenario beside them, so no shell ever reads a command line.

use bulkhead_scenario::{MAGIC, Scenario, encode};

use super::Workspace;
use crate::{Builtin, Diagnostics, text};

const HEADER: &str = "#!/bin/sh\n# Written by `bulkhead configure`, which replaces this file while this line stays.\n";

/// Gives the names of the files that it wrote.
pub fn write_all(
    mut scenario: Scenario,
    workspace: &Workspace,
) -> Result<Vec<String>, Diagnostics> {
    let compiled = workspace.derived(".bin");
    let mut files = Vec::new();
    for vm in scenario.vms.iter_mut().filter(|vm| !vm.starts_at_boot()) {
        let mut script = format!(
            "{HEADER}# Copy it to the Service VM, with the compiled scenario and the VM's files.\n"
        );
        for (tag, file) in vm.images_mut() {
            if let Some(builtin) = file
                .strip_prefix(Builtin::PREFIX)
                .filter(|_| Builtin::ALL.iter().any(|known| known.name() == file))
            {
                script += &format!("# `bulkhead builtin {builtin} -o {tag}` makes one of those.\n");
                *file = tag;
            }
        }
        script += &format!(
            "exec bulkhead-dm --scenario \"$(dirname \"$0\")\"/{} \"$@\" {}\n",
            quoted(&compiled),
            quoted(&vm.name)
        );
        files.push((
            format!("launch-{}.sh", vm.name),
            script.into_bytes(),
            HEADER.as_bytes(),
            0o777,
        ));
    }
    files.push((compiled, encode(&scenario), &MAGIC, 0o666));
    for (name, _, mark, _) in &files {
        let path = workspace.folder.reach(name)?;
        if path.exists() && !text::read_bytes(&path, text::LARGEST_TOML)?.starts_with(mark) {
            return Err(Diagnostics::about(
                &path,
                "the configurator did not write this file, so it leaves it alone",
                "move it away",
            ));
        }
    }
    let write = |(name, bytes, _, mode): (String, Vec<u8>, _, _)| {
        text::write_bytes(&workspace.folder.root().join(&name), &bytes, true, mode).map(|()| name)
    };
    files.into_iter().map(write).collect()
}

fn quoted(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}
