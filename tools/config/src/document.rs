//! A TOML file as a tree of values that remembers where each one stood.

use std::{collections::BTreeMap, ops::Range, path::Path};

use bulkhead_scenario::{FILE_VERSION, Problem, Report};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use toml::{Spanned, de::DeTable, de::DeValue};

use crate::{
    Diagnostic, Diagnostics,
    conform::{Conformer, child},
};

const DEEPEST: usize = 16;

pub struct Document<'a> {
    path: &'a Path,
    text: &'a str,
    /// The file's values as they were written, right or wrong.
    pub tree: Value,
    keys: BTreeMap<String, Range<usize>>,
    values: BTreeMap<String, Range<usize>>,
    found: Vec<Diagnostic>,
    /// Places where a guess stands in for what the file said. Rules say nothing more about them.
    guessed: Vec<String>,
}

/// What follows `ancestor` in `place`, if it is that place or inside it.
fn inside<'a>(place: &'a str, ancestor: &str) -> Option<&'a str> {
    place.strip_prefix(ancestor).filter(|rest| rest.is_empty() || rest.starts_with('.'))
}

impl<'a> Document<'a> {
    /// Fails only if the file's structure is in doubt. A malformed value is just reported.
    pub fn parse(path: &'a Path, text: &'a str) -> Result<Self, Diagnostics> {
        refuse_deep_nesting(path, text)?;
        let (root, errors) = DeTable::parse_recoverable(text);
        let mut document = Self {
            path,
            text,
            tree: Value::Null,
            keys: BTreeMap::new(),
            values: BTreeMap::new(),
            found: Vec::new(),
            guessed: Vec::new(),
        };
        document.tree = document.table("", root.get_ref());
        let mut is_sound = true;
        for error in errors.iter().take(Report::LIMIT) {
            let span = error.span().unwrap_or_default();
            let holds = |(place, value): &(&String, &Range<usize>)| {
                let pointer = || format!("/{}", place.replace('.', "/"));
                (value.start..=value.end).contains(&span.start)
                    && document
                        .tree
                        .pointer(&pointer())
                        .is_some_and(|value| !value.is_object() && !value.is_array())
            };
            let place = document.values.iter().find(holds).map(|(place, _)| place.clone());
            is_sound &= place.is_some();
            document.guessed.extend(place.clone());
            let line = text[..text.floor_char_boundary(span.start)].matches('\n').count();
            let problem = Problem {
                place: place.unwrap_or_default(),
                cause: format!("this is not valid TOML: {}", error.message()),
                help: syntax_help(error.message(), text.lines().nth(line).unwrap_or_default())
                    .into(),
                ..Problem::default()
            };
            if document.found.iter().all(|earlier| earlier.line != line + 1) {
                document.found.push(Diagnostic::new(path, problem).located(text, span));
            }
        }
        if is_sound { Ok(document) } else { Err(document.finish(Vec::new())) }
    }

    fn table(&mut self, place: &str, table: &DeTable) -> Value {
        let mut map = Map::new();
        for (key, value) in table {
            let place = child(place, key.get_ref());
            self.keys.insert(place.clone(), key.span());
            map.insert(key.get_ref().to_string(), self.value(place, value));
        }
        map.into()
    }

    fn value(&mut self, place: String, value: &Spanned<DeValue>) -> Value {
        self.values.insert(place.clone(), value.span());
        let as_written = || Value::from(self.text.get(value.span()).unwrap_or_default());
        match value.get_ref() {
            DeValue::String(text) => text.as_ref().into(),
            DeValue::Boolean(truth) => (*truth).into(),
            DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
                .ok()
                .and_then(serde_json::Number::from_i128)
                .map_or_else(as_written, Value::from),
            DeValue::Float(_) | DeValue::Datetime(_) => as_written(),
            DeValue::Array(items) => items
                .iter()
                .enumerate()
                .map(|(index, item)| self.value(child(&place, index), item))
                .collect(),
            DeValue::Table(table) => self.table(&place, table),
        }
    }

