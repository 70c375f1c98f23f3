//! Fetches what the machines need, so that no test spends its time limit waiting for that.

use bulkhead_boot_tests::{debian13, kvm::Kernel};

fn main() {
    debian13::programs();
    Kernel::fetch();
}
