//! Turns `Value`s into the parameters of a prepared statement.

use std::borrow::Cow;

use mysql_async::Value as Param;
use txcoord_proto::packed::{Value, value::Kind};

use super::{Conventions, temporal};
use crate::mysql::lexer::{Reading, placeholders};

const MAX_DIGITS: i64 = 65;
const MAX_SCALE: i64 = 38;
const MAX_MYSQL_CAST_SCALE: i64 = 30;

/// Clients send these two in PostgreSQL's form, having no other. MySQL's own type ids are below 256.
const POSTGRES_INTERVAL: u32 = 1186;
const POSTGRES_TIMETZ: u32 = 1266;

/// More than a command's header, and than a parameter's type and length.
const OVERHEAD: usize = 32;

pub(in crate::mysql) struct Bound<'a> {
    pub text: Cow<'a, str>,
    pub params: Vec<Param>,
}

enum Encoded {
    Plain(Param),
    /// With the type to cast it to.
    Cast(Param, String),
    /// SQL that takes the place of the placeholder.
    Literal(String),
}

/// The driver sends decimals, bytes, dates and JSON as strings, so their placeholders get a cast.
/// Without it, `balance - ?` would be worked out in floating point.
///
/// The error names the parameter and never quotes its value.
pub(in crate::mysql) fn bind<'a>(
    text: &'a str,
    values: &[Value],
    max_packet: usize,
    conventions: &Conventions,
) -> Result<Bound<'a>, String> {
    let mut params = Vec::with_capacity(values.len());
    let mut replacements = Vec::new();
    for (index, value) in values.iter().enumerate() {
        let encoded = encode(value, conventions);
        match encoded.map_err(|why| format!("parameter {}: {why}", index + 1))? {
            Encoded::Plain(param) => params.push(param),
            Encoded::Cast(param, target) => {
                params.push(param);
                replacements.push((index, format!("CAST(? AS {target})")));
            }
            Encoded::Literal(sql) => replacements.push((index, sql)),
        }
    }
    let text = if replacements.is_empty() {
        text.into()
    } else {
        Cow::Owned(replace_placeholders(text, values.len(), &replacements)?)
    };
    let size = |param: &Param| match param {
        Param::Bytes(bytes) => bytes.len() + OVERHEAD,
        _ => OVERHEAD,
    };
    // The server closes the connection on a packet that is too large.
    if text.len().max(params.iter().map(size).sum()) + OVERHEAD > max_packet {
        return Err(format!(
            "the statement or its parameters exceed the database's max_allowed_packet of {max_packet} bytes"
        ));
    }
    Ok(Bound { text, params })
}

fn replace_placeholders(
    text: &str,
    count: usize,
    replacements: &[(usize, String)],
) -> Result<String, String> {
    let readings = Reading::all_of(text).unwrap_or_default().into_iter();
    let offsets = readings
        .map(|reading| placeholders(text, reading))
        .find(|offsets| offsets.len() == count)
        .ok_or_else(|| format!("the statement does not take {count} parameters"))?;
    let (mut result, mut copied) = (String::new(), 0);
    for (index, sql) in replacements {
        let offset = offsets[*index];
        result.extend([&text[copied..offset], " ", sql]);
        copied = offset + 1;
    }
    Ok(result + &text[copied..])
}

