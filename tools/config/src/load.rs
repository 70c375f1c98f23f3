//! From a scenario's path to a checked model, and from there to the boot module.

use std::path::{Path, PathBuf};

use bulkhead_scenario::{Machine, Problem, Report, Scenario, decode, encode, validate};
use serde_json::Value;

use crate::{
    Diagnostic, Diagnostics, Source, board::Board, document::Document, folder::Folder, rules,
    schema, text,
};

/// A scenario without errors.
#[derive(Clone, Debug)]
pub struct Loaded {
    pub path: PathBuf,
    pub scenario: Scenario,
    pub board: Option<Board>,
    pub warnings: Diagnostics,
}

/// What the boot loader gives to the hypervisor.
#[derive(Clone, Debug)]
pub struct Compiled {
    pub module: Vec<u8>,
    /// The other modules, each with the tag that its string must hold.
    pub images: Vec<(String, Source)>,
}

/// As much as can be made of a scenario's text, with or without errors.
#[derive(Default)]
pub(crate) struct Analysis {
    /// The values as they are written.
    pub tree: Value,
    /// Missing if the text is too broken to tell.
    pub scenario: Option<Scenario>,
    pub board: Option<Board>,
    pub diagnostics: Diagnostics,
}

/// Reads and checks a scenario, against `board` or else the board that it names.
pub fn load(path: &Path, board: Option<&Path>) -> Result<Loaded, Diagnostics> {
    let text = text::read(path, text::LARGEST_TOML)?;
    let Analysis { scenario, board, diagnostics, .. } =
        Analysis::of(path, &text, board, &Folder::open(text::folder_of(path)));
    let warnings = diagnostics.into_result()?;
    Ok(Loaded { path: path.into(), scenario: scenario.unwrap_or_default(), board, warnings })
}

impl Analysis {
    pub fn of(path: &Path, text: &str, board: Option<&Path>, folder: &Folder) -> Self {
        let attempt = || {
            let mut document = Document::parse(path, text)?;
            let mut scenario: Scenario = document.read(schema::scenario())?;
            let named = || scenario.board.as_ref().map(|name| Board::load(&folder.reach(name)?));
            let (board, board_errors) = match board.map(Board::load).or_else(named).transpose() {
                Ok(board) => (board, Diagnostics::default()),
                Err(errors) => (None, errors),
            };
            let mut report = rules::check(&mut scenario, board.as_ref());
            if scenario.excess().is_none() {
                rules::files::check(&scenario, folder, &mut report);
            }
            let mut diagnostics = document.finish(report.problems);
            diagnostics.0.extend(
                board_errors
                    .0
                    .into_iter()
                    .map(|error| Diagnostic { place: "board".into(), ..error }),
            );
            Ok(Self { tree: document.tree, scenario: Some(scenario), board, diagnostics })
        };
        attempt().unwrap_or_else(|diagnostics| Self { diagnostics, ..Self::default() })
    }
}

impl Loaded {
    /// Resolves a file name of the scenario, such as a VM's `kernel`.
    pub fn source(&self, name: &str) -> Source {
        Source::new(text::folder_of(&self.path), name)
    }

    /// Encodes the scenario, and checks it again as the hypervisor will, since it may have changed.
    pub fn compile(&self) -> Result<Compiled, Diagnostics> {
        let mut scenario = self.scenario.clone();
        let images = scenario
            .tag_images()
            .into_iter()
            .map(|image| (image.tag, self.source(&image.source)))
            .collect();
        let module = encode(&scenario);
        let mut report = Report { problems: validate(&scenario, &Machine::default()) };
        if let Err(error) = decode(&module) {
            report.error("", error.to_string()).help("shorten its command lines and lists");
        }
        let errors = report.problems.into_iter().filter(Problem::is_error);
        Diagnostics(errors.map(|error| Diagnostic::new(&self.path, error)).collect())
            .into_result()?;
        Ok(Compiled { module, images })
    }
}
