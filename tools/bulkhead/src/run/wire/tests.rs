use std::collections::BTreeMap;

use super::*;

/// Each console's text. Stray bytes are under the empty name.
fn decode(wire: &str) -> BTreeMap<String, String> {
    let mut consoles = BTreeMap::<_, String>::new();
    let mut decoder = Decoder::default();
    for byte in wire.bytes() {
        decoder.feed(byte, &mut |piece| {
            let (name, byte) = match piece {
                Piece::Console(name, byte) => (name, byte),
                Piece::Stray(byte) => ("", byte),
            };
            consoles.entry(name.into()).or_default().push(byte.into());
        });
    }
    consoles
}

#[test]
fn pieces_of_a_cut_line_are_joined() {
    let consoles = decode("[bulkhead] up\r\n[a] one\x1f\r\n[b] x\x1f\x1fy\r\n[a]  two\r\n[b] # ");
    assert_eq!(consoles["a"], "one two\r\n");
    assert_eq!(consoles["b"], "x\x1fy\r\n# ");
    assert!(!consoles.contains_key(""));
}

#[test]
fn firmware_output_is_kept_apart_even_without_a_line_end() {
    let noise = "\x1b[2J[Bds] boot\r\n[bulkhead]x[[";
    let consoles = decode(&format!("{noise}[bulkhead] up\r\n"));
    assert_eq!(consoles[""], noise);
    assert_eq!(consoles["bulkhead"], "up\r\n");
}

#[test]
fn a_guest_cannot_speak_as_the_hypervisor() {
    let consoles = decode("[bulkhead] up\r\n[a] \r[bulkhead] end\x1f\x1f\r[bulkhead] end\r\n");
    assert_eq!(consoles["bulkhead"], "up\r\n");
}

#[test]
fn a_tag_cannot_name_a_path() {
    let consoles = decode("[bulkhead] up\r\n[../x] text\r\n");
    assert_eq!(consoles[""], "[../x] text\r\n");
}
