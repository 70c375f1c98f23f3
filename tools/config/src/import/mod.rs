//! Turns ACRN's board, scenario and launch files, from v1.6 to v3.4, into ours.
//!
//! Every value of a scenario or launch file is either used or listed, and the order of the files
//! makes no difference.

mod board;
mod cache;
mod draft;
mod launch;
mod links;
mod scenario;
mod vm;
mod xml;

use std::{
    fmt, fs,
    path::{Path, PathBuf},
};

use bulkhead_scenario::{MAX_VMS, Problem};
use draft::Draft;
use scenario::Converted;
use toml_edit::Item;
use xml::{Element, LARGEST_XML, one_line};

use crate::{
    Diagnostics, pending,
    rules::{self, files::TO_FILL_IN},
    schema, text, write,
};

pub(crate) const BOARD_FILE: &str = "board.toml";
const SCENARIO_FILE: &str = "scenario.toml";

/// The text of our files, and what the user should know about them.
#[derive(Debug, Default)]
pub struct Imported {
    pub board: Option<String>,
    pub scenario: Option<String>,
    /// Each also stands in the scenario, as a comment.
    pub notes: Vec<String>,
}

/// What [`import`] did, for the terminal.
#[derive(Debug)]
pub struct Summary {
    pub written: Vec<PathBuf>,
    pub notes: Vec<String>,
}

/// Writes `board.toml` and `scenario.toml` into `folder`, or whichever of them `files` describe.
pub fn import(files: &[PathBuf], folder: &Path, overwrite: bool) -> Result<Summary, Diagnostics> {
    let read = |path: &PathBuf| Ok((path.clone(), text::read_bytes(path, LARGEST_XML)?));
    let Imported { board, scenario, notes } = convert(&all_or_errors(files.iter().map(read))?)?;
    let outputs = [(BOARD_FILE, board), (SCENARIO_FILE, scenario)];
    let outputs: Vec<_> =
        outputs.into_iter().filter_map(|(name, text)| Some((folder.join(name), text?))).collect();
    let is_free = |(path, _): &(PathBuf, String)| {
        if overwrite || path.symlink_metadata().is_err() {
            Ok(())
        } else {
            Err(pending::already_exists(path))
        }
    };
    all_or_errors(outputs.iter().map(is_free))?;
    fs::create_dir_all(folder).map_err(|error| {
        Diagnostics::about(
            folder,
            format!("cannot make the folder: {error}"),
            "choose another place",
        )
    })?;
    outputs.iter().try_for_each(|(path, text)| text::write(path, text, overwrite))?;
    Ok(Summary { written: outputs.into_iter().map(|(path, _)| path).collect(), notes })
}

/// Converts files that are given with their contents.
pub fn convert(files: &[(PathBuf, Vec<u8>)]) -> Result<Imported, Diagnostics> {
    let mut roots = all_or_errors(files.iter().map(|(path, bytes)| {
        let root = xml::parse(path, bytes)?;
        Ok((Kind::of(path, &root)?, path.as_path(), root))
    }))?;
    roots.sort_by_key(|&(_, path, _)| (path.file_name(), path));
    roots.dedup_by_key(|(_, path, _)| *path);
    let of_kind = |wanted| {
        roots.iter().filter(move |(kind, ..)| *kind == wanted).map(|(_, path, root)| (*path, root))
    };
    let (board_xml, scenario_xml) = (
        at_most_one("board", of_kind(Kind::Board))?,
        at_most_one("scenario", of_kind(Kind::Scenario))?,
    );
    let launches: Vec<_> = of_kind(Kind::Launch).map(|(_, root)| root).collect();
    let board = board_xml.map(board::convert);
    let mut imported = Imported {
        board: board_xml
            .zip(board.as_ref())
            .map(|(xml, board)| board_header(xml) + &board.to_toml()),
        ..Imported::default()
    };
    if scenario_xml.is_some() || !launches.is_empty() {
        let mut converted = scenario::convert(
            scenario_xml.unwrap_or(&Element::default()),
            &launches,
            board.as_ref(),
        );
        converted.scenario.board = board.is_some().then(|| BOARD_FILE.into());
        for attribute in ["board", "scenario"] {
            let mut names: Vec<_> = roots
                .iter()
                .filter_map(|(.., root)| root.attribute(attribute))
                .map(one_line)
                .collect();
            names.sort();
            names.dedup();
            converted.notes.extend((names.len() > 1).then(|| {
                format!("the files are for more than one {attribute}: {}", names.join(", "))
            }));
        }
        let conflicts = rules::check(&mut converted.scenario.clone(), board.as_ref())
            .problems
            .into_iter()
            .filter(Problem::is_error);
        converted
            .notes
            .extend(conflicts.map(|problem| one_line(&format!("to resolve: {problem}"))));
        imported.scenario = Some(render(&converted));
        let of_vms = converted
            .scenario
            .vms
            .iter()
            .zip(&converted.vm_notes)
            .flat_map(|(vm, notes)| notes.iter().map(|note| format!("{}: {note}", vm.name)));
        imported.notes =
            converted.notes.iter().map(|note| format!("scenario: {note}")).chain(of_vms).collect();
    }
    Ok(imported)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Board,
    Scenario,
    Launch,
}

