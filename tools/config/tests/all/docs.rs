//! The scenario reference says what the model says.

use std::{env, fs};

use bulkhead_config::schema;
use serde_json::Value;

use crate::support::Folder;

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/scenario.md");
const MARK: &str = "<!-- What follows is made from the model's doc comments: UPDATE_DOCS=1 cargo test -p bulkhead-config docs -->\n";

#[test]
fn the_example_is_valid() {
    let page = fs::read_to_string(PAGE).unwrap();
    let example = page.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    let loaded = Folder::new().load(example).unwrap_or_else(|errors| panic!("{errors}"));
    assert!(loaded.warnings.is_empty(), "{}", loaded.warnings);
}

#[test]
fn the_tables_of_keys_are_up_to_date() {
    let page = fs::read_to_string(PAGE).unwrap();
    let prose = page.split_once(MARK).unwrap().0;
    let (scenario, board) = (
        tables("", schema::scenario(), true),
        tables("", bulkhead_config::board::Board::schema(), false),
    );
    let expected = format!(
        "{prose}{MARK}\n## Keys of a scenario\n{scenario}\n## Keys of a board file\n{board}"
    );
    if env::var_os("UPDATE_DOCS").is_some() {
        return fs::write(PAGE, expected).unwrap();
    }
    assert!(page == expected, "run this test again with UPDATE_DOCS=1");
}

/// The table of the keys at `path`, then those of the tables inside it.
fn tables(path: &str, schema: &Value, is_scenario: bool) -> String {
    let mut rows = String::from("\n| Key | Value | Meaning |\n|---|---|---|\n");
    let mut inner = String::new();
    for (key, property) in schema["properties"].as_object().unwrap() {
        let is_required =
            schema["required"].as_array().is_some_and(|keys| keys.contains(&key.as_str().into()));
        let note = match &property["default"] {
            _ if is_required => ", required".into(),
            Value::Null | Value::Array(_) => String::new(),
            default if is_scenario && default != "" => format!(", default `{default}`"),
            _ => String::new(),
        };
        let table = property.get("items").unwrap_or(property);
        let choices = table["oneOf"].as_array().into_iter().flatten().map(choice);
        let meaning = property["description"].as_str().expect("every key is explained");
        rows += &format!(
            "| `{key}` | {}{note} | {meaning}{} |\n",
            kind(property),
            choices.collect::<String>()
        );
        // A scenario's power states are the same tables as a board's.
        if table["type"] == "object" && !(is_scenario && key == "power") {
            let header = if table == property {
                format!("[{path}{key}]")
            } else {
                format!("[[{path}{key}]]")
            };
            inner += &format!(
                "\n### `{header}`\n{}",
                tables(&format!("{path}{key}."), table, is_scenario)
            );
        }
    }
    rows + &inner
}

fn choice(choice: &Value) -> String {
    let key = choice["required"][0].as_str();
    let written = key.map_or(choice["const"].to_string(), |key| format!("{{ {key} = … }}"));
    format!("<br>`{written}`: {}", choice["description"].as_str().unwrap())
}

fn kind(schema: &Value) -> String {
    match (schema["format"].as_str(), schema["type"].as_str()) {
        (Some("size"), _) => "size".into(),
        (Some("bdf"), _) => "PCI address".into(),
        (_, Some("array")) if schema["items"]["format"] == "bdf" => "PCI addresses".into(),
        (_, Some("array")) => kind(&schema["items"]) + "s",
        (_, Some("object")) => "table".into(),
        (_, Some("integer")) => "number".into(),
        (_, Some(plain)) => plain.into(),
        (_, None) => "choice".into(),
    }
}
