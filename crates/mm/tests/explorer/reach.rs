//! Sets of translations: what a table gives, what a cache holds, and what a VM has a right to.

use std::ops::Range;

/// Guest-physical addresses that lead to consecutive ones of the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Span {
    pub start: u64,
    pub size: u64,
    pub target: u64,
    pub writable: bool,
}

impl Span {
    pub fn end(self) -> u64 {
        self.start + self.size
    }

    pub fn targets(self) -> Range<u64> {
        self.target..self.target + self.size
    }

    pub fn within(self, range: Range<u64>) -> Option<Self> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        let target = self.target + (start - self.start);
        (start < end).then(|| Self { start, size: end - start, target, ..self })
    }

    fn offset(self) -> u64 {
        self.target.wrapping_sub(self.start)
    }
}

/// Spans that do not overlap, in order, with neighbours joined. So equal sets compare equal.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Reach(pub Vec<Span>);

impl Reach {
    /// Adds a span above all others.
    pub fn push(&mut self, span: Span) {
        let kind = |span: Span| (span.offset(), span.writable);
        match self.0.last_mut() {
            Some(last) if last.end() == span.start && kind(*last) == kind(span) => {
                last.size += span.size;
            }
            _ => self.0.push(span),
        }
    }

    pub fn within(&self, range: Range<u64>) -> Vec<Span> {
        self.0.iter().filter_map(|span| span.within(range.clone())).collect()
    }

    pub fn remove(&mut self, range: Range<u64>) {
        self.0 = [self.within(0..range.start), self.within(range.end..u64::MAX)].concat();
    }

    pub fn insert(&mut self, span: Span) {
        let (below, above) = (self.within(0..span.start), self.within(span.end()..u64::MAX));
        self.0.clear();
        below.into_iter().chain([span]).chain(above).for_each(|span| self.push(span));
    }
}

/// Whether `rights`, which may overlap, allow all of a span.
pub fn allow(rights: &[Span], span: Span) -> bool {
    let mut next = span.start;
    while next < span.end() {
        let fits = |right: &&Span| {
            (right.start..right.end()).contains(&next)
                && right.offset() == span.offset()
                && right.writable >= span.writable
        };
        let Some(right) = rights.iter().find(fits) else { return false };
        next = right.end();
    }
    true
}
