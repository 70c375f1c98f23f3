//! Where a guest's image comes from.

use std::path::{Path, PathBuf};

/// The images that the tool fetches or builds by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Builtin {
    Debian,
    Lean,
    Busybox,
}

impl Builtin {
    pub const ALL: [Self; 3] = [Self::Debian, Self::Lean, Self::Busybox];
    pub(crate) const PREFIX: &str = "builtin:";

    /// As a scenario writes it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Debian => "builtin:debian",
            Self::Lean => "builtin:lean",
            Self::Busybox => "builtin:busybox",
        }
    }

    /// As `bulkhead builtin` takes it.
    pub fn short_name(self) -> &'static str {
        &self.name()[Self::PREFIX.len()..]
    }

    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|builtin| builtin.name() == name)
    }

    pub(crate) fn is_kernel(self) -> bool {
        self != Self::Busybox
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    File(PathBuf),
    Builtin(Builtin),
}

impl Source {
    pub(crate) fn new(folder: &Path, name: &str) -> Self {
        Builtin::named(name).map_or_else(|| Self::File(folder.join(name)), Self::Builtin)
    }
}