    /// The model that the file describes, with guesses in place of what breaks `schema`.
    pub fn read<T: DeserializeOwned>(&mut self, schema: &Value) -> Result<T, Diagnostics> {
        // Another version has other keys, so complaints about them would mislead.
        if let Some(version) =
            self.tree["version"].as_i64().filter(|&version| version != i64::from(FILE_VERSION))
        {
            let mut report = Report::default();
            report
                .error("version", format!("version {version} is unknown"))
                .help(format!("this Bulkhead reads version {FILE_VERSION}"));
            return Err(self.finish(report.problems));
        }
        let mut conformer = Conformer::default();
        let tree = conformer.conform("", &self.tree, schema).unwrap_or_default();
        for (written, meant) in &conformer.renamed {
            let moved = |(place, span): (&String, &Range<usize>)| {
                Some((format!("{meant}{}", inside(place, written)?), span.clone()))
            };
            let spans: Vec<_> = self.values.iter().filter_map(moved).collect();
            self.values.extend(spans);
        }
        let mut guessed = Vec::new();
        for problem in conformer.report.problems {
            let key = self
                .keys
                .get(&problem.place)
                .filter(|_| conformer.unknown.contains(&problem.place));
            let span = key.cloned().unwrap_or_else(|| self.span(&problem.place));
            if !self.guessed.contains(&problem.place) {
                guessed.push(problem.place.clone());
                self.found.push(Diagnostic::new(self.path, problem).located(self.text, span));
            }
        }
        self.guessed.extend(guessed);
        serde_json::from_value(tree).map_err(|error| {
            Diagnostics::about(self.path, error.to_string(), "see the scenario reference")
        })
    }

    /// Where the value at `place` stands or, if it is not written, the table that would hold it.
    fn span(&self, mut place: &str) -> Range<usize> {
        loop {
            match (self.values.get(place), place.rsplit_once('.')) {
                (Some(span), _) => return span.clone(),
                (None, Some((parent, _))) => place = parent,
                (None, None) => return 0..0,
            }
        }
    }

    /// All that is wrong with the file, given what the rules found in its model.
    pub fn finish(&self, problems: Vec<Problem>) -> Diagnostics {
        let is_real = |problem: &Problem| {
            let is_guess = |guess: &String| {
                inside(&problem.place, guess).is_some()
                    || guess.rsplit_once('.').is_some_and(|(list, index)| {
                        list == problem.place && index.parse::<usize>().is_ok()
                    })
            };
            !self.guessed.iter().any(is_guess)
        };
        let mut all = self.found.clone();
        for problem in problems.into_iter().filter(is_real) {
            let span = self.span(&problem.place);
            all.push(Diagnostic::new(self.path, problem).located(self.text, span));
        }
        all.sort_by_key(|diagnostic| (diagnostic.line, diagnostic.column));
        all.dedup();
        Diagnostics(all)
    }
}

/// Brackets and dotted keys both nest. The lexer is flat, so this is safe on any input.
fn refuse_deep_nesting(path: &Path, text: &str) -> Result<(), Diagnostics> {
    use toml_parser::lexer::TokenKind as Token;
    let (mut brackets, mut dots) = (0usize, 0);
    for token in toml_parser::Source::new(text).lex() {
        match token.kind() {
            Token::LeftSquareBracket | Token::LeftCurlyBracket => brackets += 1,
            Token::RightSquareBracket | Token::RightCurlyBracket => {
                brackets = brackets.saturating_sub(1)
            }
            Token::Dot => dots += 1,
            Token::Newline | Token::Comma => dots = 0,
            _ => {}
        }
        if brackets + dots > DEEPEST {
            let cause = format!("values are nested deeper than the limit of {DEEPEST}");
            let span = token.span().start()..token.span().end();
            return Err(Diagnostics::at(
                path,
                text,
                span,
                cause,
                "look for brackets that are not closed",
            ));
        }
    }
    Ok(())
}

fn syntax_help(message: &str, line: &str) -> &'static str {
    let code = line.split('#').next().unwrap_or_default();
    if code.trim_start().starts_with('<') {
        "this looks like XML: `bulkhead import` converts ACRN's files"
    } else if code.contains(['\u{2018}', '\u{2019}', '\u{201c}', '\u{201d}', '\u{a0}']) {
        "replace the curly quotes or no-break spaces with plain ones"
    } else if message.contains("duplicate") {
        "keep only one; each of several VMs starts with [[vm]], in double brackets"
    } else if code.contains('\\') {
        "write paths with `/`, or put them in single quotes"
    } else {
        "write `key = value`, with text and sizes in quotes, such as memory = \"256M\""
    }
}
