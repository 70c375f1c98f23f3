//! Boots scenarios with the real tool, as a user would, and reads what they print.
//!
//! ```ignore
//! on_both_backends!(a_guest_says_hello);
//! fn a_guest_says_hello(backend: Backend) {
//!     let mut run = Boot::guest(backend, "hello").start();
//!     run.expect("hello", "Hello");
//!     run.succeeds();
//! }
//! ```
//!
//! Whatever goes wrong panics. The ends of the run's output and of each log are then printed, and
//! its files stay in `target/boot-tests`.
//!
//! | Variable | Meaning |
//! |---|---|
//! | `BULKHEAD_TOOL` | the tool, if not `target/release/bulkhead` |
//! | `BULKHEAD_GUESTS` | where the guests are; without it, a test builds those that it needs |
//! | `BULKHEAD_MACHINE` | the [`Machine`] for tests that name only its back end, such as `qemu-10` |
//! | `BULKHEAD_TEST_TIMEOUT` | seconds after which a run counts as hung |

mod board;
pub mod bochs;
mod boot;
mod cache;
pub mod debian13;
pub mod kvm;
mod machine;
pub mod nested;
mod overlay;
mod project;
mod run;

pub use board::Board;
pub use boot::Boot;
pub use machine::{Backend, LACKS_CPPC, Machine, Place, WITHOUT_X2APIC};
pub use overlay::Overlay;
pub use project::{code_blocks, guest, output_of, repository, scratch, tool};
pub use run::{BYSTANDER, HYPERVISOR, Run, wait_for};

/// Makes the tests `NAME::vmx` and `NAME::svm` of each `fn NAME(backend: Backend)`.
#[macro_export]
macro_rules! on_both_backends {
    ($($(#[$attribute:meta])* $name:ident),+ $(,)?) => {$(
        mod $name {
            #[test]
            $(#[$attribute])*
            fn vmx() {
                super::$name($crate::Backend::Vmx);
            }

            #[test]
            $(#[$attribute])*
            fn svm() {
                super::$name($crate::Backend::Svm);
            }
        }
    )+};
}

/// Makes a test `NAME::MACHINE` of each `fn NAME(machine: Machine)` for each of [`Machine::ALL`].
/// The one under KVM in Bochs belongs to the soak.
#[macro_export]
macro_rules! on_every_machine {
    ($($name:ident),+ $(,)?) => {$(
        $crate::on_machines!($name:
            bochs = Bochs,
            qemu = Qemu,
            bochs_svm = BochsSvm,
            bochs_3 = Bochs3,
            qemu_10 = Qemu10,
            kvm_svm = KvmSvm,
            #[ignore = "KVM takes minutes to boot in Bochs"]
            soak_kvm_vmx = KvmVmx,
        );
    )+};
}

/// Makes a test `NAME::TEST` of `fn NAME(machine: Machine)` for each `TEST = Machine`.
#[macro_export]
macro_rules! on_machines {
    ($name:ident: $($(#[$attribute:meta])* $test:ident = $machine:ident),+ $(,)?) => {
        mod $name {$(
            #[test]
            $(#[$attribute])*
            fn $test() {
                super::$name($crate::Machine::$machine);
            }
        )+}
    };
}
