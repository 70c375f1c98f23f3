//! The reasons found so far why the hypervisor cannot run.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::fmt::Display;

#[derive(Default)]
pub struct Causes(Vec<String>);

impl Causes {
    pub fn add(&mut self, cause: impl Display) {
        self.0.push(cause.to_string());
    }

    pub fn extend(&mut self, causes: impl IntoIterator<Item = impl Display>) {
        causes.into_iter().for_each(|cause| self.add(cause));
    }

    /// The value, or `None` with the error noted.
    pub fn note<T>(&mut self, result: Result<T, impl Display>) -> Option<T> {
        result.map_err(|cause| self.add(cause)).ok()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn all(&self) -> &[String] {
        &self.0
    }
}
