//! What release 2c6ac8f compiled opens whole.

use std::{fs, path::PathBuf};

use bulkhead_scenario::*;

fn file(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../../tests/released/2c6ac8f").join(name)
}

/// Each compiled scenario, with the model that its TOML file gives.
fn pairs() -> Vec<(Vec<u8>, Scenario)> {
    let paths = fs::read_dir(file("")).unwrap().map(|entry| entry.unwrap().path());
    let compiled = paths.filter(|path| path.extension().is_some_and(|it| it == "bin"));
    let pair = |path: PathBuf| {
        let text = fs::read_to_string(path.with_extension("toml")).unwrap();
        let mut scenario: Scenario = toml::from_str(&text).unwrap();
        scenario.tag_images();
        (
            fs::read(path).unwrap(),
            Scenario { board: None, emulator: Emulator::default(), ..scenario },
        )
    };
    let pairs: Vec<_> = compiled.map(pair).collect();
    assert_eq!(pairs.len(), 8);
    pairs
}

#[test]
fn each_compiled_scenario_gives_all_that_its_toml_file_says() {
    for (compiled, scenario) in pairs() {
        assert_eq!(compiled[MAGIC.len()], 1);
        assert_eq!(decode(&compiled), Ok(scenario));
    }
}

#[test]
fn encoding_1_is_still_written_to_the_byte() {
    for (compiled, scenario) in pairs() {
        assert_eq!(encode_v1(&scenario), Ok(compiled.clone()));
        assert_eq!(encode_oldest(&scenario), compiled);
    }
}

/// A new key that is written while it is unused would lock every earlier reader out.
#[test]
fn encoding_2_of_a_scenario_without_later_keys_never_changes() {
    let scenario = decode(&fs::read(file("every-key.bin")).unwrap()).unwrap();
    let stored = include_bytes!("every-key.encoding-2.bin");
    assert_eq!(encode(&scenario), stored);
    assert_eq!(decode(stored), Ok(scenario));
}

#[test]
fn a_body_in_either_encoding_can_be_sealed() {
    let header = seal(&[]).len();
    for (compiled, scenario) in pairs() {
        for module in [compiled, encode(&scenario)] {
            assert_eq!(seal(&module[header..]), module);
        }
    }
}
