//! The programs that the tool carries for other machines. A variable can name a file instead.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::files;

pub fn hypervisor() -> Result<Vec<u8>> {
    let carried = include_bytes!(concat!(env!("OUT_DIR"), "/hypervisor"));
    choose("BULKHEAD_HYPERVISOR", carried)
}

pub fn device_model() -> Result<Vec<u8>> {
    let carried = include_bytes!(concat!(env!("OUT_DIR"), "/device-model"));
    choose("BULKHEAD_DM", carried)
}

fn choose(variable: &str, carried: &[u8]) -> Result<Vec<u8>> {
    if let Some(path) = std::env::var_os(variable).filter(|path| !path.is_empty()) {
        return files::read(Path::new(&path)).with_context(|| format!("{variable} is wrong"));
    }
    ensure!(
        !carried.is_empty(),
        "only release builds of the tool carry the hypervisor and the device model\n\
         help: run `make build`, or name a file in {variable}"
    );
    Ok(carried.to_vec())
}
