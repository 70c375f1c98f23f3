//! No file in `configs` goes untested.

use std::fs;

use bulkhead_boot_tests::{Backend, Boot, HYPERVISOR, output_of, repository, tool};

#[test]
fn every_scenario_boots_and_each_of_its_vms_runs_to_its_end() {
    let entries = fs::read_dir(repository().join("configs")).unwrap();
    // The one link leads to the test guests.
    let files = entries.map(|entry| entry.unwrap().path()).filter(|path| !path.is_symlink());
    let files = Vec::from_iter(files);
    assert!(!files.is_empty());
    for path in files {
        output_of(tool().arg("check").arg(&path));
        let name = path.file_name().unwrap().to_str().unwrap();
        let run = Boot::config(Backend::Svm, name).timeout(1200).succeeds();
        let log = run.log(HYPERVISOR);
        let scenario: toml::Table = fs::read_to_string(&path).unwrap().parse().unwrap();
        for vm in scenario["vm"].as_array().unwrap() {
            let vm = vm["name"].as_str().unwrap();
            assert!(!run.log(vm).is_empty(), "{vm} of {name} printed nothing");
            assert!(log.contains(&format!("{vm}: powered off")), "{vm} of {name}:\n{log}");
        }
    }
}
