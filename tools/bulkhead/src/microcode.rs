//! Gathers microcode updates into one boot module. The hypervisor picks its CPU's at boot.

#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use bulkhead_config::Loaded;
use bulkhead_platform::processor::microcode::{self, Defect, Error, Update};

use crate::files;

/// Where the packages `intel-microcode` and `amd64-microcode` put their files, as do those of other
/// distributions.
const FIRMWARE: &str = "/lib/firmware";
const VENDORS_FOLDERS: [&str; 2] = ["intel-ucode", "amd-ucode"];

/// The updates that the scenario names, if it names any.
pub fn named(loaded: &Loaded) -> Result<Option<Vec<u8>>> {
    let Some(name) = loaded.scenario.hypervisor.microcode_path() else { return Ok(None) };
    let path = loaded.folder().join(name);
    let module = gather(std::slice::from_ref(&path))?;
    ensure!(
        !module.is_empty(),
        "{} holds no microcode\nhelp: name a file of intel-ucode or amd-ucode, or a folder of them",
        path.display()
    );
    Ok(Some(module))
}

/// The distribution's updates, if it has any and the scenario leaves the choice open.
pub fn installed(loaded: &Loaded) -> Result<Option<Vec<u8>>> {
    if loaded.scenario.hypervisor.microcode.is_some() {
        return Ok(None);
    }
    installed_in(Path::new(FIRMWARE))
}

fn installed_in(firmware: &Path) -> Result<Option<Vec<u8>>> {
    let folders = VENDORS_FOLDERS.iter().map(|name| firmware.join(name));
    let module = gather(&Vec::from_iter(folders.filter(|folder| folder.is_dir())))
        .context("cannot use the distribution's microcode; `microcode = \"none\"` leaves it out")?;
    Ok(Some(module).filter(|module| !module.is_empty()))
}

/// Files that are no microcode at all, such as a README, are passed over.
fn gather(places: &[PathBuf]) -> Result<Vec<u8>> {
    let mut parts: Vec<Vec<u8>> = Vec::new();
    for place in places {
        let paths = if place.is_dir() { files::walk(place)? } else { vec![place.clone()] };
        for path in paths.iter().filter(|path| !path.is_dir()) {
            let bytes = read(path)?;
            let updates = microcode::parse(&bytes);
            match updates.and_then(|updates| updates.iter().try_for_each(Update::verify)) {
                // Processors that take the same update have a file each.
                Ok(()) if parts.contains(&bytes) => {}
                Ok(()) => parts.push(bytes),
                Err(Error { offset: 0, defect: Defect::Format }) => {}
                Err(error) => bail!("{}: {error}", path.display()),
            }
        }
    }
    Ok(parts.concat())
}

/// Some distributions compress their firmware.
fn read(path: &Path) -> Result<Vec<u8>> {
    let program = match path.extension().and_then(|extension| extension.to_str()) {
        Some("xz") => "xz",
        Some("zst") => "zstd",
        _ => return files::read(path),
    };
    let output = std::process::Command::new(program).args(["-dc", "--"]).arg(path).output();
    let output = output.with_context(|| format!("{} needs `{program}`", path.display()))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "cannot unpack {}: {}", path.display(), complaint.trim());
    Ok(output.stdout)
}
