//! `builtin:lean`: a small kernel from Debian's source, unpatched.
//!
//! Debian's own kernels leave out the ACRN driver, so the Service VM needs this one.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use super::debian;
use crate::{cache, process, progress::Step};

const PACKAGE: &str = "linux-source-6.12";
const CONFIGURATION: &str = include_str!("../../assets/lean-kernel.config");
const TOOLS: &[(&str, &str)] = &[
    ("bc", "bc"),
    ("bison", "bison"),
    ("flex", "flex"),
    ("gcc", "gcc"),
    ("lz4", "lz4"),
    ("make", "make"),
    ("xz", "xz-utils"),
];

fn settings() -> impl Iterator<Item = &'static str> {
    CONFIGURATION.lines().filter(|line| line.starts_with("CONFIG_"))
}

pub fn kernel() -> Result<PathBuf> {
    let recipe: String = settings().flat_map(|line| [line, "\n"]).collect();
    let entry = cache::entry("lean", &recipe, |scratch, entry| {
        Ok(fs::rename(build(scratch)?, entry.join("vmlinuz"))?)
    })?;
    Ok(entry.join("vmlinuz"))
}

fn build(scratch: &Path) -> Result<PathBuf> {
    process::require(TOOLS)?;
    ensure!(
        Path::new("/usr/include/gelf.h").exists(),
        "cannot find gelf.h\nhelp: on Debian, run `apt-get install libelf-dev`"
    );
    let files = debian::unpack(PACKAGE, scratch)?;
    let step = &mut Step::start("building builtin:lean; this takes some minutes, once");
    let mut extract = Command::new("tar");
    extract.arg("-xf").current_dir(scratch);
    extract.arg(debian::find(&files, &format!("{PACKAGE}.tar.xz"))?);
    process::run(&mut extract, step)?;

    let source = scratch.join(PACKAGE);
    let jobs = std::thread::available_parallelism()?;
    let mut make = |goal: &str| {
        let mut make = Command::new("make");
        make.arg(format!("-j{jobs}")).arg(goal).current_dir(&source);
        // The tool may itself be running under make.
        make.env_remove("MAKEFLAGS").env_remove("MAKELEVEL");
        make.envs(["KBUILD_BUILD_USER", "KBUILD_BUILD_HOST"].map(|name| (name, "bulkhead")));
        process::run(&mut make, step)
    };
    let config = source.join(".config");
    make("tinyconfig")?;
    fs::write(&config, fs::read_to_string(&config)? + CONFIGURATION)?;
    make("olddefconfig")?;
    let config = fs::read_to_string(config)?;
    let dropped: Vec<_> = settings().filter(|line| !holds(&config, line)).collect();
    ensure!(dropped.is_empty(), "Kconfig refused {}", dropped.join(", "));
    make("bzImage")?;
    Ok(source.join("arch/x86/boot/bzImage"))
}

fn holds(config: &str, setting: &str) -> bool {
    let has = |setting: &str| config.lines().any(|line| line == setting);
    match setting.strip_suffix("=n") {
        Some(name) => !has(&format!("{name}=y")),
        None => has(setting),
    }
}
