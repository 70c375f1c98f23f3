//! The folder that a scenario's file names are relative to.

use std::path::{Component, Path, PathBuf};

use crate::Diagnostics;

pub struct Folder {
    root: PathBuf,
    is_confined: bool,
}

impl Folder {
    pub fn open(root: &Path) -> Self {
        Self { root: root.into(), is_confined: false }
    }

    /// One that no name leads out of, by `..` or by a link. `root` is canonical.
    pub fn confined(root: PathBuf) -> Self {
        Self { root, is_confined: true }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// The path of `name`, which need not exist, unless it is out of reach.
    pub fn reach(&self, name: &str) -> Result<PathBuf, Diagnostics> {
        let path = self.root.join(name);
        let is_inside = || {
            let existing = path.ancestors().find(|ancestor| ancestor.symlink_metadata().is_ok());
            path.starts_with(&self.root)
                && path.components().all(|part| part != Component::ParentDir)
                && existing
                    .and_then(|existing| existing.canonicalize().ok())
                    .is_some_and(|real| real.starts_with(&self.root))
        };
        if !self.is_confined || is_inside() {
            return Ok(path);
        }
        let cause = format!(
            "{name:?} lies outside the scenario's folder, where the configurator does not go"
        );
        Err(Diagnostics::about(
            name.as_ref(),
            cause,
            "copy it into the folder, or use `bulkhead check`, `image` and `run`",
        ))
    }
}
