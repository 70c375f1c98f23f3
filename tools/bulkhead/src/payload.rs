//! The programs that the tool carries for other machines. A variable can name a file instead.

use std::path::PathBuf;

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

/// The self-test's guests, each after its name.
pub fn guests() -> Result<Vec<(&'static str, Vec<u8>)>> {
    const VARIABLE: &str = "BULKHEAD_GUESTS";
    let carried: &[(&str, &[u8])] = &include!(concat!(env!("OUT_DIR"), "/guests.rs"));
    let guest = |&(name, carried)| {
        let file = named_by(VARIABLE).map(|directory| directory.join(name));
        Ok((name, read_or(file, VARIABLE, carried)?))
    };
    carried.iter().map(guest).collect()
}

fn choose(variable: &str, carried: &[u8]) -> Result<Vec<u8>> {
    read_or(named_by(variable), variable, carried)
}

fn named_by(variable: &str) -> Option<PathBuf> {
    std::env::var_os(variable).filter(|path| !path.is_empty()).map(PathBuf::from)
}

fn read_or(file: Option<PathBuf>, variable: &str, carried: &[u8]) -> Result<Vec<u8>> {
    if let Some(file) = file {
        return files::read(&file).with_context(|| format!("{variable} is wrong"));
    }
    ensure!(
        !carried.is_empty(),
        "only release builds of the tool carry the hypervisor and the device model, and the \
         self-test's guests\n\
         help: run `make build`, or name a file in {variable}"
    );
    Ok(carried.to_vec())
}
