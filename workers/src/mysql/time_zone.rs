//! The session's time zone. MySQL sends and takes a TIMESTAMP as a local time with no offset, so
//! only the zone's rules tell which instant it is.

use jiff::{
    SignedDuration, Timestamp,
    civil::DateTime,
    tz::{AmbiguousOffset, Offset, TimeZone},
};
use mysql_async::{Conn, Error};

use super::link::script;
use crate::{ConnectError, fault::reject};

const UTC: &str = "+00:00";

#[derive(Clone)]
pub(super) struct Zone {
    /// As the server takes it. It holds no character that needs quoting.
    name: String,
    /// `None` for `SYSTEM`, and where the server's rules differ from ours.
    rules: Option<TimeZone>,
}

impl Zone {
    /// From the URL's `time_zone`. The error does not quote it: it may be part of a password.
    pub fn new(name: Option<&str>) -> Result<Self, ConnectError> {
        let (name, rules) = match name.unwrap_or(UTC) {
            // The server knows that name only if its zone tables are loaded.
            name if name.eq_ignore_ascii_case("UTC") => (UTC, Some(TimeZone::UTC)),
            name if name.eq_ignore_ascii_case("SYSTEM") => ("SYSTEM", None),
            name => {
                let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"+-/:_".contains(&byte);
                let rules = fixed_offset(name).or_else(|| TimeZone::get(name).ok());
                if rules.is_none() || !name.bytes().all(is_plain) {
                    return reject(
                        "time_zone must be UTC, an offset like +02:00, a zone like Europe/Berlin, or SYSTEM",
                    );
                }
                (name, rules)
            }
        };
        let name = name.to_owned();
        Ok(Self { name, rules })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Drops the rules unless the session's agree with them. Either side's zone data may be old.
    pub async fn confirmed(&self, conn: &mut Conn) -> Result<Self, Error> {
        let mut zone = self.clone();
        if let Some(rules) = &self.rules
            && rules.iana_name().is_some()
            && self.name != UTC
        {
            let ours = samples().map(|at| rules.to_offset(at).seconds().to_string());
            if !ours.eq(offsets(conn, "@@session.time_zone").await?) {
                zone.rules = None;
            }
        }
        Ok(zone)
    }

    /// `None` if the instant cannot be known, as in the hour that repeats when clocks go back.
    pub fn to_utc(&self, local: DateTime) -> Option<DateTime> {
        match self.rules.as_ref()?.to_ambiguous_timestamp(local).offset() {
            AmbiguousOffset::Unambiguous { offset } => {
                local.checked_sub(offset.duration_since(Offset::UTC)).ok()
            }
            _ => None,
        }
    }

    /// Fails unless the server will read the local time back as the same instant.
    pub fn to_local(&self, utc: DateTime) -> Result<DateTime, &'static str> {
        let rules = self.rules.as_ref().ok_or(
            "the rules of the session's time zone are not known, as it is SYSTEM or the server's \
             zone tables differ from this machine's; send a timestamp with no zone, or change \
             time_zone in the URL",
        )?;
        // jiff's instants end a day before the year 9999 does.
        let instant = Offset::UTC.to_timestamp(utc).unwrap_or(Timestamp::MAX);
        let local = utc
            .checked_add(rules.to_offset(instant).duration_since(Offset::UTC))
            .map_err(|_| "in the session's time zone it is after the year 9999")?;
        self.to_utc(local).map(|_| local).ok_or(
            "its local time occurs twice in the session's time zone, and the database cannot be \
             told which is meant; set time_zone in the URL to a fixed offset",
        )
    }
}

/// What is wrong with the time zone of a new connection's session, if anything, with the remedy.
/// Zones with different names count as the same if their clocks agree.
pub(super) async fn mismatch(conn: &mut Conn) -> Result<Option<(String, String)>, ConnectError> {
    let names = "SELECT @@session.time_zone, @@global.time_zone, @@system_time_zone";
    let [session, server, system] = &script(conn, names).await?.concat()[..] else {
        return reject("the server did not name its time zone");
    };
    if offsets(conn, "@@session.time_zone").await? != offsets(conn, "@@global.time_zone").await? {
        let (server, remedy) = match server.as_str() {
            "SYSTEM" => (format!("SYSTEM ({system})"), "that zone's name or offset"),
            name => (name.to_owned(), name),
        };
        let fact = format!(
            "sessions use the time zone {session} and the server's is {server}, so NOW() and \
             DEFAULT CURRENT_TIMESTAMP differ from what other programs write"
        );
        let remedy = format!("set time_zone in the URL to {remedy}");
        return Ok(Some((fact, remedy)));
    }
    let zone = Zone::new(Some(session))?.confirmed(conn).await?;
    Ok((zone.rules.is_none() && session != "SYSTEM").then(|| {
        let fact = format!(
            "the server's rules for the time zone {session} differ from this machine's, so \
             TIMESTAMP values have no zone and timestamptz parameters are refused"
        );
        let remedy = "update the server's zone tables, or tzdata here";
        (fact, remedy.into())
    }))
}

fn fixed_offset(text: &str) -> Option<TimeZone> {
    let (sign, rest) = text.split_at_checked(1)?;
    let sign = match sign {
        "+" => 1,
        "-" => -1,
        _ => return None,
    };
    let (hours, minutes) = rest.split_once(':')?;
    let (hours, minutes): (u8, u8) = (hours.parse().ok()?, minutes.parse().ok()?);
    let seconds = sign * (i32::from(hours) * 3600 + i32::from(minutes) * 60);
    let offset = Offset::from_seconds(seconds).ok()?;
    (minutes < 60).then(|| TimeZone::fixed(offset))
}

/// Each Wednesday from a year ago to a year ahead. Clocks seldom change near the middle of a week,
/// and they keep a changed offset for longer than one.
fn samples() -> impl Iterator<Item = Timestamp> {
    const WEEK: i64 = 7 * 24 * 3600;
    // 1970 began on a Thursday.
    let this_week = Timestamp::now().as_second() / WEEK;
    (this_week - 52..=this_week + 52)
        .map(|week| Timestamp::UNIX_EPOCH + SignedDuration::from_secs(week * WEEK - 12 * 3600))
}

/// The zone's offset in seconds at each sample, by the server's rules.
async fn offsets(conn: &mut Conn, zone: &str) -> Result<Vec<String>, Error> {
    let offset = |at: Timestamp| {
        let utc = Offset::UTC.to_datetime(at);
        format!("TIMESTAMPDIFF(SECOND, '{utc}', CONVERT_TZ('{utc}', '{UTC}', {zone}))")
    };
    let columns: Vec<String> = samples().map(offset).collect();
    let rows = script(conn, &format!("SELECT {}", columns.join(", "))).await?;
    Ok(rows.concat())
}
