//! Debian 13's QEMU 10 and Bochs 3.0, on a system whose own are older.
//!
//! Their packages come from the mirror that apt already uses. They are unpacked, never installed,
//! and run on Debian 13's own C library, so neither root nor a chroot is needed.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{cache, output_of};

const SUITE: &str = "trixie";
const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";
const PACKAGES: [&str; 5] = ["bochs", "bochsbios", "bochs-term", "vgabios", "qemu-system-x86"];
const LOADER: &str = "usr/lib/x86_64-linux-gnu/ld-linux-x86-64.so.2";

/// The end of a script for each program, in which `$root` and `$libraries` are set.
const LAUNCHERS: [(&str, &str); 2] = [
    (
        "bochs",
        r#"export BXSHARE="$root/usr/share/bochs" LTDL_LIBRARY_PATH="$libraries/bochs/plugins"
exec "$root/loaders/bochs" --library-path "$libraries" "$root/usr/bin/bochs-bin" -q "$@""#,
    ),
    (
        "qemu-system-x86_64",
        r#"export QEMU_MODULE_DIR="$libraries/qemu"
exec "$root/loaders/qemu-system-x86_64" --library-path "$libraries" "$root/usr/bin/qemu-system-x86_64" \
    -L "$root/usr/share/qemu" -L "$root/usr/share/seabios" -L "$root/usr/lib/ipxe/qemu" "$@""#,
    ),
];

/// Whether the system's own emulators are Debian 13's, or later ones.
pub fn is_installed() -> bool {
    let is_at_least = |(package, wanted): (&str, &str)| {
        let mut query = Command::new("dpkg-query");
        let version = output_of(query.args(["--show", "--showformat=${Version}", package]));
        let mut compare = Command::new("dpkg");
        compare.args(["--compare-versions", &version, "ge", wanted]).status().unwrap().success()
    };
    [("bochs", "3.0"), ("qemu-system-x86", "1:10.0")].into_iter().all(is_at_least)
}

/// A directory for the front of `PATH`, unless the system's programs serve.
pub fn programs() -> Option<PathBuf> {
    (!is_installed()).then(|| cache::entry(SUITE, fetch).join("launchers"))
}

fn fetch(root: &Path) {
    eprintln!("Fetching Debian 13's QEMU and Bochs");
    let state = tempfile::tempdir_in(root).unwrap();
    download(state.path());
    cache::unpack(&state.path().join("archives"), root);
    for directory in ["launchers", "loaders"] {
        fs::create_dir(root.join(directory)).unwrap();
    }
    for (name, ending) in LAUNCHERS {
        // A process has the name of the file that was executed, which is the loader.
        fs::hard_link(root.join(LOADER), root.join("loaders").join(name)).unwrap();
        let start = "#!/bin/sh\nroot=${0%/*}/..\nlibraries=$root/usr/lib/x86_64-linux-gnu";
        let launcher = root.join("launchers").join(name);
        fs::write(&launcher, format!("{start}\n{ending}\n")).unwrap();
        fs::set_permissions(launcher, PermissionsExt::from_mode(0o755)).unwrap();
    }
}

/// Runs apt as if nothing were installed, so that it brings every library too.
fn download(state: &Path) {
    let source = format!("deb [signed-by={KEYRING}] {} {SUITE} main\n", mirror());
    fs::write(state.join("sources.list"), source).unwrap();
    fs::write(state.join("status"), "").unwrap();
    for directory in ["lists/partial", "archives/partial", "empty"] {
        fs::create_dir_all(state.join(directory)).unwrap();
    }
    let apt = || {
        let mut apt = Command::new("apt-get");
        for (option, path) in [
            ("Dir::Etc::SourceList", "sources.list"),
            ("Dir::Etc::SourceParts", "empty"),
            ("Dir::Etc::PreferencesParts", "empty"),
            ("Dir::State::Lists", "lists"),
            ("Dir::State::Status", "status"),
            ("Dir::Cache", ""),
        ] {
            apt.arg("-o").arg(format!("{option}={}", state.join(path).display()));
        }
        // The system's own packages are not touched, so its lock is not needed.
        apt.args(["-o", "Debug::NoLocking=true", "-o", "APT::Default-Release=", "-qq"]);
        apt
    };
    output_of(apt().args(["update", "--error-on=any"]));
    output_of(apt().args(["install", "--download-only", "--no-install-recommends"]).args(PACKAGES));
}

/// Where apt gets Debian's main archive.
fn mirror() -> String {
    let mut targets = Command::new("apt-get");
    targets.args(["indextargets", "--format", "$(REPO_URI)", "Label: Debian", "Component: main"]);
    let mirror = output_of(&mut targets).lines().next().map(str::to_owned);
    mirror.expect("apt has no list of Debian's packages: run `apt-get update`")
}
