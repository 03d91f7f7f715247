//! Dates and times as ISO 8601. PostgreSQL's years run to 5874897, past every date crate's.

use std::borrow::Cow;

const MICROS_PER_DAY: i64 = 86_400_000_000;
const DAYS_PER_400_YEARS: i64 = 146_097;

/// From March on, so that the leap day ends the year.
const MONTH_LENGTHS: [i64; 12] = [31, 30, 31, 30, 31, 31, 30, 31, 30, 31, 31, 29];

/// `days` counts from 2000-01-01.
pub(super) fn date(days: i32) -> String {
    match days {
        i32::MAX => "infinity".into(),
        i32::MIN => "-infinity".into(),
        _ => calendar_date(days.into()),
    }
}

pub(super) fn time(micros: i64) -> String {
    let seconds = micros / 1_000_000;
    let (hour, minute, second) = (seconds / 3600, seconds / 60 % 60, seconds % 60);
    let fraction = micros % 1_000_000;
    let text = format!("{hour:02}:{minute:02}:{second:02}.{fraction:06}");
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// `micros` counts from the start of 2000.
pub(super) fn timestamp(micros: i64, zone: &str) -> String {
    match micros {
        i64::MAX => "infinity".into(),
        i64::MIN => "-infinity".into(),
        _ => {
            let day = calendar_date(micros.div_euclid(MICROS_PER_DAY));
            format!("{day}T{}{zone}", time(micros.rem_euclid(MICROS_PER_DAY)))
        }
    }
}

fn calendar_date(days: i64) -> String {
    // 2000-03-01 starts a 400-year cycle, in which every period has its extra day last.
    let since_march = days - 60;
    let mut year = 2000 + 400 * since_march.div_euclid(DAYS_PER_400_YEARS);
    let mut day = since_march.rem_euclid(DAYS_PER_400_YEARS);
    for (years, length, most) in [(100, 36_524, 3), (4, 1_461, 24), (1, 365, 3)] {
        let periods = (day / length).min(most);
        year += years * periods;
        day -= length * periods;
    }
    let mut month = 3;
    for length in MONTH_LENGTHS {
        if day < length {
            break;
        }
        day -= length;
        month += 1;
    }
    if month > 12 {
        month -= 12;
        year += 1;
    }
    let sign = match year {
        ..0 => "-",
        0..=9999 => "",
        _ => "+",
    };
    format!("{sign}{:04}-{month:02}-{:02}", year.abs(), day + 1)
}

/// ISO 8601 signs its distant years and has a year 0. PostgreSQL says BC, and has none.
pub(super) fn to_literal(iso: &str) -> Cow<'_, str> {
    let unsigned = iso.strip_prefix(['+', '-']).unwrap_or(iso);
    let (year, rest) = unsigned.split_once('-').unwrap_or_default();
    let Ok(year) = year.parse::<u32>() else {
        return iso.into();
    };
    if year == 0 || iso.starts_with('-') {
        format!("{:04}-{rest} BC", u64::from(year) + 1).into()
    } else {
        unsigned.into()
    }
}
