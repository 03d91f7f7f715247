//! SQL values, and their conversions to and from Rust's types.

mod optional;

use txcoord_proto::v1::{self as pb, value::Kind};

/// A SQL value. As a parameter, it is read as whatever type the statement expects there.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// NULL.
    #[default]
    Null,
    /// A boolean.
    Bool(bool),
    /// An integer of any width.
    Int(i64),
    /// A floating-point number.
    Double(f64),
    /// Text, or an enum's label.
    Text(String),
    /// Binary data.
    Bytes(Vec<u8>),
    /// An exact number with its scale kept, such as `12.50`.
    Decimal(String),
    /// A UUID, with hyphens.
    Uuid(String),
    /// A JSON document.
    Json(String),
    /// ISO 8601, such as `2024-02-29`.
    Date(String),
    /// ISO 8601, such as `10:00:00.5`.
    Time(String),
    /// ISO 8601, such as `2024-02-29T10:00:00`.
    Timestamp(String),
    /// ISO 8601, such as `2024-02-29T10:00:00Z`.
    Timestamptz(String),
    /// An array, nested for several dimensions.
    Array(Vec<Value>),
    /// Any other type, in the database's own encoding.
    Native {
        /// On PostgreSQL, the type's OID.
        type_id: u32,
        /// The encoded value.
        data: Vec<u8>,
    },
    /// Made by [`Value::result_of`].
    #[non_exhaustive]
    ResultOf {
        /// The earlier statement's name.
        statement: String,
        /// The column's name.
        column: String,
    },
}

impl Value {
    /// As a parameter in a program: a cell of the first row of an earlier, named statement.
    pub fn result_of(statement: impl Into<String>, column: impl Into<String>) -> Self {
        Self::ResultOf {
            statement: statement.into(),
            column: column.into(),
        }
    }

    pub(crate) fn into_wire(self) -> pb::Value {
        let kind = match self {
            Self::Null => return pb::Value::default(),
            Self::Bool(value) => Kind::BoolValue(value),
            Self::Int(value) => Kind::IntValue(value),
            Self::Double(value) => Kind::DoubleValue(value),
            Self::Text(text) => Kind::TextValue(text),
            Self::Bytes(bytes) => Kind::BytesValue(bytes),
            Self::Decimal(text) => Kind::DecimalValue(text),
            Self::Uuid(text) => Kind::UuidValue(text),
            Self::Json(text) => Kind::JsonValue(text),
            Self::Date(text) => Kind::DateValue(text),
            Self::Time(text) => Kind::TimeValue(text),
            Self::Timestamp(text) => Kind::TimestampValue(text),
            Self::Timestamptz(text) => Kind::TimestamptzValue(text),
            Self::Array(values) => Kind::ArrayValue(pb::Array {
                values: values.into_iter().map(Self::into_wire).collect(),
            }),
            Self::Native { type_id, data } => Kind::NativeValue(pb::Native {
                type_id,
                data,
                is_null: false,
            }),
            Self::ResultOf { statement, column } => {
                Kind::ResultRef(pb::ResultRef { statement, column })
            }
        };
        pb::Value { kind: Some(kind) }
    }

    pub(crate) fn from_wire(wire: pb::Value) -> Self {
        let Some(kind) = wire.kind else {
            return Self::Null;
        };
        match kind {
            Kind::BoolValue(value) => Self::Bool(value),
            Kind::IntValue(value) => Self::Int(value),
            Kind::DoubleValue(value) => Self::Double(value),
            Kind::TextValue(text) => Self::Text(text),
            Kind::BytesValue(bytes) => Self::Bytes(bytes),
            Kind::DecimalValue(text) => Self::Decimal(text),
            Kind::UuidValue(text) => Self::Uuid(text),
            Kind::JsonValue(text) => Self::Json(text),
            Kind::DateValue(text) => Self::Date(text),
            Kind::TimeValue(text) => Self::Time(text),
            Kind::TimestampValue(text) => Self::Timestamp(text),
            Kind::TimestamptzValue(text) => Self::Timestamptz(text),
            Kind::ArrayValue(array) => {
                Self::Array(array.values.into_iter().map(Self::from_wire).collect())
            }
            Kind::NativeValue(native) => Self::Native {
                type_id: native.type_id,
                data: native.data,
            },
            Kind::ResultRef(cell) => Self::result_of(cell.statement, cell.column),
        }
    }
}

