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
//! | `BULKHEAD_TEST_TIMEOUT` | seconds after which a run counts as hung |

mod board;
pub mod bochs;
mod boot;
mod overlay;
mod project;
mod run;

pub use board::Board;
pub use boot::{Backend, Boot};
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
