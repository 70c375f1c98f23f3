//! The board file of release 2c6ac8f opens whole. The boot tests open that release's scenarios.

use std::{fs, path::Path};

use bulkhead_config::board::Board;
use toml::{Table, Value};

/// Whether `read` has every key and item of `written`, with the same value.
fn holds(read: &Value, written: &Value) -> bool {
    match (read, written) {
        (Value::Table(read), Value::Table(written)) => {
            written.iter().all(|(key, value)| read.get(key).is_some_and(|it| holds(it, value)))
        }
        (Value::Array(read), Value::Array(written)) => {
            read.len() == written.len() && read.iter().zip(written).all(|(a, b)| holds(a, b))
        }
        // A size is always written back as text.
        (Value::String(read), Value::Integer(written)) => *read == written.to_string(),
        _ => read == written,
    }
}

#[test]
fn a_board_file_with_every_key_loses_nothing() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/released/2c6ac8f");
    let path = folder.join("every-key.board.toml");
    let written: Table = fs::read_to_string(&path).unwrap().parse().unwrap();
    let read = Value::try_from(Board::load(&path).unwrap()).unwrap();
    assert!(holds(&read, &Value::Table(written)), "{read:#?}");
}
