use super::*;

fn verdict(files: &[(&str, &str)]) -> Result<&'static str, String> {
    let root = tempfile::tempdir().unwrap();
    for (path, contents) in files {
        let path = root.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }
    nested_support(root.path()).map(|vendor| vendor.feature)
}

const DEVICE: (&str, &str) = ("dev/kvm", "");
const INTEL: (&str, &str) = ("proc/cpuinfo", "flags\t: fpu vmx sse\n");
const NESTED: (&str, &str) = ("sys/module/kvm_intel/parameters/nested", "Y\n");
const EPT: (&str, &str) = ("sys/module/kvm_intel/parameters/ept", "Y\n");

#[test]
fn kvm_is_a_candidate_with_nesting_and_nested_paging_on_either_vendor() {
    assert_eq!(verdict(&[DEVICE, INTEL, NESTED, EPT]), Ok("vmx"));
    let amd = [
        DEVICE,
        ("proc/cpuinfo", "flags\t: fpu svm\n"),
        ("sys/module/kvm_amd/parameters/nested", "1\n"),
        ("sys/module/kvm_amd/parameters/npt", "Y\n"),
    ];
    assert_eq!(verdict(&amd), Ok("svm"));
}

#[test]
fn each_obstacle_to_kvm_is_named() {
    let plain_cpu = ("proc/cpuinfo", "flags\t: fpu svm_lock\n");
    for (files, obstacle) in [
        ([DEVICE, plain_cpu, NESTED, EPT], "neither VMX nor SVM"),
        ([INTEL, INTEL, NESTED, EPT], "/dev/kvm cannot be opened"),
        ([DEVICE, INTEL, (NESTED.0, "N\n"), EPT], "`nested` off"),
        ([DEVICE, INTEL, NESTED, (EPT.0, "N\n")], "`ept` off"),
    ] {
        assert!(verdict(&files).unwrap_err().contains(obstacle));
    }
}
