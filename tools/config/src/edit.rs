//! Changes single values in a file's text, and leaves its comments, order and layout alone.

use serde::Deserialize;
use serde_json::Value;
use toml_edit::{Decor, DocumentMut, Item, Table};

use crate::write;

#[derive(Clone, Debug, Deserialize)]
pub struct Edit {
    /// Such as `vm.1.memory`. The index just past a list's end appends.
    pub place: String,
    /// Null removes.
    pub value: Value,
}

/// `None` if the text is not TOML, or a place cannot be reached in it.
pub fn apply(text: &str, edits: &[Edit]) -> Option<String> {
    const DEEPEST: usize = 8;
    let mut document: DocumentMut = text.parse().ok()?;
    for edit in edits {
        let path: Vec<_> = edit.place.split('.').collect();
        if path.len() > DEEPEST {
            return None;
        }
        in_item(document.as_item_mut(), "", &path, &edit.value)?;
    }
    Some(document.to_string())
}

/// `key` is the one that `item` stands under.
fn in_item(item: &mut Item, key: &str, path: &[&str], new: &Value) -> Option<()> {
    let (&step, rest) = path.split_first()?;
    match item {
        Item::Table(table) => in_table(table, step, rest, new),
        Item::Value(value) => in_value(value, key, step, rest, new),
        Item::ArrayOfTables(tables) => {
            let index = step.parse().ok().filter(|&index| index <= tables.len())?;
            match (rest.split_first(), tables.get_mut(index)) {
                (Some((step, rest)), table) => in_table(table?, step, rest, new)?,
                (None, Some(_)) if new.is_null() => drop(tables.remove(index)),
                (None, Some(_)) => return None,
                (None, None) => tables.push(write::table(new.as_object()?)),
            }
            Some(())
        }
        Item::None => None,
    }
}

fn in_table(table: &mut Table, key: &str, rest: &[&str], new: &Value) -> Option<()> {
    let is_empty_list = |item: &Item| item.as_array().is_some_and(|array| array.is_empty());
    match table.get_mut(key) {
        Some(item) if !rest.is_empty() && !is_empty_list(item) => in_item(item, key, rest, new)?,
        _ if new.is_null() => remove(table, key),
        Some(Item::Value(old)) if rest.is_empty() => replace(old, key, new),
        _ => table[key] = write::item(key, &nest(rest, new)),
    }
    Some(())
}

fn in_value(
    value: &mut toml_edit::Value,
    key: &str,
    step: &str,
    rest: &[&str],
    new: &Value,
) -> Option<()> {
    let (child, key) = match value {
        toml_edit::Value::InlineTable(table) => {
            if rest.is_empty() && new.is_null() {
                table.remove(step);
                return Some(());
            } else if !table.contains_key(step) {
                if !new.is_null() {
                    table.insert(step, write::inline(step, &nest(rest, new)));
                    table.fmt();
                }
                return Some(());
            }
            (table.get_mut(step)?, step)
        }
        toml_edit::Value::Array(array) => {
            let index = step.parse().ok().filter(|&index| index <= array.len())?;
            if index == array.len() {
                return (!new.is_null()).then(|| array.push(write::inline(key, &nest(rest, new))));
            } else if rest.is_empty() && new.is_null() {
                array.remove(index);
                return Some(());
            }
            (array.get_mut(index)?, key)
        }
        _ => return None,
    };
    match rest.split_first() {
        Some((step, rest)) => in_value(child, key, step, rest, new)?,
        None => replace(child, key, new),
    }
    Some(())
}

/// `value` inside the tables and lists that `path` names.
fn nest(path: &[&str], value: &Value) -> Value {
    path.iter().rev().fold(value.clone(), |inner, &step| match step.parse::<usize>() {
        Ok(_) => Value::from(vec![inner]),
        Err(_) => Value::from_iter([(step, inner)]),
    })
}

fn replace(old: &mut toml_edit::Value, key: &str, new: &Value) {
    let mut decor = old.decor().clone();
    // A list that spans lines may hold comments, which then move behind it.
    if let Some(array) = old.as_array() {
        let inner: String = array.iter().map(|item| comments(item.decor())).collect();
        let last = lines_of_comment(array.trailing().as_str());
        append(&mut decor, &(inner + &last));
    }
    *old = write::inline(key, new);
    *old.decor_mut() = decor;
}

/// The comments of a removed line stay where the line was.
fn remove(table: &mut Table, key: &str) {
    let earlier =
        table.iter().take_while(|(other, _)| *other != key).filter(|(_, item)| item.is_value());
    let previous = earlier.last().map(|(key, _)| key.to_owned());
    let Some((key, Item::Value(value))) = table.remove_entry(key) else {
        return;
    };
    let orphans = comments(key.leaf_decor()) + &comments(value.decor());
    match previous.and_then(|key| table.get_mut(&key)?.as_value_mut()) {
        Some(previous) => append(previous.decor_mut(), &orphans),
        None => append_to_top(table, &orphans),
    }
}

/// The file's own table has no header that comments could follow.
fn append_to_top(table: &mut Table, comments: &str) {
    let Some((mut key, _)) = table.iter_mut().find(|(_, item)| item.is_value()) else {
        return append(table.decor_mut(), comments);
    };
    let lines: String = comments.lines().skip(1).map(|line| format!("{line}\n")).collect();
    let prefix = key.leaf_decor().prefix().and_then(|prefix| prefix.as_str());
    let prefix = lines + prefix.unwrap_or_default();
    key.leaf_decor_mut().set_prefix(prefix);
}

fn comments(decor: &Decor) -> String {
    [decor.prefix(), decor.suffix()]
        .map(|text| lines_of_comment(text.and_then(|text| text.as_str())))
        .concat()
}

fn lines_of_comment(text: Option<&str>) -> String {
    text.unwrap_or_default()
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty())
        .map(|line| format!("\n{line}"))
        .collect()
}

fn append(decor: &mut Decor, comments: &str) {
    let suffix = decor.suffix().and_then(|suffix| suffix.as_str()).unwrap_or_default();
    decor.set_suffix(format!("{suffix}{comments}"));
}
