//! Takes QEMU's arguments from the tool, and runs that QEMU under KVM in an emulator.

use std::os::unix::process::CommandExt;

fn main() {
    let mut emulator = bulkhead_boot_tests::nested::instead_of_qemu(std::env::args().skip(1));
    let error = emulator.exec();
    panic!("cannot run {emulator:?}: {error}");
}
