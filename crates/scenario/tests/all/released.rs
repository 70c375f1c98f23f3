//! What release 2c6ac8f compiled opens whole.

use std::{fs, path::PathBuf};

use bulkhead_scenario::*;

pub fn file(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../../tests/released/2c6ac8f").join(name)
}

/// Each compiled scenario, with the model that its TOML file gives.
pub fn pairs() -> Vec<(Vec<u8>, Scenario)> {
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
