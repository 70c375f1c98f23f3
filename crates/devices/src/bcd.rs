//! Binary-coded decimal, of up to four digits.

/// A digit above nine counts with its full value.
pub(crate) fn decode(bcd: u16) -> u16 {
    (0..4).rev().fold(0, |value, digit| value * 10 + (bcd >> (4 * digit) & 0xf))
}

/// Digits beyond the fourth are dropped.
pub(crate) fn encode(value: u16) -> u16 {
    [1000, 100, 10, 1].iter().fold(0, |bcd, weight| bcd << 4 | (value / weight % 10))
}
