//! When the MC146818's alarm next matches the time.

use super::date::SECONDS_PER_DAY;
use super::registers::{CONTROL, HOURS_ALARM, MINUTES_ALARM, SECONDS_ALARM};
use super::{DateTime, Format};

/// An alarm register from this value up matches any time.
const DONT_CARE: u8 = 0xc0;

/// How many updates from now the alarm goes off, if it ever does.
pub(super) fn updates_until(register: impl Fn(u8) -> u8) -> Option<u64> {
    let format = Format::from_register_b(register(CONTROL));
    let matching = |index, values: u8, encode: fn(Format, u8) -> u8| {
        let alarm = register(index);
        (0..values)
            .filter(move |&value| alarm >= DONT_CARE || alarm == encode(format, value))
            .map(i64::from)
    };
    let hours = matching(HOURS_ALARM, 24, Format::encode_hour);
    let minutes = matching(MINUTES_ALARM, 60, Format::encode);
    let seconds = matching(SECONDS_ALARM, 60, Format::encode);
    let first_second = seconds.clone().next()?;
    let first_in_hour = minutes.clone().next()? * 60 + first_second;
    let first_in_day = hours.clone().next()? * 3600 + first_in_hour;

    let now = DateTime::read(&register).to_unix().rem_euclid(SECONDS_PER_DAY);
    let (hour, minute, second) = (now / 3600, now / 60 % 60, now % 60);
    let this_hour = hours.clone().any(|alarm| alarm == hour);
    let this_minute = this_hour && minutes.clone().any(|alarm| alarm == minute);
    let next = if let Some(later) = seconds.clone().find(|&alarm| this_minute && alarm > second) {
        hour * 3600 + minute * 60 + later
    } else if let Some(later) = minutes.clone().find(|&alarm| this_hour && alarm > minute) {
        hour * 3600 + later * 60 + first_second
    } else if let Some(later) = hours.clone().find(|&alarm| alarm > hour) {
        later * 3600 + first_in_hour
    } else {
        SECONDS_PER_DAY + first_in_day
    };
    Some((next - now) as u64)
}
