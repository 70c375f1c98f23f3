//! The modules form layers: no circle of imports crosses one.
//!
//! Cargo keeps circles from crossing a crate. This does the same for each crate's top-level modules.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{TokenStream, TokenTree};

/// `crates/emulator` is not here. Its released `Machine` and `Suspended` name each other, and the
/// modules between them are the methods of one type.
const CRATES: &[&str] = &[
    "crates/types/src",
    "crates/hal/src",
    "crates/mm/src",
    "crates/devices/src",
    "crates/platform/src",
    "crates/loader/src",
    "crates/scenario/src",
    "crates/passthrough/src",
    "crates/vmm/src",
    "crates/control/src",
    "src",
    "tools/bulkhead/src",
    "tools/config/src",
    "tools/dm/src",
];

/// For each top-level module, the others that it uses.
type Graph = BTreeMap<String, BTreeSet<String>>;

#[derive(Default)]
struct Module {
    /// The items that it declares, which the crate's root may re-export.
    declared: BTreeSet<String>,
    /// What it names in the crate's root.
    used: BTreeSet<String>,
}

impl Module {
    /// Reads a file whose module is `depth` levels below the root.
    fn read(&mut self, tokens: TokenStream, depth: usize) {
        let tokens = Vec::from_iter(tokens);
        let word = |index: usize| match tokens.get(index) {
            Some(TokenTree::Ident(word)) => word.to_string(),
            _ => String::new(),
        };
        for (index, token) in tokens.iter().enumerate() {
            // Each step of a path is a word and two colons.
            let supers = (0..).take_while(|step| word(index + 3 * step) == "super").count();
            match (token, word(index).as_str()) {
                (TokenTree::Group(group), _) => {
                    let is_inline_module = index >= 2 && word(index - 2) == "mod";
                    self.read(group.stream(), depth + usize::from(is_inline_module));
                }
                (_, "crate") => self.used.extend(first_words(tokens.get(index + 3))),
                (_, "super") if supers == depth => {
                    self.used.extend(first_words(tokens.get(index + 3 * supers)));
                }
                (_, "struct" | "enum" | "trait" | "type" | "const" | "static" | "fn")
                    if index > 0 && word(index - 1) == "pub" =>
                {
                    self.declared.insert(word(index + 1));
                }
                _ => {}
            }
        }
    }
}

/// `a` for `a`, and `a` and `c` for `{a::b, c}`.
fn first_words(token: Option<&TokenTree>) -> Vec<String> {
    match token {
        Some(TokenTree::Ident(word)) => vec![word.to_string()],
        Some(TokenTree::Group(group)) => {
            let tokens = Vec::from_iter(group.stream());
            let paths = tokens.split(|token| token.to_string() == ",");
            paths.flat_map(|path| first_words(path.first())).collect()
        }
        _ => Vec::new(),
    }
}

fn sources_under(directory: &Path) -> Vec<PathBuf> {
    let mut sources = Vec::new();
    for entry in fs::read_dir(directory).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            sources.extend(sources_under(&path));
        } else if path.extension().is_some_and(|it| it == "rs") && !path.ends_with("tests.rs") {
            sources.push(path);
        }
    }
    sources
}

/// Takes each file's path from the crate's root, and its text.
fn graph_of(files: impl IntoIterator<Item = (PathBuf, String)>) -> Graph {
    let mut modules = BTreeMap::<String, Module>::new();
    for (path, text) in files {
        let path = path.with_extension("");
        let steps = Vec::from_iter(path.iter().filter(|&step| step != "mod"));
        let name = steps[0].to_str().unwrap();
        if name != "lib" && name != "main" {
            modules.entry(name.to_owned()).or_default().read(text.parse().unwrap(), steps.len());
        }
    }
    let home_of = |word: &String| {
        let declares = |(_, module): &(&String, &Module)| module.declared.contains(word);
        let home = modules.get_key_value(word).or_else(|| modules.iter().find(declares));
        home.map(|(name, _)| name.clone())
    };
    let mut graph = Graph::new();
    for (name, module) in &modules {
        let used = module.used.iter().filter_map(home_of).filter(|other| other != name);
        graph.insert(name.clone(), used.collect());
    }
    graph
}

/// Takes layers off the bottom. What is left is in a circle, or above one.
fn tangled(mut graph: Graph) -> Graph {
    while let Some(bottom) = graph.keys().find(|&name| graph[name].is_empty()).cloned() {
        graph.remove(&bottom);
        for used in graph.values_mut() {
            used.remove(&bottom);
        }
    }
    graph
}

#[test]
fn no_circle_of_imports_crosses_a_module() {
    for directory in CRATES {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(directory);
        let graph = graph_of(sources_under(&root).into_iter().map(|path| {
            (path.strip_prefix(&root).unwrap().to_owned(), fs::read_to_string(&path).unwrap())
        }));
        assert!(graph.values().any(|used| !used.is_empty()), "found no import in {directory}");
        assert_eq!(tangled(graph), Graph::new(), "in {directory}");
    }
}

#[test]
fn a_circle_is_found_however_its_import_is_written() {
    let with_low = |path: &str, text: &str| {
        let files = [("high.rs", "use crate::low; pub struct High;"), (path, text)];
        tangled(graph_of(files.map(|(path, text)| (path.into(), text.into())))).len()
    };
    assert_eq!(with_low("low/inner.rs", "use super::high; // crate::high"), 0);
    for (path, text) in [
        ("low.rs", "use crate::high::High;"),
        ("low.rs", "use crate::{low::Low, high::{self}};"),
        ("low.rs", "use crate::High;"),
        ("low/mod.rs", "use super::high;"),
        ("low/inner.rs", "fn f() { m!(super::super::high::High) }"),
    ] {
        assert_eq!(with_low(path, text), 2, "{text}");
    }
}
