//! Builds the hypervisor, the static device model and the self-test's guests, which a release of the
//! tool carries inside.
//!
//! Debug builds and Clippy skip this, because it takes minutes. The tool that they produce reads
//! them from where `BULKHEAD_HYPERVISOR`, `BULKHEAD_DM` and `BULKHEAD_GUESTS` say.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

const LINUX: &str = "x86_64-unknown-linux-gnu";
const SOURCES: &[&str] = &[
    "boot",
    "src",
    "crates",
    "tools/dm",
    "tests/guests",
    "linker.ld",
    "x86_64-hv.json",
    "Cargo.toml",
    "Cargo.lock",
];
/// The kernels that `assets/selftest.toml` names.
const GUESTS: [&str; 8] =
    ["apic", "backend", "cpu_rules", "mmio", "pc", "tasks", "timing", "worlds"];

fn directory(variable: &str) -> PathBuf {
    env::var_os(variable).expect("cargo names this directory for every build script").into()
}

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let out = directory("OUT_DIR");
    let [hypervisor, device_model] = ["hypervisor", "device-model"].map(|name| out.join(name));
    let guests = GUESTS.map(|name| out.join(name));
    let entry =
        |name| format!("({name:?}, include_bytes!(concat!(env!(\"OUT_DIR\"), \"/{name}\")))");
    let list = format!("[{}]", GUESTS.map(entry).join(", "));
    fs::write(out.join("guests.rs"), list).expect("OUT_DIR is writable");
    let embed = cfg!(feature = "embed")
        && env::var("PROFILE").is_ok_and(|profile| profile == "release")
        && env::var_os("CLIPPY_ARGS").is_none();
    if !embed {
        for file in [hypervisor, device_model].into_iter().chain(guests) {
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
    build(command.current_dir(&root), "", &[(built, hypervisor)]);

    // In the profile of the boot tests, so that a user's machine gets the guests that they have run.
    let mut command = Command::new(root.join("scripts/bare-metal-cargo"));
    command.args(["build", "--package=bulkhead-guests", "--features=bare-metal"]);
    command.arg("--profile=quick").args(GUESTS.map(|name| format!("--bin={name}")));
    command.env("BARE_METAL_DIR", target.join("bare-metal"));
    let built = GUESTS.map(|name| target.join("bare-metal/x86_64-hv/quick").join(name));
    build(command.current_dir(&root), "", &Vec::from_iter(built.into_iter().zip(guests)));

    let mut command = Command::new(env!("CARGO"));
    command.args(["rustc", "--package=bulkhead-dm", "--bin=bulkhead-dm"]);
    command.args(["--profile=device-model", "--target", LINUX, "--target-dir"]);
    command.arg(target.join("static"));
    command.args(["--", "-Cstrip=symbols"]);
    let built = target.join("static").join(LINUX).join("device-model/bulkhead-dm");
    let flags = "-Ctarget-feature=+crt-static";
    build(command.current_dir(&root), flags, &[(built, device_model)]);
}

/// `results` has each file that the command leaves, with the place for its copy.
fn build(command: &mut Command, rustflags: &str, results: &[(PathBuf, PathBuf)]) {
    // Flags meant for the workstation, such as target-cpu=native, must not reach other machines.
    for variable in ["CARGO_ENCODED_RUSTFLAGS", "RUSTFLAGS", "RUSTC"] {
        command.env_remove(variable);
    }
    if !rustflags.is_empty() {
        command.env("RUSTFLAGS", rustflags);
    }
    let output = command.output().expect("cargo can be started");
    if output.status.success() {
        for (built, copy) in results {
            fs::copy(built, copy).expect("cargo leaves its result in the target directory");
        }
        return;
    }
    println!("cargo::error=cannot build {}:", results[0].0.display());
    let log = String::from_utf8_lossy(&output.stderr);
    for line in log.lines().filter(|line| !line.contains("Compiling ")) {
        println!("cargo::error={line}");
    }
}
