//! Where the tests find what has been built.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use tempfile::TempDir;

pub fn repository() -> &'static Path {
    let package = Path::new(env!("CARGO_MANIFEST_DIR"));
    package.ancestors().nth(2).expect("this is tests/boot")
}

/// The `bulkhead` command, with no arguments yet.
pub fn tool() -> Command {
    let path = env::var_os("BULKHEAD_TOOL");
    let path = path.map_or(repository().join("target/release/bulkhead"), PathBuf::from);
    assert!(path.exists(), "no {}: run `make build`", path.display());
    Command::new(path)
}

/// The kernel built from `tests/guests/src/bin/NAME.rs`.
pub fn guest(name: &str) -> PathBuf {
    if let Some(directory) = env::var_os("BULKHEAD_GUESTS") {
        return Path::new(&directory).join(name);
    }
    let target = repository().join("target/bare-metal");
    let build = Command::new(repository().join("scripts/bare-metal-cargo"))
        .args([
            "build",
            "--package=bulkhead-guests",
            "--features=bare-metal",
        ])
        .args(["--profile=quick", "--bin", name])
        .env("BARE_METAL_DIR", &target)
        .output()
        .expect("the build script starts");
    let log = String::from_utf8_lossy(&build.stderr);
    assert!(build.status.success(), "cannot build {name}:\n{log}");
    target.join("x86_64-hv/quick").join(name)
}

/// An empty directory for one test.
pub fn scratch() -> TempDir {
    let parent = repository().join("target/boot-tests");
    fs::create_dir_all(&parent).expect("target is writable");
    tempfile::tempdir_in(parent).expect("target is writable")
}
