//! Turns a model into TOML as a person would write it: no defaults, and addresses in hex.

use serde::Serialize;
use serde_json::{Map, Value};
use toml_edit::{Array, ArrayOfTables, DocumentMut, InlineTable, Item, Table};

use crate::schema;

pub const HEX_KEYS: [&str; 17] = [
    "address",
    "class",
    "control",
    "device",
    "entry_address",
    "guest_address",
    "host_address",
    "l2_mask",
    "l3_mask",
    "load_address",
    "mmio",
    "page",
    "port",
    "start",
    "status",
    "vector",
    "vendor",
];
/// Tables so small that they read best on one line.
const INLINE_KEYS: [&str; 4] = ["bars", "console", "ends", "peers"];

pub fn document(model: &impl Serialize, schema: &Value) -> DocumentMut {
    let mut tree = serde_json::to_value(model).expect("a model's keys are strings");
    drop_defaults(&mut tree, schema);
    item("", &tree).into_table().unwrap_or_default().into()
}

fn drop_defaults(value: &mut Value, schema: &Value) {
    match value {
        Value::Array(items) => {
            items.iter_mut().for_each(|item| drop_defaults(item, &schema["items"]))
        }
        Value::Object(table) => table.retain(|key, value| {
            let property = &schema["properties"][key];
            drop_defaults(value, property);
            let is_default = value.is_null()
                || *value == property["default"]
                || value.as_object().is_some_and(Map::is_empty);
            // Leaving these out would read as an omission.
            !is_default
                || schema::requires(schema, key)
                || matches!(key.as_str(), "address" | "index" | "kind")
        }),
        _ => {}
    }
}

/// `value` as it is written under `key`.
pub fn item(key: &str, value: &Value) -> Item {
    match value {
        _ if INLINE_KEYS.contains(&key) => Item::Value(inline(key, value)),
        Value::Object(entries) => {
            let mut table = table(entries);
            table.set_implicit(true);
            Item::Table(table)
        }
        Value::Array(items) if items.first().is_some_and(Value::is_object) => Item::ArrayOfTables(
            items.iter().filter_map(Value::as_object).map(table).collect::<ArrayOfTables>(),
        ),
        _ => Item::Value(inline(key, value)),
    }
}

pub fn table(entries: &Map<String, Value>) -> Table {
    entries.iter().map(|(key, value)| (key, item(key, value))).collect()
}

pub fn inline(key: &str, value: &Value) -> toml_edit::Value {
    match value {
        Value::Bool(truth) => (*truth).into(),
        Value::String(text) => text.into(),
        Value::Number(number) => {
            let written = match number.as_u64() {
                Some(number) if HEX_KEYS.contains(&key) => format!("{number:#x}"),
                _ => number.to_string(),
            };
            written.parse().unwrap_or_else(|_| written.into())
        }
        Value::Array(items) => {
            let mut array: Array = items.iter().map(|item| inline(key, item)).collect();
            if key == "bars" || key == "unread" {
                array.iter_mut().for_each(|item| item.decor_mut().set_prefix("\n    "));
                array.set_trailing_comma(true);
                array.set_trailing("\n");
            }
            array.into()
        }
        Value::Object(entries) => entries
            .iter()
            .map(|(key, value)| (key, inline(key, value)))
            .collect::<InlineTable>()
            .into(),
        Value::Null => "".into(),
    }
}
