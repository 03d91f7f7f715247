//! Turns `Value`s into the parameters of a Bind message.

use std::{borrow::Cow, error::Error, iter, sync::Arc};

use bytes::{BufMut, BytesMut};
use postgres_protocol::{
    IsNull, Oid,
    message::frontend::{self, BindError},
    types::{self, ArrayDimension},
};
use prost::Message;
use tokio_postgres::types::Type;
use txcoord_proto::packed::{Element, Elements, Value, value::Kind};

use super::temporal;
use crate::ResultForm;
use crate::postgres::{
    cache::Prepared,
    catalog::{Layout, PgType},
    wire::{BINARY, TEXT},
};

type EncodeError = Box<dyn Error + Send + Sync>;

/// Parameters may grow this much as they are written for the database. A placeholder that is sent
/// once for each of its uses, or the digits of `1e308`, could otherwise take any amount of memory.
const MAX_GROWTH: usize = 3;
const GROWTH_ALLOWANCE: usize = 16 * 1024 * 1024;

/// The type that a value has in itself. It is 0 for text and NULL, which take any type.
pub(in crate::postgres) fn natural_type(value: &Value) -> Oid {
    match &value.kind {
        None | Some(Kind::TextValue(_)) => 0,
        Some(Kind::NativeValue(native)) => native.type_id,
        Some(Kind::ArrayValue(array)) => match first_element(array.elements()) {
            Some(Kind::IntValue(_)) if has_fraction(array.elements()) => Type::NUMERIC_ARRAY.oid(),
            Some(element) => scalar_and_array_types(&element).map_or(0, |(_, array)| array.oid()),
            None => Type::TEXT_ARRAY.oid(),
        },
        Some(kind) => scalar_and_array_types(kind).map_or(0, |(scalar, _)| scalar.oid()),
    }
}

fn scalar_and_array_types(kind: &Kind) -> Option<(Type, Type)> {
    Some(match kind {
        Kind::BoolValue(_) => (Type::BOOL, Type::BOOL_ARRAY),
        Kind::IntValue(_) => (Type::INT8, Type::INT8_ARRAY),
        Kind::DoubleValue(_) => (Type::FLOAT8, Type::FLOAT8_ARRAY),
        Kind::TextValue(_) => (Type::TEXT, Type::TEXT_ARRAY),
        Kind::BytesValue(_) => (Type::BYTEA, Type::BYTEA_ARRAY),
        Kind::DecimalValue(_) => (Type::NUMERIC, Type::NUMERIC_ARRAY),
        Kind::UuidValue(_) => (Type::UUID, Type::UUID_ARRAY),
        Kind::JsonValue(_) => (Type::JSON, Type::JSON_ARRAY),
        Kind::DateValue(_) => (Type::DATE, Type::DATE_ARRAY),
        Kind::TimeValue(_) => (Type::TIME, Type::TIME_ARRAY),
        Kind::TimestampValue(_) => (Type::TIMESTAMP, Type::TIMESTAMP_ARRAY),
        Kind::TimestamptzValue(_) => (Type::TIMESTAMPTZ, Type::TIMESTAMPTZ_ARRAY),
        Kind::ArrayValue(_) | Kind::NativeValue(_) | Kind::ResultRef(_) => return None,
    })
}

fn has_fraction(mut array: Elements<'_>) -> bool {
    array.any(|element| match element {
        Element::Array(inner) => has_fraction(inner),
        Element::Scalar(kind) => matches!(kind, Some(Kind::DoubleValue(_) | Kind::DecimalValue(_))),
    })
}

fn first_element(mut array: Elements<'_>) -> Option<Kind> {
    array.find_map(|element| match element {
        Element::Array(inner) => first_element(inner),
        Element::Scalar(kind) => kind,
    })
}

