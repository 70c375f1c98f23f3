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
    let mut build = Command::new(repository().join("scripts/bare-metal-cargo"));
    build.args(["build", "--package=bulkhead-guests", "--features=bare-metal"]);
    build.args(["--profile=quick", "--bin", name]);
    output_of(build.env("BARE_METAL_DIR", &target));
    target.join("x86_64-hv/quick").join(name)
}

/// An empty directory for one test.
pub fn scratch() -> TempDir {
    let parent = repository().join("target/boot-tests");
    fs::create_dir_all(&parent).expect("target is writable");
    tempfile::tempdir_in(parent).expect("target is writable")
}

/// The fenced blocks of a page in `docs` that are marked as `language`, in order.
pub fn code_blocks(page: &str, language: &str) -> Vec<String> {
    let text = fs::read_to_string(repository().join("docs").join(page)).expect("the page exists");
    let blocks = text.split("```").skip(1).step_by(2);
    let code = |block: &str| Some(block.strip_prefix(language)?.strip_prefix('\n')?.to_owned());
    blocks.filter_map(code).collect()
}

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    let output = command.output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|s| String::from_utf8_lossy(s));
    assert!(output.status.success(), "{command:?}:\n{stdout}{stderr}");
    stdout.into_owned()
}
