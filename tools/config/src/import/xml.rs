//! An XML tree that remembers which values were used, so that none is dropped unnoticed.

use std::{cell::Cell, path::Path};

use bulkhead_scenario::Size;
use encoding_rs::Encoding;
use xmlparser::{ElementEnd, Stream, Token, Tokenizer};

use crate::{Diagnostics, text};

pub const LARGEST_XML: Size = Size::mib(16);
const DEEPEST: usize = 64;

/// A line, a column, and what is wrong there.
type Defect = (u32, u32, String);

#[derive(Debug, Default)]
pub struct Element {
    pub name: String,
    pub children: Vec<Element>,
    attributes: Vec<(String, String)>,
    text: String,
    is_used: Cell<bool>,
}

/// A decimal or hex number, as C writes it, that TOML can hold.
pub fn number<T: TryFrom<i64>>(text: &str) -> Option<T> {
    let text = text.trim().to_ascii_lowercase();
    let text = text.trim_end_matches(['u', 'l']);
    let value =
        text.strip_prefix("0x").map_or_else(|| text.parse(), |hex| i64::from_str_radix(hex, 16));
    value.ok()?.try_into().ok()
}

pub fn parse(path: &Path, bytes: &[u8]) -> Result<Element, Diagnostics> {
    text::refuse_past(LARGEST_XML, path, bytes)?;
    let declared = declared_encoding(bytes)
        .and_then(|encoding| encoding.decode_without_bom_handling_and_without_replacement(bytes));
    let text = text::decode(path, declared.as_deref().map_or(bytes, str::as_bytes))?;
    // XML allows nothing before its declaration, but a pasted file often has a blank line there.
    let body = text.trim_start();
    let attempt = || {
        refuse_deep_nesting(body)?;
        let document = roxmltree::Document::parse(body)
            .map_err(|error| (error.pos().row, error.pos().col, error.to_string()))?;
        Ok(Element::new(document.root_element()))
    };
    attempt().map_err(|(row, column, defect): Defect| {
        let line: usize =
            body.split_inclusive('\n').take(row.saturating_sub(1) as usize).map(str::len).sum();
        let before = body[line..].chars().take(column.saturating_sub(1) as usize);
        let at = text.len() - body.len() + line + before.map(char::len_utf8).sum::<usize>();
        Diagnostics::at(
            path,
            &text,
            at..at,
            format!("this is not valid XML: {defect}"),
            "repair it, or export it from ACRN again",
        )
    })
}

/// The code page that the file names. UTF-16 is recognized by its bytes, whatever is named.
fn declared_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    let declaration = bytes.strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?;
    let (_, rest) = str::from_utf8(declaration).ok()?.split_once("encoding")?;
    Encoding::for_label(rest.split(['"', '\'']).nth(1)?.as_bytes())
        .filter(|encoding| encoding.is_ascii_compatible())
}

/// The parser recurses, but its tokenizer does not.
fn refuse_deep_nesting(text: &str) -> Result<(), Defect> {
    let mut depth = 0usize;
    for token in Tokenizer::from(text) {
        let token = token.map_err(|error| (error.pos().row, error.pos().col, error.to_string()))?;
        let Token::ElementEnd { end, span } = token else {
            continue;
        };
        match end {
            ElementEnd::Open => depth += 1,
            ElementEnd::Close(..) => depth = depth.saturating_sub(1),
            ElementEnd::Empty => {}
        }
        if depth > DEEPEST {
            let at = Stream::from(text).gen_text_pos_from(span.start());
            return Err((
                at.row,
                at.col,
                format!("elements are nested deeper than the limit of {DEEPEST}"),
            ));
        }
    }
    Ok(())
}

