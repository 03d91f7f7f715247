//! Turns result rows into `Value`s. Whatever has no exact `Value` form stays Native.

use mysql_async::{
    Column, Value as Cell,
    consts::{ColumnFlags, ColumnType::*},
};
use txcoord_proto::packed::{self, Native, Row, Value, value::Kind};

use super::{Conventions, temporal};

const BINARY_CHARSET: u16 = 63;

pub(in crate::mysql) fn describe(column: &Column) -> packed::Column {
    let has = |flag| column.flags().contains(flag);
    let by_charset = |binary, text| match column.character_set() {
        BINARY_CHARSET => binary,
        _ => text,
    };
    let name = match column.column_type() {
        _ if has(ColumnFlags::ENUM_FLAG) => "enum",
        _ if has(ColumnFlags::SET_FLAG) => "set",
        MYSQL_TYPE_TINY => "tinyint",
        MYSQL_TYPE_SHORT => "smallint",
        MYSQL_TYPE_INT24 => "mediumint",
        MYSQL_TYPE_LONG => "int",
        MYSQL_TYPE_LONGLONG => "bigint",
        MYSQL_TYPE_FLOAT => "float",
        MYSQL_TYPE_DOUBLE => "double",
        MYSQL_TYPE_DECIMAL | MYSQL_TYPE_NEWDECIMAL => "decimal",
        MYSQL_TYPE_BIT => "bit",
        MYSQL_TYPE_YEAR => "year",
        MYSQL_TYPE_DATE | MYSQL_TYPE_NEWDATE => "date",
        MYSQL_TYPE_TIME => "time",
        MYSQL_TYPE_DATETIME => "datetime",
        MYSQL_TYPE_TIMESTAMP => "timestamp",
        MYSQL_TYPE_JSON => "json",
        MYSQL_TYPE_GEOMETRY => "geometry",
        MYSQL_TYPE_VECTOR => "vector",
        MYSQL_TYPE_NULL => "null",
        MYSQL_TYPE_STRING => by_charset("binary", "char"),
        MYSQL_TYPE_VARCHAR | MYSQL_TYPE_VAR_STRING => by_charset("varbinary", "varchar"),
        _ => by_charset("blob", "text"),
    };
    let is_unsigned = name.ends_with("int") && has(ColumnFlags::UNSIGNED_FLAG);
    packed::Column {
        name: column.name_str().into_owned(),
        type_name: [name, if is_unsigned { " unsigned" } else { "" }].concat(),
        type_id: column.column_type() as u32,
    }
}

pub(in crate::mysql) fn decode_row(
    row: mysql_async::Row,
    columns: &[Column],
    conventions: &Conventions,
) -> Row {
    let cells = row.unwrap().into_iter().zip(columns);
    let decode = |(cell, column)| Value {
        kind: decode(cell, column, conventions),
    };
    cells.map(decode).collect()
}

fn decode(cell: Cell, column: &Column, conventions: &Conventions) -> Option<Kind> {
    let instant = match column.column_type() {
        MYSQL_TYPE_TIMESTAMP => temporal::to_utc(&cell, &conventions.zone),
        _ => None,
    };
    let is_utc = instant.is_some();
    Some(match instant.unwrap_or(cell) {
        Cell::NULL => return None,
        Cell::Int(number) => Kind::IntValue(number),
        Cell::UInt(number) => unsigned(number),
        Cell::Float(number) => Kind::DoubleValue(number.into()),
        Cell::Double(number) => Kind::DoubleValue(number),
        Cell::Date(year, month, day, hour, minute, second, micros) => {
            let date = format!("{year:04}-{month:02}-{day:02}");
            let time = || temporal::clock(hour.into(), minute, second, micros);
            match column.column_type() {
                MYSQL_TYPE_DATE | MYSQL_TYPE_NEWDATE => Kind::DateValue(date),
                _ if is_utc => Kind::TimestamptzValue(format!("{date}T{}Z", time())),
                _ => Kind::TimestampValue(format!("{date}T{}", time())),
            }
        }
        Cell::Time(negative, days, hour, minute, second, micros) => {
            let hours = u64::from(days) * 24 + u64::from(hour);
            let time = temporal::clock(hours, minute, second, micros);
            Kind::TimeValue(if negative { format!("-{time}") } else { time })
        }
        Cell::Bytes(bytes) => match parse_text(&bytes, column) {
            Some(cell) => return decode(cell, column, conventions),
            None => decode_bytes(bytes, column, conventions),
        },
    })
}

