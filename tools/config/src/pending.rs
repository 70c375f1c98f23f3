//! Replaces a file all at once, or not at all.

use std::{
    fs::{self, File, Permissions},
    io::{self, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use tempfile::NamedTempFile;

use crate::Diagnostics;

/// The future contents of a file. Unless this is committed, the file stays as it was.
pub struct PendingFile {
    temporary: NamedTempFile,
    /// As the user wrote it.
    name: PathBuf,
    /// What `name` leads to, if it is a link.
    target: PathBuf,
}

impl PendingFile {
    pub fn new(path: &Path) -> Result<Self, Diagnostics> {
        Self::with_mode(path, 0o666)
    }

    /// `mode` is for a new file; one that is replaced keeps its own.
    pub(crate) fn with_mode(path: &Path, mode: u32) -> Result<Self, Diagnostics> {
        let old = fs::metadata(path).ok();
        // Root could otherwise replace a disk's node, or /dev/null.
        if old.as_ref().is_some_and(|old| !old.is_file()) {
            let cause = "cannot write the file: it is not a regular file";
            return Err(Diagnostics::about(path, cause, "choose another place"));
        }
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.into());
        let create = || {
            let temporary = tempfile::Builder::new()
                .prefix(".bulkhead-")
                .permissions(Permissions::from_mode(mode))
                .tempfile_in(folder_of(&target))?;
            old.map_or(Ok(()), |old| temporary.as_file().set_permissions(old.permissions()))?;
            Ok(temporary)
        };
        let temporary = create().map_err(|error| cannot_write(path, error))?;
        Ok(Self { temporary, name: path.into(), target })
    }

    pub fn fill(mut self, contents: &[u8]) -> Result<Self, Diagnostics> {
        self.temporary.write_all(contents).map_err(|error| cannot_write(&self.name, error))?;
        Ok(self)
    }

    /// Where another program may write the contents.
    pub fn path(&self) -> &Path {
        self.temporary.path()
    }

    pub fn commit(self) -> Result<(), Diagnostics> {
        self.persist(true)
    }

    /// Unless it may `overwrite`, this fails if the file exists.
    pub(crate) fn persist(self, overwrite: bool) -> Result<(), Diagnostics> {
        let Self { temporary, name, target } = self;
        let attempt = || {
            File::open(temporary.path())?.sync_all()?;
            if overwrite {
                temporary.persist(&target)?
            } else {
                temporary.persist_noclobber(&target)?
            };
            File::open(folder_of(&target))?.sync_all()
        };
        attempt().map_err(|error| cannot_write(&name, error))
    }
}

fn cannot_write(path: &Path, error: io::Error) -> Diagnostics {
    let cause = match error.kind() {
        io::ErrorKind::AlreadyExists => return already_exists(path),
        io::ErrorKind::NotFound => "its folder does not exist".into(),
        kind => kind.to_string(),
    };
    let help = "choose a folder that exists, has room and may be written";
    Diagnostics::about(path, format!("cannot write the file: {cause}"), help)
}

pub(crate) fn already_exists(path: &Path) -> Diagnostics {
    let help = "choose another place, or pass --force to replace it";
    Diagnostics::about(path, "the file exists already", help)
}

pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
