//! What the Service VM's `builtin:busybox` holds beyond any other VM's.

use anyhow::Result;

use super::{Images, archive::Archive};
use crate::payload;

pub fn add(archive: &mut Archive, images: &Images) -> Result<()> {
    if images
        .loaded
        .scenario
        .vms
        .iter()
        .any(|vm| !vm.starts_at_boot())
    {
        archive.program("bin/bulkhead-dm", payload::device_model()?);
    }
    Ok(())
}
