//! No file in `configs` goes untested.

use std::fs;
use std::path::{Path, PathBuf};

use bulkhead_boot_tests::{output_of, repository, tool};

fn files_under(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).unwrap();
    entries
        .map(|entry| entry.unwrap().path())
        .filter(|path| !path.is_symlink())
        .flat_map(|path| match path.is_dir() {
            true => files_under(&path),
            false => vec![path],
        })
        .collect()
}

fn text_under(directory: &str) -> String {
    let files = files_under(&repository().join(directory));
    files.iter().flat_map(fs::read_to_string).collect()
}

#[test]
fn every_scenario_is_booted_by_a_test_and_every_board_fits_one() {
    let tests = text_under("tests/boot/tests");
    for path in files_under(&repository().join("configs")) {
        let name = path.file_name().unwrap().to_str().unwrap();
        if path.parent().unwrap().ends_with("boards") {
            let scenario = repository().join("configs/partition.toml");
            output_of(tool().arg("check").arg(scenario).arg("--board").arg(&path));
        } else {
            output_of(tool().arg("check").arg(&path));
            assert!(tests.contains(&format!("{name}\"")), "nothing boots {name}");
        }
    }
}
