//! The peer: Debian's kernel with its KVM modules, and this workstation's QEMU on top.

use bulkhead_boot_tests::bochs::Bochs;
pub use bulkhead_boot_tests::kvm::Kernel;
use bulkhead_boot_tests::kvm::LOAD_MODULES;
use bulkhead_boot_tests::{Backend, Overlay, guest};

use crate::exits::{TOTALS, checked};

/// An overlay that loads KVM, runs `prepare`, and then runs QEMU with `arguments`.
pub fn running_qemu(kernel: &Kernel, prepare: &str, arguments: &str) -> Overlay {
    let overlay = Overlay::running(&format!(
        "{LOAD_MODULES}\n{prepare}\n\
         /usr/bin/qemu-system-x86_64 -accel kvm -nodefaults -display none -serial stdio -no-reboot {arguments} </dev/null"
    ));
    kernel.install(&overlay, Backend::Vmx);
    overlay
}

/// What the bench guest prints under KVM in Bochs.
pub fn exits(kernel: &Kernel, mitigations: &str) -> String {
    let overlay = running_qemu(kernel, "", "-cpu host,-pmu,-vmx -m 32 -kernel /guest");
    overlay.copy(guest("bench"), "guest");
    let command_line = format!("console=ttyS0 quiet mitigations={mitigations}");
    let machine = Bochs::with_linux(&kernel.image(), &overlay.builtin("busybox"), &command_line);
    checked(machine.run_until(TOTALS).serial)
}
