//! The scenario's folder, which is all that the page can reach.

use std::{
    fs,
    hash::{DefaultHasher, Hash, Hasher},
    path::{Path, PathBuf},
};

use super::job::Job;
use crate::pending::folder_of;
use crate::{Diagnostics, board::Board, folder::Folder, text};

const MOST_FILES: usize = 500;

pub struct Workspace {
    /// The scenario's file name.
    pub name: String,
    pub folder: Folder,
    pub tool: PathBuf,
    pub job: Option<Job>,
    /// The scenario's file. It lies elsewhere only if the command line named a link to it.
    file: PathBuf,
}

/// The scenario as it is on disk.
pub struct Stored {
    pub text: Option<String>,
    /// Differs whenever the file's bytes do. Empty if there is no file.
    pub revision: String,
}

impl Workspace {
    pub fn new(scenario: &Path, tool: &Path) -> Result<Self, Diagnostics> {
        let unusable = |why: String| {
            Diagnostics::about(
                scenario,
                format!("cannot edit this file: {why}"),
                "name a file in a folder that exists",
            )
        };
        let root =
            folder_of(scenario).canonicalize().map_err(|error| unusable(error.to_string()))?;
        let name = scenario
            .file_name()
            .and_then(|name| name.to_str())
            .ok_or_else(|| unusable("its name is not text".into()))?;
        let file = root.join(name).canonicalize().unwrap_or(root.join(name));
        let workspace = Self {
            name: name.into(),
            folder: Folder::confined(root),
            tool: tool.into(),
            job: None,
            file,
        };
        workspace.stored().map(|_| workspace)
    }

    fn bytes(&self) -> Result<Option<Vec<u8>>, Diagnostics> {
        if self.file.is_symlink() {
            let cause = "the file is a link that the configurator will not follow";
            return Err(Diagnostics::about(&self.file, cause, "name the file that it leads to"));
        }
        self.file.exists().then(|| text::read_bytes(&self.file, text::LARGEST_TOML)).transpose()
    }

    pub fn stored(&self) -> Result<Stored, Diagnostics> {
        let bytes = self.bytes()?;
        Ok(Stored {
            text: bytes.as_ref().map(|bytes| text::decode(&self.file, bytes)).transpose()?,
            revision: revision(bytes.as_deref()),
        })
    }

    pub fn revision(&self) -> Result<String, Diagnostics> {
        Ok(revision(self.bytes()?.as_deref()))
    }

    /// Replaces the file, unless it is no longer at `expected`. Gives the new revision.
    pub fn save(&self, text: &str, expected: &str) -> Result<Option<String>, Diagnostics> {
        let old = self.bytes()?;
        if revision(old.as_deref()) != expected {
            return Ok(None);
        }
        let has_crlf = old.as_ref().is_some_and(|bytes| bytes.contains(&b'\r'));
        let text = if has_crlf { text.replace('\n', "\r\n") } else { text.into() };
        text::refuse_past(text::LARGEST_TOML, &self.file, text.as_bytes())?;
        text::write(&self.file, &text, old.is_some())?;
        Ok(Some(revision(Some(text.as_bytes()))))
    }

    /// The name of something that is made from the scenario, such as its `.iso`.
    pub fn derived(&self, suffix: &str) -> String {
        format!("{}{suffix}", self.name.strip_suffix(".toml").unwrap_or(&self.name))
    }

    /// The names of the files in the folder.
    pub fn files(&self) -> Vec<String> {
        let entries = fs::read_dir(self.folder.root()).into_iter().flatten().flatten();
        let files = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_file()));
        let mut names: Vec<_> = files
            .filter_map(|entry| entry.file_name().into_string().ok())
            .filter(|name| !name.starts_with('.'))
            .collect();
        names.sort();
        names.truncate(MOST_FILES);
        names
    }

    /// The files in the folder that describe a board.
    pub fn boards(&self) -> Vec<String> {
        let is_board = |name: &String| {
            name.ends_with(".toml")
                && Board::load(&self.folder.root().join(name))
                    .is_ok_and(|board| !board.cpus.is_empty())
        };
        self.files().into_iter().filter(is_board).collect()
    }

    /// Stores a board file under a name that is free, or that holds the same text already.
    pub fn keep_board(&self, board: &str) -> Result<String, Diagnostics> {
        let mut name = String::from(crate::import::BOARD_FILE);
        for number in 2.. {
            let path = self.folder.root().join(&name);
            match path.symlink_metadata() {
                Err(_) if name != self.name => {
                    return text::write(&path, board, false).map(|()| name);
                }
                Ok(found)
                    if found.is_file()
                        && text::read(&path, text::LARGEST_TOML).as_deref() == Ok(board) =>
                {
                    break;
                }
                _ => name = format!("board-{number}.toml"),
            }
        }
        Ok(name)
    }
}

fn revision(bytes: Option<&[u8]>) -> String {
    let mut hasher = DefaultHasher::new();
    bytes.hash(&mut hasher);
    bytes.map(|_| format!("{:x}", hasher.finish())).unwrap_or_default()
}
