//! Constructors and readers for SQL values.

use txcoord_proto::v1::{Array, Native, ResultRef, ResultSet, Value, value::Kind};

macro_rules! textual {
    ($($name:ident => $kind:ident),*) => {$(
        pub fn $name(text: &str) -> Value {
            of(Kind::$kind(text.to_owned()))
        }
    )*};
}

textual!(
    text => TextValue,
    decimal => DecimalValue,
    uuid => UuidValue,
    json => JsonValue,
    date => DateValue,
    time => TimeValue,
    timestamp => TimestampValue,
    timestamptz => TimestamptzValue
);

pub fn null() -> Value {
    Value { kind: None }
}

pub fn boolean(value: bool) -> Value {
    of(Kind::BoolValue(value))
}

pub fn int(value: i64) -> Value {
    of(Kind::IntValue(value))
}

pub fn double(value: f64) -> Value {
    of(Kind::DoubleValue(value))
}

pub fn bytes(value: &[u8]) -> Value {
    of(Kind::BytesValue(value.to_vec()))
}

pub fn array(values: impl IntoIterator<Item = Value>) -> Value {
    let values = values.into_iter().collect();
    of(Kind::ArrayValue(Array { values }))
}

pub fn native(type_id: u32, data: &[u8]) -> Value {
    let data = data.to_vec();
    of(Kind::NativeValue(Native {
        type_id,
        data,
        is_null: false,
    }))
}

pub fn result_ref(statement: &str, column: &str) -> Value {
    let (statement, column) = (statement.to_owned(), column.to_owned());
    of(Kind::ResultRef(ResultRef { statement, column }))
}

#[track_caller]
pub fn int_of(value: &Value) -> i64 {
    match value.kind {
        Some(Kind::IntValue(number)) => number,
        _ => panic!("not an integer: {value:?}"),
    }
}

#[track_caller]
pub fn text_of(value: &Value) -> &str {
    match &value.kind {
        Some(Kind::TextValue(text)) => text,
        _ => panic!("not text: {value:?}"),
    }
}

fn of(kind: Kind) -> Value {
    Value { kind: Some(kind) }
}

/// Readers for a result.
pub trait Cells {
    /// The only cell of the only row.
    #[track_caller]
    fn cell(&self) -> Value;
    fn first_column(&self) -> Vec<Value>;
    /// Each column's name and type name.
    fn heading(&self) -> Vec<(&str, &str)>;
}

impl Cells for ResultSet {
    fn cell(&self) -> Value {
        match self.rows.as_slice() {
            [row] if row.values.len() == 1 => row.values[0].clone(),
            _ => panic!("not one cell: {self:?}"),
        }
    }

    fn first_column(&self) -> Vec<Value> {
        self.rows.iter().map(|row| row.values[0].clone()).collect()
    }

    fn heading(&self) -> Vec<(&str, &str)> {
        let columns = self.columns.iter();
        columns.map(|c| (&*c.name, &*c.type_name)).collect()
    }
}
