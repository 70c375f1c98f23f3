//! An edit changes one value, and no comment is lost.

use bulkhead_config::edit::{Edit, apply};
use serde_json::{Value, json};

fn edited(text: &str, place: &str, value: Value) -> String {
    apply(text, &[Edit { place: place.into(), value }]).unwrap()
}

#[test]
fn the_comments_of_a_removed_line_stay() {
    let text = "[[vm]]\nname = \"a\" # first\n# why\nweight = 3 # how\ncpus = [1]\n";
    assert_eq!(
        edited(text, "vm.0.weight", Value::Null),
        "[[vm]]\nname = \"a\" # first\n# why\n# how\ncpus = [1]\n"
    );
    assert!(edited(text, "vm.0.name", Value::Null).starts_with("[[vm]]\n# first\n# why\n"));
    assert_eq!(
        edited("# top\nboard = \"b\"\nversion = 1\n", "board", Value::Null),
        "# top\nversion = 1\n"
    );
}

#[test]
fn the_comments_inside_a_replaced_list_stay() {
    let text = "cpus = [\n  1, # fast\n  2, # slow\n]\n";
    assert_eq!(edited(text, "cpus", json!([3])), "cpus = [3]\n# fast\n# slow\n");
}

#[test]
fn a_new_table_lands_in_its_own_vm() {
    let text = "[[vm]]\nname = \"a\"\n\n# second\n[[vm]]\nname = \"b\"\n";
    let expected = "[[vm]]\nname = \"a\"\n\n[[vm.passthrough.mmio]]\naddress = 0x1000\n\n# second\n[[vm]]\nname = \"b\"\n";
    let added = edited(text, "vm.0.passthrough.mmio.0", json!({ "address": 4096 }));
    assert_eq!(added, expected);
    assert_eq!(edited(&added, "vm.0.passthrough.mmio.0", Value::Null), text);
}

#[test]
fn inline_tables_and_dotted_keys_keep_their_form() {
    let text = "hypervisor.shell = true\nvm = [{ name = \"a\", device = [{ port = 1 }] }]\n";
    assert_eq!(edited(text, "hypervisor.shell", json!(false)), text.replace("true", "false"));
    assert_eq!(edited(text, "vm.0.device.0.port", json!(0xf4)), text.replace("= 1", "= 0xf4"));
    assert!(edited(text, "vm.0.cpus", json!([2])).contains("}], cpus = [2] }]"));
}

#[test]
fn a_place_that_does_not_exist_changes_nothing() {
    for place in ["vm.7.name", "vm.x", "version.major", "vm.0"] {
        let edit = Edit { place: place.into(), value: json!(1) };
        assert_eq!(apply("version = 1\n[[vm]]\n", &[edit]), None, "{place}");
    }
}
