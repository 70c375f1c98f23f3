//! What the Service VM's `builtin:busybox` holds beyond any other VM's: the device model, the
//! scenario and the files of the post-launched VMs, and a script that launches them.

use anyhow::Result;
use bulkhead_scenario::encode_oldest;

use super::{Images, archive::Archive};
use crate::payload;

/// Where the device model looks for the scenario, and so also for its files.
const FOLDER: &str = "etc/bulkhead";

pub fn add(archive: &mut Archive, images: &Images) -> Result<()> {
    let original = &images.loaded.scenario;
    if original.vms.iter().all(|vm| vm.starts_at_boot()) {
        return Ok(());
    }
    let mut scenario = original.clone();
    let mut files: Vec<(String, Vec<u8>)> = Vec::new();
    for vm in scenario.vms.iter_mut().filter(|vm| !vm.starts_at_boot()) {
        let own = images.of(vm)?;
        for ((_, file), (tag, contents)) in vm.images_mut().zip(own) {
            // The archive stays in the Service VM's RAM, so equal files are stored once.
            if let Some((same, _)) = files.iter().find(|(_, other)| *other == contents) {
                file.clone_from(same);
            } else {
                file.clone_from(&tag);
                files.push((tag, contents));
            }
        }
    }
    for (name, contents) in files {
        archive.file(&format!("{FOLDER}/{name}"), contents);
    }
    archive.file(&format!("{FOLDER}/scenario.bin"), encode_oldest(&scenario));

    let autostarted = scenario.vms.iter().filter(|vm| vm.autostarts());
    let names: String = autostarted.map(|vm| format!("{}\n", vm.name)).collect();
    archive.file(&format!("{FOLDER}/autostart"), names);
    archive.program("etc/bulkhead.d/50-launch", include_str!("../../assets/busybox/launch"));
    archive.program("bin/bulkhead-dm", payload::device_model()?);
    Ok(())
}
