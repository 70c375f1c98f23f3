//! Builds the hypervisor and the static device model, which a release of the tool carries inside.
//!
//! Debug builds and Clippy skip this, because it takes minutes. The tool that they produce reads
//! both from the files that `BULKHEAD_HYPERVISOR` and `BULKHEAD_DM` name.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const LINUX: &str = "x86_64-unknown-linux-gnu";
const SOURCES: &[&str] = &[
    "boot",
    "src",
    "crates",
    "tools/dm",
    "linker.ld",
    "x86_64-hv.json",
    "Cargo.toml",
    "Cargo.lock",
];

fn directory(variable: &str) -> PathBuf {
    env::var_os(variable).expect("cargo names this directory for every build script").into()
}

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let out = directory("OUT_DIR");
    let [hypervisor, device_model] = ["hypervisor", "device-model"].map(|name| out.join(name));
    let embed = cfg!(feature = "embed")
        && env::var("PROFILE").is_ok_and(|profile| profile == "release")
        && env::var_os("CLIPPY_ARGS").is_none();
    if !embed {
        for file in [hypervisor, device_model] {
            fs::write(file, []).expect("OUT_DIR is writable");
        }
        return;
    }

    // Asked for now and not compiled in, since a target directory may outlive its checkout.
    let root = directory("CARGO_MANIFEST_DIR").join("../..");
    for source in SOURCES {
        println!("cargo::rerun-if-changed={}", root.join(source).display());
    }
    // The outer cargo holds the lock of its own directory, so these go beside it.
    let target = out.ancestors().nth(4).expect("OUT_DIR is under target");

    let mut command = Command::new(root.join("scripts/bare-metal-cargo"));
    command.args(["build", "--package=bulkhead-hv", "--features=bare-metal"]);
    command.arg("--profile=hypervisor");
    command.env("BARE_METAL_DIR", target.join("bare-metal"));
    let built = target.join("bare-metal/x86_64-hv/hypervisor/bulkhead-hv");
    build(command.current_dir(&root), "", &built, &hypervisor);

    let mut command = Command::new(env!("CARGO"));
    command.args(["rustc", "--package=bulkhead-dm", "--bin=bulkhead-dm"]);
    command.args(["--profile=device-model", "--target", LINUX, "--target-dir"]);
    command.arg(target.join("static"));
    command.args(["--", "-Cstrip=symbols"]);
    let built = target.join("static").join(LINUX).join("device-model/bulkhead-dm");
    let flags = "-Ctarget-feature=+crt-static";
    build(command.current_dir(&root), flags, &built, &device_model);
}

fn build(command: &mut Command, rustflags: &str, built: &Path, copy: &Path) {
    // Flags meant for the workstation, such as target-cpu=native, must not reach other machines.
    for variable in ["CARGO_ENCODED_RUSTFLAGS", "RUSTFLAGS", "RUSTC"] {
        command.env_remove(variable);
    }
    if !rustflags.is_empty() {
        command.env("RUSTFLAGS", rustflags);
    }
    let output = command.output().expect("cargo can be started");
    if output.status.success() {
        fs::copy(built, copy).expect("cargo leaves its result in the target directory");
        return;
    }
    println!("cargo::error=cannot build {}:", built.display());
    let log = String::from_utf8_lossy(&output.stderr);
    for line in log.lines().filter(|line| !line.contains("Compiling ")) {
        println!("cargo::error={line}");
    }
}
