//! Dates and times as ISO 8601, stretched to what MySQL holds and no date crate does: a month or
//! day of zero, and times that are negative or longer than a day.

use std::str::FromStr;

use jiff::{SignedDuration, civil::DateTime};
use mysql_async::Value as Param;

use crate::mysql::time_zone::Zone;

const MAX_HOURS: u32 = 838;
pub(super) const NOT_A_TIMESTAMP: &str = "it is not an ISO 8601 timestamp of the years 0 to 9999";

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

pub(super) fn timestamp(text: &str) -> Option<Param> {
    let (local, zone) = read_timestamp(text)?;
    zone.is_empty().then_some(local)
}

/// As the session's local time. Text with no offset is in UTC.
pub(super) fn instant(text: &str, session: &Zone) -> Result<Param, &'static str> {
    let (given, zone) = read_timestamp(text).ok_or(NOT_A_TIMESTAMP)?;
    let offset = offset_minutes(zone).ok_or(NOT_A_TIMESTAMP)?;
    let Some(given) = to_civil(&given) else {
        // A date with a zero in it is no instant, and cannot be moved.
        return (offset == 0).then_some(given).ok_or(NOT_A_TIMESTAMP);
    };
    let utc = given.checked_sub(SignedDuration::from_mins(offset.into()));
    let local = session.to_local(utc.map_err(|_| NOT_A_TIMESTAMP)?)?;
    from_civil(local).ok_or(NOT_A_TIMESTAMP)
}

/// `None` if the instant of this local time cannot be known. The zero date is the same in any zone.
pub(super) fn to_utc(local: &Param, session: &Zone) -> Option<Param> {
    match (local, to_civil(local)) {
        (_, Some(local)) => from_civil(session.to_utc(local)?),
        (Param::Date(..), None) => Some(local.clone()),
        _ => None,
    }
}

/// Also gives the text of the offset, which may be empty.
fn read_timestamp(text: &str) -> Option<(Param, &str)> {
    let (day, rest) = text.split_once(['T', 't', ' ']).unwrap_or((text, "00:00"));
    let (time, zone) = rest.split_at(rest.find(['Z', 'z', '+', '-']).unwrap_or(rest.len()));
    let (year, month, day) = date(day)?;
    let (hour, minute, second, micros) = read_clock(time).filter(|(hour, ..)| *hour < 24)?;
    let local = Param::Date(year, month, day, hour as u8, minute, second, micros);
    Some((local, zone))
}

fn to_civil(value: &Param) -> Option<DateTime> {
    let &Param::Date(year, month, day, hour, minute, second, micros) = value else {
        return None;
    };
    let [month, day, hour, minute, second] =
        [month, day, hour, minute, second].map(u8::cast_signed);
    let nanos = micros.cast_signed().checked_mul(1000)?;
    DateTime::new(year.cast_signed(), month, day, hour, minute, second, nanos).ok()
}

fn from_civil(at: DateTime) -> Option<Param> {
    let fields = [at.month(), at.day(), at.hour(), at.minute(), at.second()];
    let [month, day, hour, minute, second] = fields.map(i8::cast_unsigned);
    let micros = at.subsec_nanosecond().cast_unsigned() / 1000;
    let year = at.year().try_into().ok()?;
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
