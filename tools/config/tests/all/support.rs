//! A folder with a scenario in it, and a notation for the problems that it should have.

use std::{
    fs,
    path::{Path, PathBuf},
};

use bulkhead_config::{Diagnostics, Loaded, configure::Server, load};
use tempfile::TempDir;

pub const BOARD: &str = include_str!("board.toml");

pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path(name), contents).unwrap();
        self.path(name)
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn load(&self, scenario: impl AsRef<[u8]>) -> Result<Loaded, Diagnostics> {
        load(&self.write("scenario.toml", scenario), None)
    }

    /// Asserts that the lines marked `#! words`, and no others, get a message with those words.
    #[track_caller]
    pub fn expect(&self, marked: &str) {
        let lines = marked.lines().map(|line| line.split_once("#!").unwrap_or((line, "")));
        let (text, marks): (Vec<_>, Vec<_>) = lines.unzip();
        let found =
            self.load(text.join("\n")).map_or_else(|errors| errors, |loaded| loaded.warnings);
        let marks: Vec<_> = (1..).zip(marks).filter(|(_, words)| !words.is_empty()).collect();
        let found_lines: Vec<_> = found.0.iter().map(|diagnostic| diagnostic.line).collect();
        let marked_lines: Vec<_> = marks.iter().map(|(line, _)| *line).collect();
        assert_eq!(found_lines, marked_lines, "\n{found}");
        for (diagnostic, (_, words)) in found.0.iter().zip(marks) {
            assert!(diagnostic.to_string().contains(words.trim()), "no {words:?} in\n{diagnostic}");
            assert_eq!(diagnostic.is_warning, words.contains("warning:"), "\n{diagnostic}");
            assert!(!diagnostic.help.is_empty(), "no way out in\n{diagnostic}");
        }
    }
}

/// Spells out `VM name cpus`, which may be followed by a mark, as a VM that has all it needs.
pub fn expand(short: &str) -> String {
    let line = |line: &str| match line
        .trim()
        .strip_prefix("VM ")
        .and_then(|rest| rest.split_once(' '))
    {
        Some((name, cpus)) => format!(
            "[[vm]]\nname = {name:?}\ncpus = {cpus}\nmemory = \"256M\"\nkernel = \"builtin:debian\"\n"
        ),
        None => format!("{line}\n"),
    };
    format!("version = 1\n{}", short.lines().map(line).collect::<String>())
}

#[track_caller]
pub fn expect(short: &str) {
    Folder::new().expect(&expand(short));
}

#[track_caller]
pub fn expect_on_board(short: &str) {
    let folder = Folder::new();
    folder.write("board.toml", BOARD);
    folder.expect(&expand(&format!("board = \"board.toml\"\n{short}")));
}

/// Serves `scenario.toml` until the tests end, and gives the page's address. A script stands in
/// for the tool: it shows its arguments, and echoes its input to the first VM's console.
pub fn serve(folder: &Folder) -> String {
    let tool = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/all/stand-in-tool");
    let server = Server::bind(&folder.path("scenario.toml"), 0, &tool).unwrap();
    let url = server.url();
    std::thread::spawn(move || server.run());
    url
}
