//! The toolset as its users meet it: through files and messages.

mod board_rules;
mod docs;
mod editing;
mod import;
mod page;
mod reading;
mod released;
mod rules;
mod server;
mod support;
mod templates;
