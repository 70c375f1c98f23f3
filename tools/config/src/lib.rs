//! Reads, checks, imports and edits Bulkhead's scenario and board files.
//!
//! A file goes from bytes to [`text`], to a document that remembers where each value stood, to
//! the model, and through the rules. Each stage reports all that it finds, and hands on as much as
//! it can, so that one run names every problem.

#![forbid(unsafe_code)]

pub mod board;
pub mod configure;
mod conform;
mod diagnostic;
mod document;
pub mod edit;
mod folder;
pub mod import;
pub mod launch_script;
mod load;
mod pending;
mod rules;
pub mod schema;
mod source;
pub mod templates;
pub mod text;
mod write;

use std::path::Path;

pub use diagnostic::{Diagnostic, Diagnostics};
pub use load::{Compiled, Loaded, load};
pub use pending::PendingFile;
pub use source::{Builtin, Source};

/// The commented scenario that `bulkhead new` writes.
pub const STARTER: &str = include_str!("starter.toml");

/// Writes [`STARTER`] to `path`.
pub fn new(path: &Path, overwrite: bool) -> Result<(), Diagnostics> {
    text::write(path, STARTER, overwrite)
}