impl Element {
    fn new(node: roxmltree::Node) -> Self {
        let text: String = node
            .children()
            .filter(roxmltree::Node::is_text)
            .filter_map(|node| node.text())
            .collect();
        Self {
            name: node.tag_name().name().into(),
            children: node.children().filter(roxmltree::Node::is_element).map(Self::new).collect(),
            attributes: node
                .attributes()
                .map(|attribute| (attribute.name().into(), attribute.value().trim().into()))
                .collect(),
            text: text.trim().into(),
            is_used: Cell::new(false),
        }
    }

    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    pub fn id(&self) -> Option<usize> {
        number(self.attribute("id")?)
    }

    /// The elements at a path such as `memory/size`. A step may offer several names: `a|b`.
    pub fn all(&self, path: &str) -> Vec<&Self> {
        path.split('/').fold(vec![self], |parents, step| {
            let children = parents.into_iter().flat_map(|parent| &parent.children);
            children
                .filter(|child| step == "*" || step.split('|').any(|name| name == child.name))
                .collect()
        })
    }

    pub fn has(&self, path: &str) -> bool {
        !self.all(path).is_empty()
    }

    /// Converts this element's text, which counts as used only if that works.
    pub fn convert<'a, T>(&'a self, convert: impl FnOnce(&'a str) -> Option<T>) -> Option<T> {
        if self.text.is_empty() {
            return None;
        }
        let value = convert(&self.text)?;
        self.is_used.set(true);
        Some(value)
    }

    /// The first value at `path` that converts.
    pub fn get<'a, T>(&'a self, path: &str, convert: impl Fn(&'a str) -> Option<T>) -> Option<T> {
        self.all(path).into_iter().find_map(|element| element.convert(&convert))
    }

    /// Every value at `path` that converts.
    pub fn each<'a, T>(&'a self, path: &str, convert: impl Fn(&'a str) -> Option<T>) -> Vec<T> {
        self.all(path).into_iter().filter_map(|element| element.convert(&convert)).collect()
    }

    /// The texts at `path`, which do not count as used yet.
    pub fn peek(&self, path: &str) -> impl Iterator<Item = &str> {
        self.all(path).into_iter().map(|element| element.text.as_str())
    }

    pub fn text(&self, path: &str) -> Option<&str> {
        self.get(path, Some)
    }

    pub fn number<T: TryFrom<i64>>(&self, path: &str) -> Option<T> {
        self.get(path, number)
    }

    /// What `table` gives for the word at `path`.
    pub fn choice<T: Copy>(&self, path: &str, table: &[(&str, T)]) -> Option<T> {
        self.get(path, |word| look_up(table, word))
    }

    pub fn is_on(&self, path: &str) -> bool {
        self.choice(path, &[("y", true), ("yes", true), ("true", true), ("enable", true)]).is_some()
    }

    /// Counts all that is in this element as used.
    pub fn dismiss(&self) {
        self.is_used.set(true);
        self.children.iter().for_each(Self::dismiss);
    }

    /// The paths and values inside this element that were not used, and are not empty or off.
    pub fn unused(&self) -> Vec<(String, &str)> {
        const OFF: [&str; 7] = ["", "n", "no", "none", "false", "disable", "disabled"];
        let mut unused = Vec::new();
        for child in &self.children {
            let is_off = OFF.contains(&child.text.to_ascii_lowercase().as_str())
                || number(&child.text) == Some(0);
            if !child.is_used.get() && !is_off {
                unused.push((child.name.clone(), child.text.as_str()));
            }
            unused.extend(
                child
                    .unused()
                    .into_iter()
                    .map(|(path, value)| (format!("{}/{path}", child.name), value)),
            );
        }
        unused
    }

    pub fn is_used(&self) -> bool {
        self.is_used.get() || self.children.iter().any(Self::is_used)
    }
}

pub fn look_up<T: Copy>(table: &[(&str, T)], word: &str) -> Option<T> {
    table.iter().find(|(name, _)| name.eq_ignore_ascii_case(word)).map(|(_, value)| *value)
}

/// `text` on one line, with single spaces.
pub fn one_line(text: &str) -> String {
    text.split(|c: char| c.is_whitespace() || c.is_control())
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join(" ")
}
