//! The harness of the boot tests.
