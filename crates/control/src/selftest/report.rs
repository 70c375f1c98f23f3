//! The self-test's findings, and how they are laid out on one screen.

use alloc::string::{String, ToString};
use alloc::{format, vec, vec::Vec};

pub const COLUMNS: usize = 80;
pub const ROWS: usize = 25;
/// The width of the label that begins a row.
const MARGIN: usize = 9;
const MOST_ROWS_OF_NOTE: usize = 4;

/// All that is known without running a guest.
#[derive(Clone, Default)]
pub struct Survey {
    pub title: String,
    /// Each with its label.
    pub facts: Vec<(&'static str, String)>,
    /// Any of these fails the self-test.
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
}

pub(super) enum Outcome {
    /// A guest may have left out claims that the emulator beneath gets wrong.
    Passed {
        is_whole: bool,
    },
    Failed(String),
    Hung(String),
    Skipped(String),
}

impl Outcome {
    fn word(&self) -> &'static str {
        match self {
            Self::Passed { .. } => "ok",
            Self::Failed(_) => "FAIL",
            Self::Hung(_) => "HUNG",
            Self::Skipped(_) => "skip",
        }
    }

    fn is_bad(&self) -> bool {
        matches!(self, Self::Failed(_) | Self::Hung(_))
    }
}

/// How one check went on one kind of core.
pub(super) struct Finding {
    pub check: String,
    pub kind: String,
    pub outcome: Outcome,
    pub figures: Vec<(String, u64)>,
}

pub struct Report {
    survey: Survey,
    pub(super) findings: Vec<Finding>,
}

impl Report {
    /// Until it has findings, it is the report on a machine that cannot run guests.
    pub fn new(survey: Survey) -> Self {
        Self { survey, findings: Vec::new() }
    }

    pub fn has_passed(&self) -> bool {
        let mut outcomes = self.findings.iter().map(|finding| &finding.outcome);
        self.survey.errors.is_empty() && self.count_passed() > 0 && !outcomes.any(Outcome::is_bad)
    }

    fn count_passed(&self) -> usize {
        self.findings
            .iter()
            .filter(|finding| matches!(finding.outcome, Outcome::Passed { .. }))
            .count()
    }

    /// At most [`ROWS`] lines of [`COLUMNS`] characters. The verdict is always the last.
    pub fn page(&self) -> String {
        let mut rows = vec![self.survey.title.clone()];
        for (label, text) in &self.survey.facts {
            rows.extend(paragraph(label, text, MOST_ROWS_OF_NOTE));
        }
        let results =
            self.findings.iter().map(|it| (&it.kind, &it.check, it.outcome.word().into()));
        rows.extend(table("Check", &Vec::from_iter(results), 1));
        let figures = self.findings.iter().flat_map(|it| {
            it.figures.iter().map(|(name, cycles)| (&it.kind, name, cycles.to_string()))
        });
        rows.extend(table("Cycles", &Vec::from_iter(figures), 2));
        rows.push(String::new());

        let verdict = paragraph("Verdict", &self.verdict(), 2);
        let (notes, room) = (self.notes(), ROWS - verdict.len());
        if rows.len() + 2 * notes.len() > room {
            rows.retain(|row| !row.is_empty());
        }
        rows.truncate(room);
        rows.extend(fit(&notes, room - rows.len()));
        rows.extend(verdict);
        let clip = |row: &String| String::from_iter(row.trim_end().chars().take(COLUMNS));
        Vec::from_iter(rows.iter().map(clip)).join("\n")
    }

    /// Each with its label, the gravest first.
    fn notes(&self) -> Vec<(&'static str, String)> {
        let mut notes = Vec::from_iter(self.survey.errors.iter().map(|it| ("Error", it.clone())));
        let (mut skips, mut partial) = (Vec::new(), Vec::new());
        for Finding { check, kind, outcome, .. } in &self.findings {
            match outcome {
                Outcome::Passed { is_whole: true } => {}
                Outcome::Passed { is_whole: false } => partial.push(check.as_str()),
                Outcome::Failed(why) | Outcome::Hung(why) => {
                    notes.push((outcome.word(), format!("{check} on {kind}, {why}")));
                }
                Outcome::Skipped(why) => skips.push(("Skipped", format!("{check}: {why}"))),
            }
        }
        notes.extend(self.survey.warnings.iter().map(|it| ("Warning", it.clone())));
        notes.extend(distinct(skips));
        if !partial.is_empty() {
            let checks = distinct(partial).join(", ");
            notes.push(("Skipped", format!("parts of {checks}: this emulator gets them wrong")));
        }
        notes
    }

