//! The model and its encoding. The rules are tested from TOML, in `tools/config`.

mod encoding;
mod model;
mod released;
mod rules;
