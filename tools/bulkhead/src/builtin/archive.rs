//! An initramfs under construction. The same entries always give the same bytes.
//!
//! Paths have no leading slash. Parent directories come by themselves, and a later entry replaces
//! an earlier one.

use std::collections::BTreeMap;
use std::io::Write;
use std::os::unix::{ffi::OsStringExt, fs::PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, bail};
use cpio::newc::{self, Builder, ModeFileType};

use crate::files;

struct Entry {
    kind: ModeFileType,
    permissions: u32,
    contents: Vec<u8>,
}

/// Sorting by path puts each directory before its contents, as the kernel needs.
#[derive(Default)]
pub struct Archive(BTreeMap<String, Entry>);

impl Archive {
    pub fn file(&mut self, path: &str, contents: impl Into<Vec<u8>>) {
        self.insert(path, ModeFileType::Regular, 0o644, contents.into());
    }

    pub fn program(&mut self, path: &str, contents: impl Into<Vec<u8>>) {
        self.insert(path, ModeFileType::Regular, 0o755, contents.into());
    }

    pub fn link(&mut self, path: &str, target: impl Into<Vec<u8>>) {
        self.insert(path, ModeFileType::Symlink, 0o777, target.into());
    }

    pub fn directory(&mut self, path: &str) {
        self.insert(path, ModeFileType::Directory, 0o755, Vec::new());
    }

    /// Adds everything under `root`, which stands for the archive's root.
    pub fn tree(&mut self, root: &Path) -> Result<()> {
        for source in files::walk(root)? {
            let path = source.strip_prefix(root)?.to_str();
            let path = path.with_context(|| format!("{} is not UTF-8", source.display()))?;
            let metadata = source.symlink_metadata()?;
            if metadata.is_dir() {
                self.directory(path);
            } else if metadata.is_symlink() {
                self.link(path, source.read_link()?.into_os_string().into_vec());
            } else if metadata.is_file() {
                let (permissions, contents) =
                    (metadata.permissions().mode(), files::read(&source)?);
                self.insert(path, ModeFileType::Regular, permissions & 0o777, contents);
            } else {
                bail!("{} is not a file, link or directory", source.display());
            }
        }
        Ok(())
    }

    fn insert(&mut self, path: &str, kind: ModeFileType, permissions: u32, contents: Vec<u8>) {
        if let Some((parent, _)) = path.rsplit_once('/') {
            self.directory(parent);
        }
        let entry = Entry { kind, permissions, contents };
        self.0.insert(path.to_owned(), entry);
    }

    pub fn finish(self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for (inode, (path, entry)) in (1..).zip(self.0) {
            let size = u32::try_from(entry.contents.len())
                .with_context(|| format!("{path} is too large for an initramfs"))?;
            let mut writer = Builder::new(&path)
                .ino(inode)
                .mode(entry.permissions)
                .set_mode_file_type(entry.kind)
                .write(&mut bytes, size);
            writer.write_all(&entry.contents)?;
            writer.finish()?;
        }
        Ok(newc::trailer(bytes)?)
    }
}