    fn verdict(&self) -> String {
        let (passed, all) = (self.count_passed(), self.findings.len());
        let bad = self.findings.iter().filter(|finding| finding.outcome.is_bad());
        let bad = distinct(bad.map(|finding| finding.check.as_str()));
        if self.has_passed() && passed == all {
            format!("PASSED: all {all} checks hold")
        } else if self.has_passed() {
            format!("PASSED: {passed} checks hold, and {} cannot run here", all - passed)
        } else if !bad.is_empty() {
            format!("FAILED: {}", bad.join(", "))
        } else if passed > 0 {
            "FAILED: guests run, but not on all of this machine".into()
        } else {
            "FAILED: Bulkhead cannot run guests on this machine".into()
        }
    }
}

fn distinct<T: PartialEq>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut found = Vec::new();
    for item in items {
        if !found.contains(&item) {
            found.push(item);
        }
    }
    found
}

/// Lays out cells that are given with the names of their row and column, after a blank line.
fn table(corner: &str, cells: &[(&String, &String, String)], gap: usize) -> Vec<String> {
    if cells.is_empty() {
        return Vec::new();
    }
    let labels = distinct(cells.iter().map(|cell| cell.0.as_str()));
    let mut rows = Vec::from_iter([corner].iter().chain(&labels).map(|it| format!("{it:MARGIN$}")));
    for column in distinct(cells.iter().map(|cell| cell.1.as_str())) {
        let at = |label| cells.iter().find(|cell| cell.0 == label && cell.1 == column);
        let texts = labels.iter().map(|label| at(label).map_or("-", |cell| &cell.2));
        let texts = Vec::from_iter([column].into_iter().chain(texts));
        let width = texts.iter().map(|text| text.len()).max().unwrap_or(0) + gap;
        for (row, text) in rows.iter_mut().zip(texts) {
            *row += &format!("{text:width$}");
        }
    }
    rows.insert(0, String::new());
    rows
}

/// Shortens all notes alike until they fit, and then leaves out the last.
fn fit(notes: &[(&str, String)], room: usize) -> Vec<String> {
    let mut rows = Vec::new();
    for most in (1..=MOST_ROWS_OF_NOTE).rev() {
        rows = notes.iter().flat_map(|(label, text)| paragraph(label, text, most)).collect();
        if rows.len() <= room {
            return rows;
        }
    }
    rows.truncate(room.saturating_sub(1));
    rows.push(format!("{:MARGIN$}and {} more", "", notes.len() - rows.len()));
    rows.truncate(room);
    rows
}

/// Wraps text beside its label. What does not fit `most` rows ends in dots.
fn paragraph(label: &str, text: &str, most: usize) -> Vec<String> {
    const WIDTH: usize = COLUMNS - MARGIN;
    const DOTS: &str = "...";
    // The screen has no other characters, and these are one byte each.
    let text = text.replace(|c: char| !(' '..='~').contains(&c), "?");
    let (mut rest, mut rows) = (text.as_str(), Vec::new());
    while !rest.is_empty() {
        let label = if rows.is_empty() { label } else { "" };
        let (end, dots) = if rest.len() <= WIDTH {
            (rest.len(), "")
        } else if rows.len() + 1 == most {
            (WIDTH - DOTS.len(), DOTS)
        } else {
            let row = &rest[..=WIDTH];
            let after_item = row.rfind(", ").map(|at| at + 1).filter(|&at| at > WIDTH * 3 / 4);
            // A test's name can be as long as a row, and must not leave most of one empty.
            let after_word = row.rfind(' ').filter(|&at| at > WIDTH / 4);
            (after_item.or(after_word).unwrap_or(WIDTH), "")
        };
        rows.push(format!("{label:MARGIN$}{}{dots}", &rest[..end]));
        rest = if dots.is_empty() { rest[end..].trim_start() } else { "" };
    }
    rows
}