/// The error names the parameter and never quotes its value.
pub(in crate::postgres) fn encode_bind(
    prepared: &Prepared,
    values: &[Value],
    form: ResultForm,
    out: &mut BytesMut,
) -> Result<(), String> {
    let targets = prepared.params.iter().map(|target| &**target);
    let params = prepared.form.sources.iter().copied().zip(targets);
    let format = |(source, target): (usize, &PgType)| format_of(&values[source], target);
    let formats = params.clone().map(format);
    let sent: usize = values.iter().map(Message::encoded_len).sum();
    let most = sent * MAX_GROWTH + GROWTH_ALLOWANCE;
    let write = |(source, target): (usize, &PgType), out: &mut BytesMut| {
        let kind = match &values[source].kind {
            None => return Ok(IsNull::Yes),
            Some(Kind::NativeValue(native)) if native.is_null => return Ok(IsNull::Yes),
            Some(kind) => kind,
        };
        let written = encode(kind, target, out, most).and_then(|()| check_size(out, most));
        written
            .map(|()| IsNull::No)
            .map_err(|why| format!("${}: {why}", source + 1).into())
    };
    // One code stands for all columns, however many a changed table now has.
    let columns = &prepared.shape.types;
    let result_formats = if columns.iter().all(|column| !column.comes_as_text(form)) {
        vec![BINARY]
    } else {
        let format = |column: &Arc<PgType>| {
            if column.comes_as_text(form) {
                TEXT
            } else {
                BINARY
            }
        };
        columns.iter().map(format).collect()
    };
    let name = &prepared.name;
    let bound = frontend::bind("", name, formats, params, write, result_formats, out);
    bound.map_err(|error| match error {
        BindError::Conversion(why) => why.to_string(),
        BindError::Serialization(why) => why.to_string(),
    })
}

fn format_of(value: &Value, target: &PgType) -> i16 {
    let binary = match &value.kind {
        Some(Kind::BytesValue(_)) => true,
        Some(Kind::NativeValue(_)) => target.binary,
        Some(Kind::ArrayValue(array)) => {
            matches!(first_element(array.elements()), Some(Kind::NativeValue(_)))
        }
        _ => false,
    };
    if binary { BINARY } else { TEXT }
}

fn check_size(out: &BytesMut, most: usize) -> Result<(), EncodeError> {
    if out.len() > most {
        return Err(format!(
            "written out for the database, the parameters take more than {most} bytes; send fewer at once, or cast a placeholder that is used many times"
        )
        .into());
    }
    Ok(())
}

fn encode(
    kind: &Kind,
    target: &PgType,
    out: &mut BytesMut,
    most: usize,
) -> Result<(), EncodeError> {
    match (kind, &target.layout) {
        (Kind::BytesValue(bytes), _) => out.put_slice(bytes),
        (Kind::NativeValue(native), _) => out.put_slice(&native.data),
        (Kind::ArrayValue(array), Layout::Array(element)) => {
            let lengths = rectangle(array.elements())?;
            match first_element(array.elements()) {
                Some(Kind::NativeValue(first)) => {
                    native_array(array.elements(), &lengths, first.type_id, out)?
                }
                _ => array_literal(array.elements(), element, out, most)?,
            }
        }
        (Kind::ArrayValue(_), _) => {
            let name = &target.name;
            let why = format!("an array was given where the statement takes {name}; add a cast");
            return Err(why.into());
        }
        _ => out.put_slice(literal(kind, target)?.as_bytes()),
    }
    Ok(())
}

