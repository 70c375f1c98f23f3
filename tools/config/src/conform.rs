//! Holds a tree of values against the schema, and repairs it so that the rules can still run.
//!
//! Serde would stop at the first bad key. This reports them all, each with a suggestion.

use bulkhead_scenario::{Bdf, Report, Size, Uuid};
use serde_json::{Map, Value};

use crate::schema;

/// The place of `key` in the table at `parent`.
pub fn child(parent: &str, key: impl std::fmt::Display) -> String {
    if parent.is_empty() { key.to_string() } else { format!("{parent}.{key}") }
}

#[derive(Default)]
pub struct Conformer {
    pub report: Report,
    /// The places of keys that the schema does not have.
    pub unknown: Vec<String>,
    /// The places of misspelt keys, each with the place that was meant.
    pub renamed: Vec<(String, String)>,
}

/// The candidate that `word` is most likely a misspelling of.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let plain = |text: &str| text.to_lowercase().replace(['-', '_', ' '], "");
    let word: String = plain(word).chars().take(64).collect();
    let distance = |candidate: &str| {
        let candidate = plain(candidate);
        let edits = strsim::damerau_levenshtein(&word, &candidate);
        let is_part = word.len().min(candidate.len()) >= 3
            && (candidate.starts_with(&word) || word.starts_with(&candidate));
        (edits * 3 <= word.len().max(candidate.len()) || is_part).then_some(edits)
    };
    candidates
        .into_iter()
        .filter_map(|candidate| Some((distance(candidate)?, candidate)))
        .min()
        .map(|(_, best)| best)
}

impl Conformer {
    /// A value that fits `schema`: the same, or a repaired one, or none.
    pub fn conform(&mut self, place: &str, value: &Value, schema: &Value) -> Option<Value> {
        if let Some(choices) = schema["oneOf"].as_array() {
            return self.choice(place, value, choices);
        }
        let expected = match (schema["type"].as_str(), value) {
            (Some("object"), Value::Object(table)) => {
                return Some(self.table(place, table, schema));
            }
            (Some("array"), Value::Array(items)) => {
                let conform =
                    |(index, item)| self.conform(&child(place, index), item, &schema["items"]);
                return Some(items.iter().enumerate().filter_map(conform).collect());
            }
            (Some("integer"), Value::Number(_)) => return self.number(place, value, schema),
            (Some("boolean"), Value::Bool(_)) => return Some(value.clone()),
            (Some("string") | None, Value::String(text)) => return self.text(place, text, schema),
            (None, Value::Number(number)) => return self.text(place, &number.to_string(), schema),
            (Some("object"), _) => format!("a table, such as [{}]", header(place)),
            (Some("array"), _) if schema["items"]["type"] == "object" => {
                format!("a list of tables, each under [[{}]]", header(place))
            }
            (Some("array"), _) => "a list in square brackets, such as [a, b]".into(),
            (Some("integer"), _) => "a whole number without quotes, such as 12 or 0x3f8".into(),
            (Some("boolean"), _) => "true or false, without quotes".into(),
            _ => "text in quotes".into(),
        };
        self.report
            .error(place, format!("`{}` cannot be {}", key_of(place), describe(value)))
            .help(format!("write {expected}"));
        let is_lone_item = schema["type"] == "array" && value.is_object();
        is_lone_item.then(|| Some(vec![self.conform(place, value, &schema["items"])?].into()))?
    }

    fn table(&mut self, place: &str, table: &Map<String, Value>, schema: &Value) -> Value {
        let known = || schema::properties(schema).map(|(key, _)| key);
        let mut result = Map::new();
        for (key, value) in table {
            let at = child(place, key);
            let meant = known()
                .find(|known| known == key)
                .or_else(|| self.unknown_key(place, key, table, schema));
            if let Some(key) = meant {
                let value = self.conform(&at, value, &schema["properties"][key]);
                result.extend(value.map(|value| (key.into(), value)));
            }
        }
        for key in known().filter(|key| schema::requires(schema, key)) {
            let at = child(place, key);
            if !result.contains_key(key) {
                let property = &schema["properties"][key];
                if !table.contains_key(key) && self.renamed.iter().all(|(_, meant)| *meant != at) {
                    let help = if key == "version" {
                        "add version = 1 as the first line".into()
                    } else {
                        format!("add it. {}", property["description"].as_str().unwrap_or_default())
                    };
                    self.report.error(at, format!("`{key}` is missing")).help(help);
                }
                result.insert(key.into(), stand_in(property));
            }
        }
        result.into()
    }

