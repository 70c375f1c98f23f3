//! What the tests fetch once, and keep in `target/machines`.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use crate::repository;

/// The directory `name`, which `make` fills unless it is there. Other tests wait meanwhile.
pub fn entry(name: &str, make: impl FnOnce(&Path)) -> PathBuf {
    let parent = repository().join("target/machines");
    let entry = parent.join(name);
    fs::create_dir_all(&parent).expect("target is writable");
    let lock = File::create(parent.join(format!("{name}.lock"))).unwrap();
    lock.lock().unwrap();
    if !entry.exists() {
        let partial = parent.join(format!("{name}.partial"));
        // A test that failed or was killed may have left one.
        let _ = fs::remove_dir_all(&partial);
        fs::create_dir(&partial).unwrap();
        make(&partial);
        fs::rename(partial, &entry).unwrap();
    }
    entry
}

/// Unpacks every package in `archives` into `root`.
pub fn unpack(archives: &Path, root: &Path) {
    let files = fs::read_dir(archives).unwrap().map(|entry| entry.unwrap().path());
    for package in files.filter(|file| file.extension().is_some_and(|ending| ending == "deb")) {
        let mut extract = std::process::Command::new("dpkg-deb");
        crate::output_of(extract.arg("--extract").arg(package).arg(root));
    }
}