/// A statement that was not prepared gives its numbers and times as text.
fn parse_text(bytes: &[u8], column: &Column) -> Option<Cell> {
    let text = || str::from_utf8(bytes).ok();
    match column.column_type() {
        MYSQL_TYPE_TINY | MYSQL_TYPE_SHORT | MYSQL_TYPE_INT24 | MYSQL_TYPE_LONG
        | MYSQL_TYPE_LONGLONG | MYSQL_TYPE_YEAR => {
            let signed = text()?.parse().map(Cell::Int);
            signed.ok().or(text()?.parse().map(Cell::UInt).ok())
        }
        MYSQL_TYPE_FLOAT => text()?.parse().map(Cell::Float).ok(),
        MYSQL_TYPE_DOUBLE => text()?.parse().map(Cell::Double).ok(),
        MYSQL_TYPE_DATE | MYSQL_TYPE_DATETIME | MYSQL_TYPE_TIMESTAMP => {
            temporal::timestamp(text()?)
        }
        MYSQL_TYPE_TIME => temporal::time(text()?),
        _ => None,
    }
}

fn decode_bytes(bytes: Vec<u8>, column: &Column, conventions: &Conventions) -> Kind {
    let native = |data| {
        Kind::NativeValue(Native {
            type_id: column.column_type() as u32,
            data,
            is_null: false,
        })
    };
    let textual: fn(String) -> Kind = match column.column_type() {
        MYSQL_TYPE_BIT => {
            return bits(&bytes, column, conventions).map_or_else(|| native(bytes), unsigned);
        }
        MYSQL_TYPE_GEOMETRY | MYSQL_TYPE_VECTOR => return native(bytes),
        MYSQL_TYPE_DECIMAL | MYSQL_TYPE_NEWDECIMAL => Kind::DecimalValue,
        MYSQL_TYPE_JSON => Kind::JsonValue,
        _ if column.character_set() == BINARY_CHARSET => return Kind::BytesValue(bytes),
        _ => Kind::TextValue,
    };
    String::from_utf8(bytes).map_or_else(|error| Kind::BytesValue(error.into_bytes()), textual)
}

/// A column's bits come as they are. MariaDB sends those of an expression as decimal digits. MySQL
/// sends them either way and does not say which, so bytes that could be both give `None`.
fn bits(bytes: &[u8], column: &Column, conventions: &Conventions) -> Option<u64> {
    let push = |number: u64, byte: &u8| Some(number.checked_mul(256)? + u64::from(*byte));
    let raw = bytes.iter().try_fold(0, push);
    if !column.flags().contains(ColumnFlags::BINARY_FLAG)
        && (conventions.flags_bit_expressions || is_stored(column))
    {
        return raw;
    }
    let text = str::from_utf8(bytes).ok();
    let digits = text.and_then(|text| text.parse().ok());
    if conventions.is_mariadb {
        return digits;
    }
    let fits = |number: &u64| u64::BITS - number.leading_zeros() <= column.column_length();
    raw.filter(fits).xor(digits.filter(fits))
}

/// Whether it is a column of a table, or of the nameless table that holds a `UNION`. An expression
/// has no schema, even in a view.
fn is_stored(column: &Column) -> bool {
    !column.schema_ref().is_empty()
        || (column.table_ref().is_empty() && !column.org_name_ref().is_empty())
}

fn unsigned(number: u64) -> Kind {
    i64::try_from(number).map_or_else(|_| Kind::DecimalValue(number.to_string()), Kind::IntValue)
}
