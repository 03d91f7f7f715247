//! Dates and times as ISO 8601, stretched to what MySQL holds and no date crate does: a month or
//! day of zero, and times that are negative or longer than a day.

use std::str::FromStr;

use mysql_async::Value as Param;

const MAX_HOURS: u32 = 838;
const MINUTES_PER_DAY: i32 = 24 * 60;

type Date = (u16, u8, u8);

pub(super) fn clock(hours: u64, minute: u8, second: u8, micros: u32) -> String {
    let text = format!("{hours:02}:{minute:02}:{second:02}.{micros:06}");
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

pub(super) fn date(text: &str) -> Option<Date> {
    let (year, rest) = text.split_once('-').filter(|(year, _)| year.len() == 4)?;
    let (month, day) = rest.split_once('-')?;
    let (year, month, day) = (number(year)?, number(month)?, number(day)?);
    (month <= 12 && day <= days_in(year, month)).then_some((year, month, day))
}

pub(super) fn time(text: &str) -> Option<Param> {
    let magnitude = text.strip_prefix('-');
    let (hours, minute, second, micros) = read_clock(magnitude.unwrap_or(text))?;
    let (negative, days, hour) = (magnitude.is_some(), hours / 24, (hours % 24) as u8);
    (hours <= MAX_HOURS).then_some(Param::Time(negative, days, hour, minute, second, micros))
}

/// One with a zone is moved to UTC, which is the session's.
pub(super) fn timestamp(text: &str, may_have_zone: bool) -> Option<Param> {
    let (day, rest) = text.split_once(['T', 't', ' ']).unwrap_or((text, "00:00"));
    let (time, zone) = rest.split_at(rest.find(['Z', 'z', '+', '-']).unwrap_or(rest.len()));
    let (hour, minute, second, micros) = read_clock(time)?;
    if hour > 23 || !(may_have_zone || zone.is_empty()) {
        return None;
    }
    let minutes = hour as i32 * 60 + i32::from(minute) - offset_minutes(zone)?;
    let (year, month, day) = shifted(date(day)?, minutes.div_euclid(MINUTES_PER_DAY))?;
    let minutes = minutes.rem_euclid(MINUTES_PER_DAY);
    let (hour, minute) = ((minutes / 60) as u8, (minutes % 60) as u8);
    Some(Param::Date(year, month, day, hour, minute, second, micros))
}

/// Drops what is finer than a microsecond.
fn read_clock(text: &str) -> Option<(u32, u8, u8, u32)> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
    let (hours, rest) = whole.split_once(':')?;
    let (minute, second) = rest.split_once(':').unwrap_or((rest, "0"));
    let (minute, second) = (number(minute)?, number(second)?);
    let nanos: u64 = number(&format!("{fraction:0<9}")).filter(|_| fraction.len() <= 9)?;
    (minute < 60 && second < 60).then_some((number(hours)?, minute, second, (nanos / 1000) as u32))
}

fn offset_minutes(zone: &str) -> Option<i32> {
    let (sign, rest) = match zone.split_at_checked(1) {
        None | Some(("Z" | "z", "")) => return Some(0),
        Some(("+", rest)) => (1, rest),
        Some(("-", rest)) => (-1, rest),
        Some(_) => return None,
    };
    let (hours, rest) = rest.split_at_checked(2)?;
    let hours: i32 = number(hours)?;
    let minutes: i32 = match rest {
        "" => 0,
        _ => number(rest.strip_prefix(':').unwrap_or(rest))?,
    };
    (hours < 24 && minutes < 60).then(|| sign * (hours * 60 + minutes))
}

/// By a day at most.
fn shifted((year, month, day): Date, days: i32) -> Option<Date> {
    Some(match (days, month, day) {
        (0, ..) => (year, month, day),
        (_, 0, _) | (_, _, 0) => return None,
        (..0, 1, 1) => (year.checked_sub(1)?, 12, 31),
        (..0, _, 1) => (year, month - 1, days_in(year, month - 1)),
        (..0, ..) => (year, month, day - 1),
        (_, 12, 31) => (Some(year + 1).filter(|next| *next <= 9999)?, 1, 1),
        _ if day == days_in(year, month) => (year, month + 1, 1),
        _ => (year, month, day + 1),
    })
}

/// MySQL's year 0 is no leap year.
fn days_in(year: u16, month: u8) -> u8 {
    let every = |years| year.is_multiple_of(years);
    match month {
        2 if year > 0 && every(4) && (!every(100) || every(400)) => 29,
        2 => 28,
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}

/// Digits only, where `parse` would also take a sign.
fn number<T: FromStr>(text: &str) -> Option<T> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_digit());
    text.parse().ok().filter(|_| is_plain)
}
