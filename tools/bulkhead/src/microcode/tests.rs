use std::fs;
use std::process::Command;

use bulkhead_processors::microcode::{amd, intel};

use super::*;

fn firmware(files: &[(&str, &[u8])]) -> tempfile::TempDir {
    let root = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        let path = root.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    root
}

#[test]
fn each_update_of_both_packages_is_taken_once() {
    let (skylake, alder_lake) = (intel(0xf0, &[(0x506e3, 2)]), intel(0x3a, &[(0x90672, 2)]));
    let zen = amd(&[(0x0086_0f01, 0x0860_010d, 0)]);
    let root = firmware(&[
        ("intel-ucode/06-5e-03.initramfs", &skylake),
        ("intel-ucode/06-97-02", &alder_lake),
        ("intel-ucode/06-97-05", &alder_lake),
        ("amd-ucode/README", b"These are not the updates."),
        ("amd-ucode/microcode_amd_fam17h.bin", &zen),
        ("i915/other.bin", &intel(1, &[(1, 1)])),
    ]);
    let packed = root.path().join("amd-ucode/microcode_amd_fam17h.bin");
    assert!(Command::new("xz").arg(packed).status().unwrap().success());
    assert_eq!(installed_in(root.path()).unwrap(), Some([skylake, alder_lake, zen].concat()));
}

#[test]
fn without_the_packages_there_is_no_module() {
    assert_eq!(installed_in(firmware(&[]).path()).unwrap(), None);
}

#[test]
fn a_damaged_file_is_named_with_the_way_out() {
    let mut update = intel(0xf0, &[(0x506e3, 2)]);
    update[100] ^= 1;
    let root = firmware(&[("intel-ucode/06-5e-03", &update)]);
    let error = format!("{:#}", installed_in(root.path()).unwrap_err());
    assert!(error.contains("`microcode = \"none\"`"), "{error}");
    assert!(error.ends_with("06-5e-03: the microcode at byte 0 has a wrong checksum"), "{error}");
}
