//! The calls that the page makes.

use std::path::{Path, PathBuf};

use bulkhead_scenario::{FILE_VERSION, Scenario};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Workspace, job::Job, view::view};
use crate::{
    Diagnostics,
    board::Board,
    document::Document,
    edit::{self, Edit},
    import, launch_script,
    load::Analysis,
    rules, schema,
    templates::Template,
    text, write,
};

#[derive(Deserialize)]
#[serde(tag = "call", rename_all = "kebab-case")]
pub enum Call {
    Open,
    Revision,
    Edit {
        text: String,
        edits: Vec<Edit>,
    },
    Template {
        text: String,
        template: Template,
    },
    /// Each file's name, and its bytes as characters.
    Upload {
        text: String,
        files: Vec<(PathBuf, String)>,
    },
    Save {
        text: String,
        revision: String,
    },
    Scripts,
    Image,
    Run,
    Job,
    Keys {
        keys: String,
    },
    Stop,
}

pub fn handle(call: Call, workspace: &mut Workspace) -> Result<Value, Diagnostics> {
    match call {
        Call::Open => open(workspace),
        Call::Revision => Ok(workspace.revision()?.into()),
        Call::Edit { text, edits } => Ok(view(workspace, &edited(workspace, text, &edits)?)),
        Call::Template { text, template } => {
            Ok(view(workspace, &from_template(workspace, &text, template)?))
        }
        Call::Upload { text, files } => upload(workspace, text, files),
        Call::Save { text, revision } => Ok(workspace.save(&text, &revision)?.into()),
        Call::Scripts => {
            let (scenario, compiled) = (saved_scenario(workspace)?, workspace.derived(".bin"));
            Ok(launch_script::write_all(scenario, workspace.folder.root(), &compiled)?.into())
        }
        Call::Image | Call::Run => {
            let scenario = saved_scenario(workspace)?;
            rules::files::names(&scenario)
                .try_for_each(|name| workspace.folder.reach(name).map(drop))?;
            // The old job ends first, since it may write the same files.
            workspace.job = None;
            let job = if matches!(call, Call::Image) {
                Job::image(workspace)
            } else {
                Job::run(workspace, &scenario)
            }?;
            Ok(workspace.job.insert(job).report())
        }
        Call::Job => Ok(workspace.job.as_mut().map(Job::report).into()),
        Call::Keys { keys } => {
            Ok(workspace.job.as_mut().is_some_and(|job| job.type_keys(keys)).into())
        }
        Call::Stop => Ok(workspace.job.as_mut().map(Job::stop).into()),
    }
}

fn open(workspace: &Workspace) -> Result<Value, Diagnostics> {
    let (stored, boards) = (workspace.stored()?, workspace.boards());
    let blank = || {
        let board = boards.first().filter(|_| boards.len() == 1).cloned();
        let scenario = Scenario { version: FILE_VERSION, board, ..Scenario::default() };
        write::document(&scenario, schema::scenario()).to_string()
    };
    Ok(json!({
        "name": workspace.name,
        "revision": stored.revision,
        "schema": schema::scenario(),
        "hexKeys": write::HEX_KEYS[..],
        "view": view(workspace, &stored.text.unwrap_or_else(blank)),
        "boards": boards,
    }))
}

fn edited(workspace: &Workspace, text: String, edits: &[Edit]) -> Result<String, Diagnostics> {
    let path = Path::new(&workspace.name);
    text::refuse_past(text::LARGEST_TOML, path, text.as_bytes())?;
    if edits.is_empty() {
        return Ok(text);
    }
    let cannot = || {
        Diagnostics::about(
            path,
            "this change cannot be made while the file is malformed",
            "repair it under \"File\" first",
        )
    };
    edit::apply(&text, edits).ok_or_else(cannot)
}

fn from_template(
    workspace: &Workspace,
    text: &str,
    template: Template,
) -> Result<String, Diagnostics> {
    let path = Path::new(&workspace.name);
    let old = Analysis::of(path, text, None, &workspace.folder);
    let fitted = template
        .fit(&old.board.unwrap_or_default())
        .map_err(|lacks| Diagnostics::about(path, lacks, "choose another scenario"))?;
    let old = old.scenario.unwrap_or_default();
    Ok(template.render(&Scenario { board: old.board, emulator: old.emulator, ..fitted }))
}

/// Takes ACRN's files, or a board or a scenario of ours. Only a board is written at once.
fn upload(
    workspace: &Workspace,
    mut text: String,
    files: Vec<(PathBuf, String)>,
) -> Result<Value, Diagnostics> {
    let files = files
        .into_iter()
        .map(|(name, bytes)| (name, bytes.chars().map(|byte| byte as u8).collect::<Vec<_>>()));
    let (xml, ours): (Vec<_>, Vec<_>) = files.partition(|(name, _)| {
        name.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("xml"))
    });
    let mut imported = import::convert(&xml)?;
    for (name, bytes) in ours {
        text::refuse_past(text::LARGEST_TOML, &name, &bytes)?;
        let file = text::decode(&name, &bytes)?;
        if Document::parse(&name, &file)?.tree.get("cpu").is_some() {
            Board::parse(&name, &file)?;
            imported.board = Some(file);
        } else {
            imported.scenario = Some(file);
        }
    }
    text = imported.scenario.unwrap_or(text);
    if let Some(board) = imported.board {
        text = edited(
            workspace,
            text,
            &[Edit { place: "board".into(), value: workspace.keep_board(&board)?.into() }],
        )?;
    }
    Ok(
        json!({ "view": view(workspace, &text), "notes": imported.notes, "boards": workspace.boards() }),
    )
}

/// The scenario on disk, if it has no errors.
fn saved_scenario(workspace: &Workspace) -> Result<Scenario, Diagnostics> {
    let text = workspace.stored()?.text.unwrap_or_default();
    let analysis = Analysis::of(workspace.name.as_ref(), &text, None, &workspace.folder);
    analysis.diagnostics.into_result().map(|_| analysis.scenario.unwrap_or_default())
}
