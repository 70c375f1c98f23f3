//! The toolset as its users meet it: through files and messages.

mod board_rules;
mod reading;
mod rules;
mod support;
