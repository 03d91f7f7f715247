//! Turns result rows into `Value`s. Whatever has no exact `Value` form stays Native.

use std::{io, sync::Arc};

use fallible_iterator::FallibleIterator;
use postgres_protocol::{message::backend::DataRowBody, types};
use txcoord_proto::v1::{Array, Native, ResultSet, Row, Value, value::Kind};
use uuid::Uuid;

use super::{numeric, temporal};
use crate::postgres::catalog::{Layout, PgType};

pub(in crate::postgres) fn decode_row(
    row: &DataRowBody,
    types: &[Arc<PgType>],
    as_native: bool,
) -> io::Result<Row> {
    let mut values = Vec::with_capacity(types.len());
    let mut cells = row.ranges();
    while let Some(range) = cells.next()? {
        let kind = types
            .get(values.len())
            .ok_or_else(|| io::Error::other("a row has too many columns"))?;
        let cell = range.map(|range| &row.buffer()[range]);
        values.push(if as_native {
            Value {
                kind: cell.map(|bytes| native(bytes, kind)),
            }
        } else {
            decode(cell, kind)
        });
    }
    Ok(Row { values })
}

/// Decodes a column that was read as Native before its type was known.
pub(in crate::postgres) fn decode_column_again(
    result: &mut ResultSet,
    index: usize,
    kind: &PgType,
    as_native: bool,
) {
    if let Some(column) = result.columns.get_mut(index) {
        column.type_name.clone_from(&kind.name);
    }
    for cell in result
        .rows
        .iter_mut()
        .filter_map(|row| row.values.get_mut(index))
    {
        if let Some(Kind::NativeValue(native)) = &cell.kind
            && !as_native
        {
            *cell = decode(Some(&native.data), kind);
        }
    }
}

fn decode(cell: Option<&[u8]>, kind: &PgType) -> Value {
    Value {
        kind: cell.map(|bytes| convert(bytes, kind).unwrap_or_else(|| native(bytes, kind))),
    }
}

fn native(bytes: &[u8], kind: &PgType) -> Kind {
    Kind::NativeValue(Native {
        type_id: kind.oid,
        data: bytes.to_vec(),
        is_null: false,
    })
}

fn convert(bytes: &[u8], kind: &PgType) -> Option<Kind> {
    if !kind.binary {
        return None;
    }
    let text = |bytes| str::from_utf8(bytes).ok().map(str::to_owned);
    Some(match &kind.layout {
        Layout::Bool => Kind::BoolValue(types::bool_from_sql(bytes).ok()?),
        Layout::Int => Kind::IntValue(integer(bytes)?),
        Layout::Oid => Kind::IntValue(types::oid_from_sql(bytes).ok()?.into()),
        Layout::Float if bytes.len() == 4 => {
            Kind::DoubleValue(types::float4_from_sql(bytes).ok()?.into())
        }
        Layout::Float => Kind::DoubleValue(types::float8_from_sql(bytes).ok()?),
        Layout::Numeric => Kind::DecimalValue(numeric::to_text(bytes)?),
        Layout::Text if bytes == b"\0" => Kind::TextValue(String::new()),
        Layout::Text => Kind::TextValue(text(bytes)?),
        Layout::Bytes => Kind::BytesValue(bytes.to_vec()),
        Layout::Uuid => Kind::UuidValue(Uuid::from_slice(bytes).ok()?.to_string()),
        Layout::Json => Kind::JsonValue(text(bytes)?),
        Layout::Jsonb => Kind::JsonValue(text(bytes.strip_prefix(&[1])?)?),
        Layout::Date => Kind::DateValue(temporal::date(types::date_from_sql(bytes).ok()?)),
        Layout::Time => Kind::TimeValue(temporal::time(integer(bytes)?)),
        Layout::Timestamp => Kind::TimestampValue(temporal::timestamp(integer(bytes)?, "")),
        Layout::Timestamptz => Kind::TimestamptzValue(temporal::timestamp(integer(bytes)?, "Z")),
        Layout::Array(element) => array(bytes, element)?,
        Layout::Native => return None,
    })
}

fn integer(bytes: &[u8]) -> Option<i64> {
    match bytes.len() {
        2 => types::int2_from_sql(bytes).ok().map(i64::from),
        4 => types::int4_from_sql(bytes).ok().map(i64::from),
        _ => types::int8_from_sql(bytes).ok(),
    }
}

/// Nested lists cannot show a lower bound other than 1, or tell an element that is an array from
/// a further dimension.
fn array(bytes: &[u8], element: &PgType) -> Option<Kind> {
    let array = types::array_from_sql(bytes).ok()?;
    let dimensions: Vec<_> = array.dimensions().collect().ok()?;
    if matches!(element.layout, Layout::Array(_))
        || dimensions
            .iter()
            .any(|dimension| dimension.lower_bound != 1)
    {
        return None;
    }
    let mut values: Vec<Value> = array
        .values()
        .map(|cell| Ok(decode(cell, element)))
        .collect()
        .ok()?;
    for dimension in dimensions.iter().skip(1).rev() {
        let length = usize::try_from(dimension.len)
            .ok()
            .filter(|length| *length > 0)?;
        let groups = values.len() / length;
        let mut flat = values.into_iter();
        values = (0..groups)
            .map(|_| Value {
                kind: Some(Kind::ArrayValue(Array {
                    values: flat.by_ref().take(length).collect(),
                })),
            })
            .collect();
    }
    Some(Kind::ArrayValue(Array { values }))
}
