//! Turns result rows into `Value`s. Whatever has no exact `Value` form stays Native.
//!
//! A `numeric` of ten bytes can have 130,000 digits, so decoding stops once `room` bytes are full.

use std::{io, sync::Arc};

use fallible_iterator::FallibleIterator;
use postgres_protocol::{
    message::backend::DataRowBody,
    types::{self, ArrayValues},
};
use txcoord_proto::packed::{Array, Item, List, Native, ResultSet, Row, Value, value::Kind};
use uuid::Uuid;

use super::{numeric, temporal};
use crate::{
    Fault, ResultForm,
    postgres::catalog::{Layout, PgType},
};

/// `asked_as` are the types that chose each column's format, which a schema change may have outdated.
pub(in crate::postgres) fn decode_row(
    row: DataRowBody,
    types: &[Arc<PgType>],
    asked_as: &[Arc<PgType>],
    form: ResultForm,
    room: usize,
) -> Result<Row, Fault> {
    let mut values = Row::with_capacity(row.buffer().len());
    let (mut cells, mut types) = (row.ranges(), types.iter());
    let mut asked_as = asked_as.iter().filter(|_| form == ResultForm::Text);
    while let Some(range) = cells.next()? {
        let too_many = || io::Error::other("a row has too many columns");
        let kind = types.next().ok_or_else(too_many)?;
        let cell = range.map(|range| &row.buffer()[range]);
        let value = if form == ResultForm::Native {
            let kind = cell.map(|bytes| native(bytes, kind));
            Value { kind }
        } else if asked_as
            .next()
            .is_some_and(|asked| asked.comes_as_text(form))
        {
            let kind = cell
                .map(|bytes| scalar(bytes, &Layout::Text).unwrap_or_else(|| native(bytes, kind)));
            Value { kind }
        } else {
            decode(cell, kind, room - values.size())?
        };
        push_within(&mut values, &value, room)?;
    }
    Ok(values)
}

/// Decodes a column that was read as Native before its type was known.
pub(in crate::postgres) fn decode_column_again(
    result: &mut ResultSet,
    index: usize,
    kind: &PgType,
    as_native: bool,
    room: usize,
) -> Result<(), Fault> {
    let mut columns: Vec<_> = result.columns.iter().collect();
    if let Some(column) = columns.get_mut(index) {
        column.type_name.clone_from(&kind.name);
    }
    result.columns = columns.into_iter().collect();
    if as_native {
        return Ok(());
    }
    let mut rows = List::default();
    for row in result.rows.iter() {
        let mut cells: Vec<_> = row.iter().collect();
        if let Some(cell) = cells.get_mut(index)
            && let Some(Kind::NativeValue(native)) = &cell.kind
        {
            *cell = decode(Some(&native.data), kind, room - rows.size())?;
        }
        push_within(&mut rows, &Row::from_iter(cells), room)?;
    }
    result.rows = rows;
    Ok(())
}

fn push_within<M: Item>(list: &mut List<M>, item: &M, room: usize) -> Result<(), Fault> {
    list.push(item);
    if list.size() > room {
        return Err(Fault::ResultTooLarge);
    }
    Ok(())
}

fn decode(cell: Option<&[u8]>, kind: &PgType, room: usize) -> Result<Value, Fault> {
    let Some(bytes) = cell else {
        return Ok(Value::default());
    };
    let converted = match &kind.layout {
        _ if !kind.binary => None,
        Layout::Array(element) => array(bytes, element, room)?,
        layout => scalar(bytes, layout),
    };
    let kind = Some(converted.unwrap_or_else(|| native(bytes, kind)));
    Ok(Value { kind })
}

fn native(bytes: &[u8], kind: &PgType) -> Kind {
    Kind::NativeValue(Native {
        type_id: kind.oid,
        data: bytes.to_vec(),
        is_null: false,
    })
}

fn scalar(bytes: &[u8], layout: &Layout) -> Option<Kind> {
    let text = |bytes| str::from_utf8(bytes).ok().map(str::to_owned);
    Some(match layout {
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
        Layout::Array(_) | Layout::Native => return None,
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
fn array(bytes: &[u8], element: &PgType, room: usize) -> Result<Option<Kind>, Fault> {
    let Ok(array) = types::array_from_sql(bytes) else {
        return Ok(None);
    };
    let lengths = array.dimensions().map(|dimension| {
        let fits = dimension.lower_bound == 1 && dimension.len > 0;
        Ok(fits.then_some(dimension.len))
    });
    let lengths: Vec<_> = lengths.collect().unwrap_or_else(|_| vec![None]);
    let lengths: Option<Vec<i32>> = lengths.into_iter().collect();
    match lengths {
        Some(lengths) if !matches!(element.layout, Layout::Array(_)) => {
            nest(&lengths, &mut array.values(), element, room)
        }
        _ => Ok(None),
    }
}

/// Takes the cells of one array of these dimensions. `None` if they are malformed.
fn nest(
    lengths: &[i32],
    cells: &mut ArrayValues<'_>,
    element: &PgType,
    room: usize,
) -> Result<Option<Kind>, Fault> {
    let mut array = Array::default();
    let (length, inner) = lengths.split_first().unwrap_or((&0, &[]));
    for _ in 0..*length {
        let left = room - array.size();
        let value = if inner.is_empty() {
            let Ok(Some(cell)) = cells.next() else {
                return Ok(None);
            };
            decode(cell, element, left)?
        } else {
            let kind @ Some(_) = nest(inner, cells, element, left)? else {
                return Ok(None);
            };
            Value { kind }
        };
        push_within(&mut array, &value, room)?;
    }
    Ok(Some(Kind::ArrayValue(array)))
}