/// A type that a cell can be read as.
pub trait FromValue: Sized {
    /// `None` if the value has another type, or would not be kept exactly.
    fn from_value(value: &Value) -> Option<Self>;
}

macro_rules! into_value {
    ($($variant:ident: $($source:ty),*;)*) => {$($(
        impl From<$source> for Value {
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        }
    )*)*};
}

// Not u8, so that a Vec<u8> is bytes and not an array.
into_value! {
    Bool: bool;
    Int: i8, i16, i32, i64, u16, u32;
    Double: f32, f64;
    Text: String, &String, &str;
    Bytes: Vec<u8>, &[u8];
}

impl From<u64> for Value {
    fn from(value: u64) -> Self {
        value
            .try_into()
            .map_or_else(|_| Self::Decimal(value.to_string()), Self::Int)
    }
}

impl<T: Into<Self>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl<T: Into<Self>> From<Vec<T>> for Value {
    fn from(values: Vec<T>) -> Self {
        Self::Array(values.into_iter().map(Into::into).collect())
    }
}

impl<T: Into<Self> + Clone> From<&[T]> for Value {
    fn from(values: &[T]) -> Self {
        values.to_vec().into()
    }
}

/// Implements [`FromValue`] from the arms of a `match` on the value.
macro_rules! from_value {
    (@each [$($target:ty),+] $arms:tt) => { $(from_value!(@one $target $arms);)+ };
    (@one $target:ty { $($pattern:pat => $result:expr),* $(,)? }) => {
        impl $crate::values::FromValue for $target {
            fn from_value(value: &$crate::values::Value) -> Option<Self> {
                match value {
                    $($pattern => $result,)*
                    _ => None,
                }
            }
        }
    };
    ($($target:ty),+ { $($arms:tt)* }) => { from_value!(@each [$($target),+] { $($arms)* }); };
}
#[allow(unused_imports, reason = "only optional features use it elsewhere")]
use from_value;

from_value!(bool { Value::Bool(value) => Some(*value) });
from_value!(i8, i16, i32, i64, u16, u32, u64 {
    Value::Int(value) => Self::try_from(i128::from(*value)).ok(),
    // What `sum` makes of integers.
    Value::Decimal(text) => text.parse().ok(),
});
from_value!(f64 { Value::Double(value) => Some(*value) });
from_value!(f32 {
    Value::Double(wide) => Some(*wide as Self).filter(|narrow| f64::from(*narrow) == *wide || wide.is_nan()),
});
from_value!(Vec<u8> { Value::Bytes(bytes) => Some(bytes.clone()) });
from_value!(String {
    Value::Text(text) | Value::Decimal(text) | Value::Uuid(text) | Value::Json(text) => Some(text.clone()),
    Value::Date(text) | Value::Time(text) => Some(text.clone()),
    Value::Timestamp(text) | Value::Timestamptz(text) => Some(text.clone()),
});

impl FromValue for Value {
    fn from_value(value: &Value) -> Option<Self> {
        Some(value.clone())
    }
}

impl<T: FromValue> FromValue for Option<T> {
    fn from_value(value: &Value) -> Option<Self> {
        match value {
            Value::Null => Some(None),
            value => T::from_value(value).map(Some),
        }
    }
}

impl<T: FromValue> FromValue for Vec<T> {
    fn from_value(value: &Value) -> Option<Self> {
        match value {
            Value::Array(values) => values.iter().map(T::from_value).collect(),
            _ => None,
        }
    }
}
