//! From a scenario's path to a checked model, and from there to the boot module.

use std::path::{Path, PathBuf};

use bulkhead_scenario::{Machine, Problem, Report, Scenario, Vm, decode, encode, validate};
use serde_json::Value;

use crate::pending::folder_of;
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

/// What the boot loader gives to the hypervisor, beside each VM's [`Loaded::images`].
#[derive(Clone, Debug)]
pub struct Compiled {
    pub module: Vec<u8>,
    /// The seed's file, after the tag that its module's string must hold.
    pub seed: Option<(String, PathBuf)>,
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
        Analysis::of(path, &text, board, &Folder::open(folder_of(path)));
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
    /// What the scenario's file names are relative to.
    pub fn folder(&self) -> &Path {
        folder_of(&self.path)
    }

    /// The files that building or running the scenario opens, with the scenario's own.
    pub fn inputs(&self) -> impl Iterator<Item = PathBuf> {
        let names = rules::files::names(&self.scenario).chain(&self.scenario.board);
        names.map(|name| self.folder().join(name)).chain([self.path.clone()])
    }

    /// A VM's kernel, initrd and modules, each after the tag by which the hypervisor finds it.
    pub fn images(&self, vm: &Vm) -> Vec<(String, Source)> {
        vm.clone().images_mut().map(|(tag, name)| (tag, Source::new(self.folder(), name))).collect()
    }

    /// Checks that `vm` can boot from these contents of its [`Self::images`]. Loading has checked
    /// only files, since a builtin may take minutes to make.
    pub fn check_fit<'a>(
        &self,
        vm: &'a Vm,
        mut contents: impl Iterator<Item = &'a [u8]>,
    ) -> Result<(), Diagnostics> {
        let mut report = Report::default();
        if let Some(kernel) = vm.kernel.as_ref().and_then(|_| contents.next()) {
            rules::fit::check("vm", vm, kernel, contents, &mut report);
        }
        self.refuse_errors(report)
    }

    /// Encodes the scenario, and checks it again as the hypervisor will, since it may have changed.
    pub fn compile(&self) -> Result<Compiled, Diagnostics> {
        let mut scenario = self.scenario.clone();
        scenario.tag_images();
        let module = encode(&scenario);
        let mut report = Report { problems: validate(&scenario, &Machine::default()) };
        if let Err(error) = decode(&module) {
            report.error("", error.to_string()).help("shorten its command lines and lists");
        }
        self.refuse_errors(report)?;
        let file = self.scenario.hypervisor.seed_file.as_ref().map(|name| self.folder().join(name));
        Ok(Compiled { module, seed: scenario.hypervisor.seed_file.zip(file) })
    }

    fn refuse_errors(&self, report: Report) -> Result<(), Diagnostics> {
        let errors = report.problems.into_iter().filter(Problem::is_error);
        let errors = errors.map(|error| Diagnostic::new(&self.path, error));
        Diagnostics(errors.collect()).into_result().map(drop)
    }
}