impl Kind {
    fn of(path: &Path, root: &Element) -> Result<Self, Diagnostics> {
        let count = root.all("vm|uos|user_vm").len();
        if count > MAX_VMS {
            return Err(Diagnostics::about(
                path,
                format!("the file has {count} VMs"),
                format!("keep at most {MAX_VMS}"),
            ));
        }
        let marks = [
            ("BIOS_INFO|CPU_PROCESSOR_INFO", Self::Board),
            ("uos|user_vm", Self::Launch),
            ("vm", Self::Scenario),
        ];
        let kind = marks.into_iter().find(|(mark, _)| root.name == "acrn-config" && root.has(mark));
        kind.map(|(_, kind)| kind).ok_or_else(|| {
            Diagnostics::about(
                path,
                "this is not an ACRN board, scenario or launch file",
                "give files whose root is <acrn-config>, with a board or VMs in it",
            )
        })
    }
}

fn at_most_one<'a>(
    what: &str,
    mut files: impl Iterator<Item = (&'a Path, &'a Element)>,
) -> Result<Option<&'a Element>, Diagnostics> {
    match (files.next(), files.next()) {
        (Some((first, _)), Some((second, _))) => {
            let cause = format!("this is a second {what}, after {}", first.display());
            Err(Diagnostics::about(
                second,
                cause,
                format!("import each {what} into a folder of its own"),
            ))
        }
        (first, _) => Ok(first.map(|(_, root)| root)),
    }
}

fn all_or_errors<T>(
    results: impl Iterator<Item = Result<T, Diagnostics>>,
) -> Result<Vec<T>, Diagnostics> {
    let mut errors = Diagnostics::default();
    let values = results
        .filter_map(|result| result.map_err(|error| errors.0.extend(error.0)).ok())
        .collect();
    errors.into_result().map(|_| values)
}

fn board_header(xml: &Element) -> String {
    let unused = xml
        .children
        .iter()
        .filter(|section| !section.is_used())
        .map(|section| format!("#   {}\n", section.name));
    format!(
        "# Imported from ACRN, without these sections, which are empty or of no use to Bulkhead:\n{}",
        unused.collect::<String>()
    )
}

fn render(converted: &Converted) -> String {
    let comment =
        |notes: &[String]| notes.iter().map(|note| format!("# {note}\n")).collect::<String>();
    let mut document = write::document(&converted.scenario, schema::scenario());
    let tables = document
        .get_mut("vm")
        .and_then(Item::as_array_of_tables_mut)
        .into_iter()
        .flat_map(|tables| tables.iter_mut());
    for (table, notes) in tables.zip(&converted.vm_notes) {
        table.decor_mut().set_prefix(format!("\n{}", comment(notes)));
    }
    format!(
        "# Imported from ACRN. Replace each path that starts with {TO_FILL_IN}, then run `bulkhead check`.\n{}{document}",
        comment(&converted.notes)
    )
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut lines = self.notes.clone();
        lines.extend(self.written.iter().map(|path| format!("wrote {}", path.display())));
        if let Some(path) = self.written.iter().find(|path| path.ends_with(SCENARIO_FILE)) {
            lines.push(format!("next: replace each path that starts with {TO_FILL_IN}, and run `bulkhead check {}`", path.display()));
        }
        f.write_str(&lines.join("\n"))
    }
}