fn encode(value: &Value, conventions: &Conventions) -> Result<Encoded, &'static str> {
    let is_mariadb = conventions.is_mariadb;
    let Some(kind) = &value.kind else {
        return Ok(Encoded::Plain(Param::NULL));
    };
    let binary = |bytes: &[u8]| Encoded::Cast(Param::from(bytes), "BINARY".into());
    let param = match kind {
        Kind::BoolValue(truth) => Param::Int((*truth).into()),
        Kind::IntValue(number) => Param::Int(*number),
        Kind::DoubleValue(number) if number.is_finite() => Param::Double(*number),
        Kind::DoubleValue(_) => return Err("MySQL has no NaN or infinity"),
        // MariaDB's JSON is text.
        Kind::JsonValue(text) if !is_mariadb => {
            return Ok(Encoded::Cast(text.into(), "JSON".into()));
        }
        Kind::TextValue(text) | Kind::UuidValue(text) | Kind::JsonValue(text) => text.into(),
        Kind::BytesValue(bytes) => return Ok(binary(bytes)),
        Kind::NativeValue(native) if native.is_null => Param::NULL,
        Kind::NativeValue(native) if native.type_id == POSTGRES_INTERVAL => {
            interval(&native.data).ok_or("it is not a time within 838:59:59 of zero")?
        }
        Kind::NativeValue(native) if native.type_id == POSTGRES_TIMETZ => {
            return Err("MySQL has no time with a time zone");
        }
        Kind::NativeValue(native) => return Ok(binary(&native.data)),
        Kind::DecimalValue(text) => {
            let (plain, scale) = plain_decimal(text)
                .ok_or("it is not a decimal of up to 65 digits, 38 of them after the point")?;
            // On MySQL only a literal keeps more digits. This one is a sign, digits and a point.
            return Ok(if is_mariadb || scale <= MAX_MYSQL_CAST_SCALE {
                Encoded::Cast(plain.into(), format!("DECIMAL({MAX_DIGITS}, {scale})"))
            } else {
                Encoded::Literal(format!("({plain})"))
            });
        }
        Kind::DateValue(text) => {
            temporal::date(text).ok_or("it is not a date of the years 0 to 9999")?;
            return Ok(Encoded::Cast(text.into(), "DATE".into()));
        }
        Kind::TimeValue(text) => {
            temporal::time(text).ok_or("it is not a time within 838:59:59 of zero")?
        }
        Kind::TimestampValue(text) => temporal::timestamp(text).ok_or(temporal::NOT_A_TIMESTAMP)?,
        Kind::TimestamptzValue(text) => temporal::instant(text, &conventions.zone)?,
        Kind::ArrayValue(_) => return Err("MySQL has no arrays"),
        Kind::ResultRef(_) => return Err("its reference was not resolved"),
    };
    Ok(Encoded::Plain(param))
}

/// `None` if it has months, or is too long for a TIME.
fn interval(data: &[u8]) -> Option<Param> {
    let (micros, rest) = data.split_first_chunk()?;
    let (days, [0, 0, 0, 0]) = rest.split_first_chunk()? else {
        return None;
    };
    let total = i128::from(i32::from_be_bytes(*days)) * 86_400_000_000
        + i128::from(i64::from_be_bytes(*micros));
    let (sign, seconds, fraction) = (
        if total < 0 { "-" } else { "" },
        total.abs() / 1_000_000,
        total.abs() % 1_000_000,
    );
    temporal::time(&format!(
        "{sign}{:02}:{:02}:{:02}.{fraction:06}",
        seconds / 3600,
        seconds / 60 % 60,
        seconds % 60
    ))
}

/// With no exponent. `None` unless a DECIMAL holds it exactly: a cast would clamp it, with only a
/// warning.
fn plain_decimal(text: &str) -> Option<(String, i64)> {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let (digits, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let exponent = i64::from(exponent.parse::<i16>().ok()?);
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let mut all = whole.bytes().chain(fraction.bytes()).peekable();
    if all.peek().is_none() || !all.all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let scale = (fraction.len() as i64 - exponent).max(0);
    let before_point = (whole.trim_start_matches('0').len() as i64 + exponent).max(0);
    if scale > MAX_SCALE || before_point + scale > MAX_DIGITS || digits.len() > 72 {
        return None;
    }
    let zeros = "0".repeat((exponent + scale - fraction.len() as i64) as usize);
    let digits = [whole, fraction, &zeros].concat();
    let width = scale as usize + 1;
    let mut plain = format!("{:0>width$}", digits.trim_start_matches('0'));
    if scale > 0 {
        plain.insert(plain.len() - scale as usize, '.');
    }
    if text.starts_with('-') {
        plain.insert(0, '-');
    }
    Some((plain, scale))
}
