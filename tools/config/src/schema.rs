//! The JSON Schemas of the scenario and board files, generated from their models.
//!
//! Editors use them for completion; here they drive checking, writing and the configurator's forms.

use std::sync::LazyLock;

use bulkhead_scenario::Scenario;
use schemars::{JsonSchema, Schema, generate::SchemaSettings, transform::RecursiveTransform};
use serde_json::Value;

pub fn scenario() -> &'static Value {
    static SCHEMA: LazyLock<Value> = LazyLock::new(generate::<Scenario>);
    &SCHEMA
}

pub(crate) fn generate<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    settings
        .with_transform(RecursiveTransform(fit_to_toml))
        .into_generator()
        .into_root_schema_for::<T>()
        .to_value()
}

/// TOML has no null: an optional value is one that is left out.
fn fit_to_toml(schema: &mut Schema) {
    let Some(schema) = schema.as_object_mut() else {
        return;
    };
    if let Some(Value::Array(mut either)) = schema.shift_remove("anyOf")
        && let Value::Object(present) = either.swap_remove(0)
    {
        for (key, value) in present {
            schema.entry(key).or_insert(value);
        }
    }
    if let Some(Value::Array(types)) = schema.get_mut("type") {
        types.retain(|name| name != "null");
        if let [only] = &types[..] {
            schema["type"] = only.clone();
        }
    }
    // A table's defaults are those of its keys.
    schema.retain(|key, value| key != "default" || !(value.is_null() || value.is_object()));
    if schema.get("format").is_some_and(|format| format == "uint32") {
        schema.insert("maximum".into(), u32::MAX.into());
    }
    if let Some(Value::String(description)) = schema.get_mut("description") {
        *description = description.replace('\n', " ");
    }
}

/// The keys of a table, each with its schema.
pub(crate) fn properties(schema: &Value) -> impl Iterator<Item = (&str, &Value)> {
    schema["properties"]
        .as_object()
        .into_iter()
        .flatten()
        .map(|(key, schema)| (key.as_str(), schema))
}

pub(crate) fn requires(schema: &Value, key: &str) -> bool {
    schema["required"].as_array().is_some_and(|keys| keys.iter().any(|required| required == key))
}
