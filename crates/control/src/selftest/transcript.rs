//! What the self-test keeps of a guest's console. However much a guest prints, that stays small.
//!
//! | A guest's line | Meaning |
//! |---|---|
//! | `ok TEST`, `FAILED TEST` | One of its tests has ended. |
//! | `FAILED at PLACE: CLAIM` | A claim does not hold. |
//! | `FAILED: panicked at PLACE:` | It gives up. The next line says why. |
//! | `skipped on EMULATOR: CLAIM` | It leaves out a claim that the emulator gets wrong. |
//! | `figure NAME: CYCLES` | A measurement |
//! | `N checks passed, M failed` | It has come to its end. |

use alloc::{format, string::String, vec::Vec};

const LONGEST_LINE: usize = 240;
const MOST_FIGURES: usize = 8;

/// Puts lines together from the pieces in which they are sent.
#[derive(Default)]
pub struct Lines(String);

impl Lines {
    pub fn feed(&mut self, bytes: &[u8], mut take: impl FnMut(&str)) {
        for &byte in bytes {
            if byte == b'\n' {
                take(&self.0);
                self.0.clear();
            } else if (b' '..=b'~').contains(&byte) && self.0.len() < LONGEST_LINE {
                self.0.push(byte.into());
            }
        }
    }
}

#[derive(Default)]
pub struct Transcript {
    pub figures: Vec<(String, u64)>,
    /// Why the hypervisor has stopped it.
    pub crash: Option<String>,
    pub has_skipped: bool,
    last_test: Option<String>,
    failed_test: Option<String>,
    failed_claim: Option<String>,
    /// Only until the next line.
    panicked_at: Option<String>,
    /// Whether its totals have come, with some checks passed and none failed.
    has_clean_totals: bool,
}

impl Transcript {
    pub fn read(&mut self, line: &str) {
        if let Some(place) = self.panicked_at.take() {
            self.note_claim(&format!("{place} {line}"));
        } else if let Some(place) = line.strip_prefix("FAILED: panicked at ") {
            self.panicked_at = Some(place.into());
        } else if let Some(claim) = line.strip_prefix("FAILED at ") {
            self.note_claim(claim);
        } else if let Some(test) = line.strip_prefix("FAILED ") {
            self.failed_test.get_or_insert_with(|| test.into());
            self.last_test = Some(test.into());
        } else if let Some(test) = line.strip_prefix("ok ") {
            self.last_test = Some(test.into());
        } else if line.starts_with("skipped on ") {
            self.has_skipped = true;
        } else if let Some((passed, failed)) = line.split_once(" checks passed, ") {
            self.has_clean_totals = passed != "0" && failed == "0 failed";
        } else if let Some(figure) = figure(line).filter(|_| self.figures.len() < MOST_FIGURES) {
            self.figures.push(figure);
        }
    }

    fn note_claim(&mut self, claim: &str) {
        self.failed_claim.get_or_insert_with(|| claim.replace("tests/guests/src/", ""));
    }

    /// The first thing that has gone wrong so far.
    pub fn complaint(&self) -> Option<String> {
        match (&self.failed_test, &self.failed_claim, &self.crash) {
            (Some(test), Some(claim), _) => Some(format!("{test}, at {claim}")),
            (Some(either), None, _) | (None, Some(either), _) => Some(either.clone()),
            (None, None, Some(crash)) => Some(format!("crashed {}: {crash}", self.progress())),
            (None, None, None) => None,
        }
    }

    /// What is wrong with a guest that has stopped. Silence is no pass.
    pub fn fault(&self, stopped_well: bool) -> Option<String> {
        let is_complete = stopped_well && self.has_clean_totals;
        let cut_short = || format!("stopped {} without passing", self.progress());
        self.complaint().or_else(|| (!is_complete).then(cut_short))
    }

    /// How far it has come.
    pub fn progress(&self) -> String {
        self.last_test.as_ref().map_or("in its first test".into(), |test| format!("after {test}"))
    }
}

fn figure(line: &str) -> Option<(String, u64)> {
    let (name, cycles) = line.strip_prefix("figure ")?.split_once(": ")?;
    Some((name.into(), cycles.parse().ok()?))
}
