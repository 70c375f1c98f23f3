//! From a scenario's path to a checked model, and from there to the boot module.

use std::path::{Path, PathBuf};

use bulkhead_scenario::{Machine, Problem, Report, Scenario, decode, encode, validate};

use crate::{
    Diagnostic, Diagnostics, Source, board::Board, document::Document, rules, schema, text,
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

/// Reads and checks a scenario, against `board` or else the board that it names.
pub fn load(path: &Path, board: Option<&Path>) -> Result<Loaded, Diagnostics> {
    let text = text::read(path, text::LARGEST_TOML)?;
    let mut document = Document::parse(path, &text)?;
    let mut scenario: Scenario = document.read(schema::scenario())?;
    let folder = text::folder_of(path);
    let board = board
        .map(PathBuf::from)
        .or_else(|| Some(folder.join(scenario.board.as_ref()?)));
    let (board, board_errors) = match board.as_deref().map(Board::load).transpose() {
        Ok(board) => (board, Diagnostics::default()),
        Err(errors) => (None, errors),
    };
    let mut report = rules::check(&mut scenario, board.as_ref());
    rules::files::check(&scenario, folder, &mut report);
    let mut diagnostics = document.finish(report.problems);
    diagnostics.0.extend(board_errors.0);
    Ok(Loaded {
        path: path.into(),
        scenario,
        board,
        warnings: diagnostics.into_result()?,
    })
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
        let mut report = Report {
            problems: validate(&scenario, &Machine::default()),
        };
        if let Err(error) = decode(&module) {
            report
                .error("", error.to_string())
                .help("shorten its command lines and lists");
        }
        let errors = report.problems.into_iter().filter(Problem::is_error);
        Diagnostics(
            errors
                .map(|error| Diagnostic::new(&self.path, error))
                .collect(),
        )
        .into_result()?;
        Ok(Compiled { module, images })
    }
}
