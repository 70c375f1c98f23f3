use alloc::{string::String, vec::Vec};

use proptest::prelude::*;

use super::Editor;

const UP: &str = "\x1b[A";
const DOWN: &str = "\x1b[B";
const LEFT: &str = "\x1b[D";

/// The lines that `keys` enter, and what is echoed meanwhile.
fn type_keys(editor: &mut Editor, keys: &[u8]) -> (Vec<String>, String) {
    let mut echo = String::new();
    let commands = ["vm_list", "vm_start", "vm_stop"];
    let lines = keys.iter().filter_map(|&key| editor.key(key, commands.into_iter(), &mut echo));
    (lines.collect(), echo)
}

fn entered(keys: &[&str]) -> Vec<String> {
    type_keys(&mut Editor::default(), keys.concat().as_bytes()).0
}

#[test]
fn keys_edit_in_the_middle_of_a_line() {
    assert_eq!(entered(&["hlxp", LEFT, "\x7f", LEFT, "e\r"]), ["help"]);
    assert_eq!(entered(&["xel\x1b[H\x1b[3~h\x1b[Fp\r"]), ["help"]);
    assert_eq!(entered(&["one two  \x17three\r"]), ["one three"]);
    assert_eq!(entered(&["abcd", LEFT, LEFT, "\x0b\r"]), ["ab"]);
    assert_eq!(entered(&["abcd", LEFT, "\x15\r"]), ["d"]);
}

#[test]
fn history_goes_back_and_returns_to_the_draft() {
    let lines = entered(&["a\rb\rb\r", UP, UP, UP, "\rdraft", UP, DOWN, "\r"]);
    assert_eq!(lines, ["a", "b", "b", "a", "draft"]);
}

#[test]
fn tab_completes_as_far_as_the_commands_agree() {
    assert_eq!(entered(&["v\t\rvm_s\t\rvm_l\t\rx\t\r"]), ["vm_", "vm_st", "vm_list", "x"]);
}

#[test]
fn any_line_ending_enters_one_line_and_ctrl_c_none() {
    assert_eq!(entered(&["a\r\nb\nc\x03", UP, "\r"]), ["a", "b", "", "b"]);
}

proptest! {
    #[test]
    fn a_terminal_shows_the_line_that_is_being_edited(
        keys in prop::collection::vec(prop_oneof![any::<u8>(), 0..32_u8, Just(b'['), Just(0x1b)], 0..400),
    ) {
        let mut editor = Editor::default();
        let echo = type_keys(&mut editor, &keys).1;
        let (mut row, mut column) = (Vec::new(), 0);
        for byte in echo.rsplit('\n').next().unwrap().bytes() {
            if byte == 0x08 {
                column -= 1;
            } else {
                row.resize(row.len().max(column + 1), b' ');
                row[column] = byte;
                column += 1;
            }
        }
        prop_assert_eq!(row.trim_ascii_end(), editor.line.trim_end().as_bytes());
        prop_assert_eq!(column, editor.cursor);
    }
}
