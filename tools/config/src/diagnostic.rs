//! Problems, with their place in a file, as people read them.

use std::{fmt, ops::Range, path::Path};

use bulkhead_scenario::Problem;
use serde::Serialize;

/// How much of a long line is shown on each side of the problem.
const CONTEXT: usize = 80;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Diagnostic {
    pub file: String,
    /// From 1. It is 0 for a problem of the whole file.
    pub line: usize,
    pub column: usize,
    pub is_warning: bool,
    /// The keys and indexes that lead to the value, such as `vm.1.cpus.0`.
    pub place: String,
    pub cause: String,
    pub reason: String,
    pub help: String,
    /// The source line before, at and after the problem.
    #[serde(skip)]
    pub(crate) excerpt: [String; 3],
}

impl Diagnostic {
    pub(crate) fn new(file: &Path, problem: Problem) -> Self {
        let Problem { is_warning, place, cause, reason, help } = problem;
        Self {
            file: file.display().to_string(),
            is_warning,
            place,
            cause,
            reason,
            help,
            ..Self::default()
        }
    }

    pub(crate) fn located(mut self, text: &str, span: Range<usize>) -> Self {
        let (before, rest) = text.split_at(text.floor_char_boundary(span.start));
        let rest = rest.split('\n').next().unwrap_or_default();
        let (marked, after) = rest.split_at(rest.floor_char_boundary(span.len()));
        self.line = before.matches('\n').count() + 1;
        let before = before.rsplit('\n').next().unwrap_or_default();
        self.column = before.chars().count() + 1;
        let before = before.chars().skip(self.column.saturating_sub(CONTEXT)).collect();
        let head = |text: &str| text.chars().take(CONTEXT).collect();
        self.excerpt = [before, head(marked), head(after)];
        self
    }
}

/// Keeps a file's control characters from acting on the terminal.
fn printable(text: &str) -> String {
    text.replace('\t', " ").replace(char::is_control, "\u{fffd}")
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { file, line, column, .. } = self;
        let level = if self.is_warning { "warning" } else { "error" };
        let gutter = " ".repeat(line.to_string().len());
        write!(f, "{level}: {}\n{gutter}--> {file}", printable(&self.cause))?;
        if *line > 0 {
            let [before, marked, after] = self.excerpt.each_ref().map(|text| printable(text));
            let (indent, marks) =
                (" ".repeat(before.chars().count()), "^".repeat(marked.chars().count().max(1)));
            let label = format!("{indent}{marks} {}", printable(&self.reason));
            write!(
                f,
                ":{line}:{column}\n{gutter} |\n{line} | {before}{marked}{after}\n{gutter} | {}",
                label.trim_end()
            )?;
        } else if !self.reason.is_empty() {
            write!(f, "\nnote: {}", printable(&self.reason))?;
        }
        write!(f, "\nhelp: {}", printable(&self.help))
    }
}

/// Errors and warnings, in the order of their lines.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Diagnostics(pub Vec<Diagnostic>);

impl Diagnostics {
    /// One error about a whole file.
    pub(crate) fn about(file: &Path, cause: impl Into<String>, help: impl Into<String>) -> Self {
        let problem = Problem { cause: cause.into(), help: help.into(), ..Problem::default() };
        Self(vec![Diagnostic::new(file, problem)])
    }

    /// One error about a part of a file.
    pub(crate) fn at(
        file: &Path,
        text: &str,
        span: Range<usize>,
        cause: impl Into<String>,
        help: impl Into<String>,
    ) -> Self {
        Self(vec![Self::about(file, cause, help).0.remove(0).located(text, span)])
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn errors(&self) -> impl Iterator<Item = &Diagnostic> {
        self.0.iter().filter(|diagnostic| !diagnostic.is_warning)
    }

    /// `Ok` if there are only warnings.
    pub(crate) fn into_result(self) -> Result<Self, Self> {
        if self.errors().next().is_none() { Ok(self) } else { Err(self) }
    }
}

impl fmt::Display for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let blocks: Vec<_> = self.0.iter().map(Diagnostic::to_string).collect();
        f.write_str(&blocks.join("\n\n"))
    }
}

impl std::error::Error for Diagnostics {}
