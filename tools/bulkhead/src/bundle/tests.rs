use std::fs;

use super::*;

#[test]
fn installing_replaces_its_own_files_but_never_the_systems_grub_menu() {
    let bundle = |hypervisor: &str| Bundle {
        hypervisor: hypervisor.into(),
        modules: Vec::new(),
        multiboot: Multiboot::Two,
    };
    let directory = tempfile::tempdir().unwrap();
    let read = |name| fs::read_to_string(directory.path().join(name)).unwrap();
    bundle("first").install(directory.path()).unwrap();
    bundle("second").install(directory.path()).unwrap();

    fs::write(directory.path().join(GRUB_SCRIPT), "menuentry Debian {}").unwrap();
    let error = bundle("third").install(directory.path()).unwrap_err();
    assert!(error.to_string().contains("is not Bulkhead's"));
    assert_eq!([GRUB_SCRIPT, HYPERVISOR].map(read), ["menuentry Debian {}", "second"]);
}
