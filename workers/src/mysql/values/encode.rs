//! Turns `Value`s into the parameters of a prepared statement.

use std::borrow::Cow;

use mysql_async::Value as Param;
use txcoord_proto::packed::{Value, value::Kind};

use super::temporal;
use crate::mysql::lexer::{Reading, placeholders};

const MAX_DIGITS: i64 = 65;
const MAX_SCALE: i64 = 38;

/// More than a command's header, and than a parameter's type and length.
const OVERHEAD: usize = 32;

pub(in crate::mysql) struct Bound<'a> {
    pub text: Cow<'a, str>,
    pub params: Vec<Param>,
}

/// The driver sends decimals, bytes and dates as strings, so their placeholders get a cast. Without
/// it, `balance - ?` would be worked out in floating point.
///
/// The error names the parameter and never quotes its value.
pub(in crate::mysql) fn bind<'a>(
    text: &'a str,
    values: &[Value],
    max_packet: usize,
) -> Result<Bound<'a>, String> {
    let mut params = Vec::with_capacity(values.len());
    let mut casts = Vec::new();
    for (index, value) in values.iter().enumerate() {
        let (param, cast) =
            encode(value).map_err(|why| format!("parameter {}: {why}", index + 1))?;
        params.push(param);
        casts.extend(cast.map(|cast| (index, cast)));
    }
    let text = if casts.is_empty() {
        text.into()
    } else {
        Cow::Owned(with_casts(text, values.len(), &casts)?)
    };
    let size = |param: &Param| match param {
        Param::Bytes(bytes) => bytes.len() + OVERHEAD,
        _ => OVERHEAD,
    };
    // The server would hang up.
    if text.len().max(params.iter().map(size).sum()) + OVERHEAD > max_packet {
        return Err(format!(
            "the statement or its parameters exceed the database's max_allowed_packet of {max_packet} bytes"
        ));
    }
    Ok(Bound { text, params })
}

fn with_casts(text: &str, count: usize, casts: &[(usize, String)]) -> Result<String, String> {
    let readings = Reading::all_of(text).unwrap_or_default().into_iter();
    let offsets = readings
        .map(|reading| placeholders(text, reading))
        .find(|offsets| offsets.len() == count)
        .ok_or_else(|| format!("the statement does not take {count} parameters"))?;
    let (mut result, mut copied) = (String::new(), 0);
    for (index, target) in casts {
        let offset = offsets[*index];
        result.extend([&text[copied..offset], " CAST(? AS ", target, ")"]);
        copied = offset + 1;
    }
    Ok(result + &text[copied..])
}

/// With the type to cast it to, if any.
fn encode(value: &Value) -> Result<(Param, Option<String>), &'static str> {
    let Some(kind) = &value.kind else {
        return Ok((Param::NULL, None));
    };
    let binary = |bytes: &[u8]| (Param::from(bytes), Some("BINARY".into()));
    let param = match kind {
        Kind::BoolValue(truth) => Param::Int((*truth).into()),
        Kind::IntValue(number) => Param::Int(*number),
        Kind::DoubleValue(number) if number.is_finite() => Param::Double(*number),
        Kind::DoubleValue(_) => return Err("MySQL has no NaN or infinity"),
        Kind::TextValue(text) | Kind::UuidValue(text) | Kind::JsonValue(text) => text.into(),
        Kind::BytesValue(bytes) => return Ok(binary(bytes)),
        Kind::NativeValue(native) if native.is_null => Param::NULL,
        Kind::NativeValue(native) => return Ok(binary(&native.data)),
        Kind::DecimalValue(text) => {
            let scale = decimal_scale(text)
                .ok_or("it is not a decimal of up to 65 digits, 38 of them after the point")?;
            return Ok((text.into(), Some(format!("DECIMAL({MAX_DIGITS}, {scale})"))));
        }
        Kind::DateValue(text) => {
            temporal::date(text).ok_or("it is not a date of the years 0 to 9999")?;
            return Ok((text.into(), Some("DATE".into())));
        }
        Kind::TimeValue(text) => {
            temporal::time(text).ok_or("it is not a time within 838:59:59 of zero")?
        }
        Kind::TimestampValue(text) | Kind::TimestamptzValue(text) => {
            temporal::timestamp(text, matches!(kind, Kind::TimestamptzValue(_)))
                .ok_or("it is not an ISO 8601 timestamp of the years 0 to 9999")?
        }
        Kind::ArrayValue(_) => return Err("MySQL has no arrays"),
        Kind::ResultRef(_) => return Err("its reference was not resolved"),
    };
    Ok((param, None))
}

/// `None` unless a DECIMAL holds it exactly: a cast would clamp it, with only a warning.
fn decimal_scale(text: &str) -> Option<i64> {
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
    (scale <= MAX_SCALE && before_point + scale <= MAX_DIGITS && digits.len() <= 72)
        .then_some(scale)
}
