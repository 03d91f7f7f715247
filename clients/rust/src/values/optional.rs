//! Conversions for other crates' types, each behind its feature.

#[cfg(feature = "chrono")]
mod with_chrono {
    use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, TimeZone, Utc};

    use crate::values::{Value, from_value};

    // chrono's Debug forms are ISO 8601, and its Display forms are not.

    impl From<NaiveDate> for Value {
        fn from(date: NaiveDate) -> Self {
            Self::Date(format!("{date:?}"))
        }
    }

    impl From<NaiveTime> for Value {
        fn from(time: NaiveTime) -> Self {
            Self::Time(format!("{time:?}"))
        }
    }

    impl From<NaiveDateTime> for Value {
        fn from(moment: NaiveDateTime) -> Self {
            Self::Timestamp(format!("{moment:?}"))
        }
    }

    impl<Zone: TimeZone> From<DateTime<Zone>> for Value {
        fn from(moment: DateTime<Zone>) -> Self {
            Self::Timestamptz(format!("{:?}Z", moment.naive_utc()))
        }
    }

    from_value!(NaiveDate { Value::Date(text) => text.parse().ok() });
    from_value!(NaiveTime { Value::Time(text) => text.parse().ok() });
    from_value!(NaiveDateTime { Value::Timestamp(text) => text.parse().ok() });
    from_value!(DateTime<Utc> { Value::Timestamptz(text) => text.parse().ok() });
}

#[cfg(feature = "rust_decimal")]
mod with_rust_decimal {
    use rust_decimal::Decimal;

    use crate::values::{Value, from_value};

    impl From<Decimal> for Value {
        fn from(number: Decimal) -> Self {
            Self::Decimal(number.to_string())
        }
    }

    from_value!(Decimal {
        Value::Decimal(text) => Self::from_str_exact(text).ok(),
        Value::Int(number) => Some((*number).into()),
    });
}

#[cfg(feature = "serde_json")]
mod with_serde_json {
    use crate::values::{Value, from_value};

    impl From<serde_json::Value> for Value {
        fn from(document: serde_json::Value) -> Self {
            Self::Json(document.to_string())
        }
    }

    from_value!(serde_json::Value { Value::Json(text) => text.parse().ok() });
}

#[cfg(feature = "uuid")]
mod with_uuid {
    use uuid::Uuid;

    use crate::values::{Value, from_value};

    impl From<Uuid> for Value {
        fn from(id: Uuid) -> Self {
            Self::Uuid(id.to_string())
        }
    }

    from_value!(Uuid { Value::Uuid(text) | Value::Text(text) => text.parse().ok() });
}
