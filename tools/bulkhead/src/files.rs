//! Reading files with errors that name them, and replacing files all at once or not at all.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

pub fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

pub fn create_directory(path: &Path) -> Result<()> {
    fs::create_dir_all(path).with_context(|| format!("cannot create {}", path.display()))
}

/// Everything under `directory`, in order, each directory before its contents. Links are listed
/// and not followed.
pub fn walk(directory: &Path) -> Result<Vec<PathBuf>> {
    let mut entries = fs::read_dir(directory)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .with_context(|| format!("cannot read {}", directory.display()))?;
    entries.sort_by_key(fs::DirEntry::file_name);
    let mut paths = Vec::new();
    for entry in entries {
        paths.push(entry.path());
        if entry.file_type()?.is_dir() {
            paths.extend(walk(&entry.path())?);
        }
    }
    Ok(paths)
}

/// The future contents of a file. Unless this is committed, the file stays as it was.
pub struct Draft {
    temporary: NamedTempFile,
    target: PathBuf,
}

impl Draft {
    pub fn new(path: &Path) -> Result<Self> {
        // Writing to a link replaces what it points to.
        let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        ensure!(
            target.is_file() || !target.exists(),
            "cannot write {}: it is not a regular file",
            path.display()
        );
        let permissions = fs::metadata(&target).map(|old| old.permissions());
        let temporary = tempfile::Builder::new()
            .prefix(".bulkhead-")
            .permissions(permissions.unwrap_or(Permissions::from_mode(0o666)))
            .tempfile_in(target.parent().unwrap_or(&target))
            .with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self { temporary, target })
    }

    pub fn fill(self, contents: &[u8]) -> Result<Self> {
        fs::write(self.path(), contents)
            .with_context(|| format!("cannot write {}", self.target.display()))?;
        Ok(self)
    }

    pub fn path(&self) -> &Path {
        self.temporary.path()
    }

    pub fn commit(self) -> Result<()> {
        File::open(self.path())
            .and_then(|file| file.sync_all())
            .and_then(|()| Ok(self.temporary.persist(&self.target)?))
            .with_context(|| format!("cannot write {}", self.target.display()))?;
        Ok(())
    }
}