    /// Reports `key`, and gives the one that was probably meant.
    fn unknown_key<'a>(
        &mut self,
        place: &str,
        key: &str,
        table: &Map<String, Value>,
        schema: &'a Value,
    ) -> Option<&'a str> {
        let at = child(place, key);
        if self.unknown.len() >= Report::LIMIT {
            return None;
        }
        let known: Vec<_> = schema::properties(schema).map(|(key, _)| key).collect();
        let meant = nearest(key, known.iter().copied());
        let help = match meant {
            Some(meant) => format!("did you mean `{meant}`?"),
            None => format!("the keys here are {}", known.join(", ")),
        };
        self.report.error(&at, format!("unknown key `{key}`")).help(help);
        self.unknown.push(at.clone());
        let meant = meant.filter(|meant| !table.contains_key(*meant))?;
        self.renamed.push((at, child(place, meant)));
        Some(meant)
    }

    /// A choice is a word, or a table of one key.
    fn choice(&mut self, place: &str, value: &Value, choices: &[Value]) -> Option<Value> {
        let words = || choices.iter().filter_map(|choice| choice["const"].as_str());
        let tables = || {
            choices.iter().filter_map(|choice| Some((schema::properties(choice).next()?.0, choice)))
        };
        if words().any(|word| value == word) {
            return Some(value.clone());
        }
        if let Some((_, choice)) = tables().find(|(key, _)| value.get(key).is_some()) {
            return self.conform(place, value, choice);
        }
        let meant = value.as_str().and_then(|word| nearest(word, words()));
        let all: Vec<_> = words()
            .map(|word| format!("{word:?}"))
            .chain(tables().map(|(key, _)| format!("{{ {key} = ... }}")))
            .collect();
        let help = match meant {
            Some(meant) => format!("did you mean {meant:?}?"),
            None => format!("choose among {}", all.join(", ")),
        };
        self.report
            .error(place, format!("`{}` cannot be {}", key_of(place), describe(value)))
            .help(help);
        meant.map(Value::from)
    }

    fn number(&mut self, place: &str, value: &Value, schema: &Value) -> Option<Value> {
        let largest = schema["maximum"].as_u64().unwrap_or(u64::MAX);
        let fits = value.as_u64().is_some_and(|number| number <= largest);
        if !fits {
            let help = format!("write a number from 0 to {largest:#x}");
            self.report.error(place, format!("`{}` cannot be {value}", key_of(place))).help(help);
        }
        fits.then(|| value.clone())
    }

    fn text(&mut self, place: &str, text: &str, schema: &Value) -> Option<Value> {
        let (error, help) = match schema["format"].as_str() {
            Some("size") => (
                text.parse::<Size>().err(),
                "write a number and K, M, G or T, which are powers of 1024",
            ),
            Some("bdf") => (text.parse::<Bdf>().err(), "write the address as `lspci` shows it"),
            Some("uuid") => (text.parse::<Uuid>().err(), "write 32 hex digits, as `uuidgen` does"),
            _ => (None, ""),
        };
        let Some(error) = error else {
            return Some(text.into());
        };
        self.report.error(place, error.to_string()).help(help);
        None
    }
}

/// Any value that fits `schema`.
fn stand_in(schema: &Value) -> Value {
    match (schema["type"].as_str(), schema["examples"].get(0)) {
        (_, Some(example)) => example.clone(),
        (Some("integer"), _) => 0.into(),
        (Some("string"), _) => "".into(),
        (Some("array"), _) => Value::Array(Vec::new()),
        _ => schema["oneOf"][0]["const"].clone(),
    }
}

fn keys(place: &str) -> impl DoubleEndedIterator<Item = &str> {
    place.split('.').filter(|key| key.parse::<usize>().is_err())
}

fn key_of(place: &str) -> &str {
    keys(place).next_back().unwrap_or_default()
}

fn header(place: &str) -> String {
    keys(place).collect::<Vec<_>>().join(".")
}

fn describe(value: &Value) -> String {
    match value {
        Value::Array(_) => "a list".into(),
        Value::Object(_) => "a single table".into(),
        scalar => scalar.to_string(),
    }
}