/// The text that a quoted literal of this value would hold.
fn literal<'a>(kind: &'a Kind, target: &PgType) -> Result<Cow<'a, str>, EncodeError> {
    let text: Cow<'a, str> = match kind {
        Kind::TextValue(text) => return Ok(text.into()),
        Kind::BoolValue(value) => if *value { "true" } else { "false" }.into(),
        Kind::IntValue(value) => value.to_string().into(),
        Kind::DoubleValue(f64::INFINITY) => "Infinity".into(),
        Kind::DoubleValue(f64::NEG_INFINITY) => "-Infinity".into(),
        // With an exponent, where that is shorter.
        Kind::DoubleValue(value) if matches!(target.layout, Layout::Float) => {
            format!("{value:?}").into()
        }
        Kind::DoubleValue(value) => value.to_string().into(),
        Kind::BytesValue(bytes) if matches!(target.layout, Layout::Bytes) => {
            format!("\\x{}", hex::encode(bytes)).into()
        }
        Kind::DecimalValue(text)
        | Kind::UuidValue(text)
        | Kind::JsonValue(text)
        | Kind::TimeValue(text) => text.into(),
        Kind::DateValue(text) | Kind::TimestampValue(text) | Kind::TimestamptzValue(text) => {
            temporal::to_literal(text)
        }
        Kind::BytesValue(_) | Kind::ArrayValue(_) | Kind::NativeValue(_) | Kind::ResultRef(_) => {
            return Err(format!("the array holds a value that cannot be a {}", target.name).into());
        }
    };
    if matches!(
        kind,
        Kind::IntValue(_) | Kind::DoubleValue(_) | Kind::DecimalValue(_)
    ) && would_wrap(&text, target)
    {
        return Err(format!("the number is out of range for {}", target.name).into());
    }
    Ok(text)
}

/// The server reads these unsigned types without a full range check.
fn would_wrap(number: &str, target: &PgType) -> bool {
    if matches!(target.layout, Layout::Oid)
        || target.oid == Type::XID.oid()
        || target.oid == Type::CID.oid()
    {
        number.parse::<u32>().is_err()
    } else {
        target.oid == Type::XID8.oid() && number.parse::<u64>().is_err()
    }
}

fn array_literal(
    array: Elements<'_>,
    element: &PgType,
    out: &mut BytesMut,
    most: usize,
) -> Result<(), EncodeError> {
    out.put_u8(b'{');
    for (index, value) in array.enumerate() {
        check_size(out, most)?;
        if index > 0 {
            out.put_u8(element.delimiter);
        }
        match value {
            Element::Scalar(None) => out.put_slice(b"NULL"),
            Element::Array(inner) => array_literal(inner, element, out, most)?,
            Element::Scalar(Some(kind)) => {
                out.put_u8(b'"');
                for byte in literal(&kind, element)?.bytes() {
                    if matches!(byte, b'"' | b'\\') {
                        out.put_u8(b'\\');
                    }
                    out.put_u8(byte);
                }
                out.put_u8(b'"');
            }
        }
    }
    out.put_u8(b'}');
    Ok(())
}

fn native_array(
    array: Elements<'_>,
    lengths: &[usize],
    element_type: Oid,
    out: &mut BytesMut,
) -> Result<(), EncodeError> {
    let dimensions = lengths.iter().map(|length| ArrayDimension {
        len: *length as i32,
        lower_bound: 1,
    });
    let write = |kind: Option<Kind>, out: &mut BytesMut| match kind {
        None => Ok(IsNull::Yes),
        Some(Kind::NativeValue(native)) if native.is_null => Ok(IsNull::Yes),
        Some(Kind::NativeValue(native)) if native.type_id == element_type => {
            out.put_slice(&native.data);
            Ok(IsNull::No)
        }
        Some(_) => Err("an array of Native values must hold one type only".into()),
    };
    types::array_to_sql(dimensions, element_type, scalars(array), write, out)
}

fn scalars(array: Elements<'_>) -> impl Iterator<Item = Option<Kind>> {
    let mut open = vec![array];
    iter::from_fn(move || {
        loop {
            match open.last_mut()?.next() {
                Some(Element::Scalar(kind)) => return Some(kind),
                Some(Element::Array(inner)) => open.push(inner),
                None => _ = open.pop(),
            }
        }
    })
}

/// The length of each dimension. PostgreSQL 16 and older take some ragged literals, and pad them.
fn rectangle(array: Elements<'_>) -> Result<Vec<usize>, EncodeError> {
    let (mut lengths, mut count) = (Vec::new(), 0);
    for element in array {
        let shape = match element {
            Element::Array(inner) => rectangle(inner)?,
            Element::Scalar(_) => Vec::new(),
        };
        if count > 0 && shape != lengths {
            return Err("the sub-arrays of an array must all have the same size".into());
        }
        (lengths, count) = (shape, count + 1);
    }
    lengths.insert(0, count);
    Ok(lengths)
}
