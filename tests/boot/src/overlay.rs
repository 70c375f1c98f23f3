//! Files to add to `builtin:busybox`, with or without a hypervisor under it.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::{output_of, scratch, tool};

pub struct Overlay(TempDir);

impl Default for Overlay {
    fn default() -> Self {
        let overlay = Self(scratch());
        fs::create_dir(overlay.root()).unwrap();
        overlay
    }
}

impl Overlay {
    /// With shell commands that run at start-up. The first that fails, fails the run.
    pub fn running(commands: &str) -> Self {
        let overlay = Self::default();
        overlay.write("etc/bulkhead.d/test", format!("#!/bin/sh -e\n{commands}\n"));
        overlay
    }

    /// The directory for `--overlay`.
    pub fn root(&self) -> PathBuf {
        self.0.path().join("root")
    }

    /// Adds an executable file.
    pub fn write(&self, path: impl AsRef<Path>, contents: impl AsRef<[u8]>) {
        let path = path.as_ref();
        let path = self.root().join(path.strip_prefix("/").unwrap_or(path));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        fs::set_permissions(path, PermissionsExt::from_mode(0o755)).unwrap();
    }

    #[track_caller]
    pub fn copy(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) {
        let from = from.as_ref();
        let contents = fs::read(from).unwrap_or_else(|error| panic!("{from:?}: {error}"));
        self.write(to, contents);
    }

    /// Adds the files in and under the directory `from`.
    pub fn tree(&self, from: &Path, to: &Path) {
        for entry in fs::read_dir(from).unwrap() {
            let name = entry.unwrap().file_name();
            let (from, to) = (from.join(&name), to.join(&name));
            if from.is_dir() { self.tree(&from, &to) } else { self.copy(from, to) }
        }
    }

    /// Adds a program of this machine to `/bin`, with the libraries that it needs.
    pub fn program(&self, path: impl AsRef<Path>) {
        let path = path.as_ref();
        self.copy(path, Path::new("bin").join(path.file_name().unwrap()));
        self.libraries_of(path);
    }

    pub fn libraries_of(&self, program: &Path) {
        let libraries = Command::new("ldd").arg(program).output().unwrap().stdout;
        let libraries = String::from_utf8(libraries).unwrap();
        for library in libraries.split_whitespace().filter(|w| w.starts_with('/')) {
            self.copy(library, library);
        }
    }

    /// Writes out `builtin:NAME`, with this overlay if it is the initramfs.
    pub fn builtin(&self, name: &str) -> PathBuf {
        let path = self.0.path().join(name);
        let mut command = tool();
        command.args(["builtin", name, "-o"]).arg(&path);
        output_of(command.arg("--overlay").arg(self.root()));
        path
    }
}
