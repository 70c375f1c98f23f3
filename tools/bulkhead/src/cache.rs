//! Things that are fetched or built once, in a directory that all runs of the tool share.
//!
//! An entry is either complete or absent. Of several runs that need it, one makes it and the
//! others wait.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

use crate::{interrupt, process::POLL, progress::Step};

fn root() -> Result<PathBuf> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
    let root = variable("BULKHEAD_CACHE")
        .map(PathBuf::from)
        .or_else(|| Some(Path::new(&variable("XDG_CACHE_HOME")?).join("bulkhead")))
        .or_else(|| Some(std::env::home_dir()?.join(".cache/bulkhead")))
        .context("there is no home directory for the cache: set BULKHEAD_CACHE")?;
    Ok(std::path::absolute(root)?)
}

/// Returns the directory of the entry `name`, which is made anew whenever `recipe` changes.
///
/// `make` gets a scratch directory, and an empty one to fill.
pub fn entry(
    name: &str,
    recipe: &str,
    make: impl FnOnce(&Path, &Path) -> Result<()>,
) -> Result<PathBuf> {
    let root = root()?;
    let key = format!("{:x}", Sha256::digest(recipe));
    let entry = root.join(format!("{name}-{}", &key[..16]));
    if entry.is_dir() {
        return Ok(entry);
    }
    let _lock = lock(&root, &entry.with_extension("lock"), name)
        .with_context(|| format!("cannot use the cache in {}", root.display()))?;
    if entry.is_dir() {
        return Ok(entry);
    }
    let partial = entry.with_extension("partial");
    // A run that was killed may have left one.
    let _ = fs::remove_dir_all(&partial);
    let (scratch, result) = (partial.join("scratch"), partial.join("result"));
    let made = (|| {
        fs::create_dir_all(&scratch)?;
        fs::create_dir_all(&result)?;
        make(&scratch, &result)?;
        rustix::fs::syncfs(File::open(&result)?)?;
        anyhow::Ok(fs::rename(&result, &entry)?)
    })();
    let _ = fs::remove_dir_all(&partial);
    made.with_context(|| format!("cannot make builtin:{name}"))?;
    Ok(entry)
}

fn lock(root: &Path, path: &Path, name: &str) -> Result<File> {
    fs::create_dir_all(root)?;
    let file = File::create(path)?;
    let mut waiting = None;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(error.into()),
            Err(TryLockError::WouldBlock) => interrupt::check()?,
        }
        waiting
            .get_or_insert_with(|| Step::start(format!("waiting for builtin:{name}")))
            .update("another run is making it");
        std::thread::sleep(POLL);
    }
}
