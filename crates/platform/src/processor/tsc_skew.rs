//! How far one CPU's TSC is from another's.
//!
//! One CPU reads its TSC, asks the other for a reading, and reads its own again. In step, the answer
//! lies between the two. Any other result is a step backwards that a guest could see.

/// The first CPU's readings, with the other's between them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Exchange {
    pub before: u64,
    pub answer: u64,
    pub after: u64,
}

/// The ticks by which the other CPU is ahead, or `None` if no exchange shows a difference.
pub fn measure(exchanges: impl IntoIterator<Item = Exchange>) -> Option<i64> {
    let (mut least, mut most) = (i64::MIN, i64::MAX);
    for Exchange { before, answer, after } in exchanges {
        least = least.max(answer.wrapping_sub(after) as i64);
        most = most.min(answer.wrapping_sub(before) as i64);
    }
    (least > 0 || most < 0).then(|| least.midpoint(most))
}
