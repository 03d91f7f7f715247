//! The messages that hold a [`List`]. prost's derive takes only a `Vec` for a repeated field.

use prost::{
    DecodeError, Message,
    bytes::{Buf, BufMut, Bytes},
    encoding::{self, DecodeContext, WireType},
};

use super::{Column, Item, List, Row, Value};

/// A whole message, not yet decoded. It cannot be a field of another.
#[derive(Clone, Debug, Default)]
pub struct Encoded(pub Bytes);

impl Encoded {
    pub fn of(message: &impl Message) -> Self {
        Self(message.encode_to_vec().into())
    }
}

impl Message for Encoded {
    fn encode_raw(&self, buf: &mut impl BufMut) {
        buf.put_slice(&self.0);
    }

    fn merge(&mut self, mut buf: impl Buf) -> Result<(), DecodeError> {
        self.0 = buf.copy_to_bytes(buf.remaining());
        Ok(())
    }

    fn merge_field(
        &mut self,
        number: u32,
        wire_type: WireType,
        buf: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError> {
        encoding::skip_field(wire_type, number, buf, context)
    }

    fn encoded_len(&self) -> usize {
        self.0.len()
    }

    fn clear(&mut self) {
        self.0.clear();
    }
}

trait Field {
    fn write(&self, number: u32, buf: &mut impl BufMut);
    fn length(&self, number: u32) -> usize;
    fn read(
        &mut self,
        wire_type: WireType,
        buf: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError>;
}

/// For each type: its encoding, the value to write if any, and the place to read into.
macro_rules! scalar_fields {
    ($($type:ty: $codec:ident, |$field:ident| $present:expr, $place:expr;)*) => {$(
        impl Field for $type {
            fn write(&self, number: u32, buf: &mut impl BufMut) {
                let $field = self;
                if let Some(value) = $present {
                    encoding::$codec::encode(number, value, buf);
                }
            }

            fn length(&self, number: u32) -> usize {
                let $field = self;
                $present.map_or(0, |value| encoding::$codec::encoded_len(number, value))
            }

            fn read(&mut self, wire_type: WireType, buf: &mut impl Buf, context: DecodeContext) -> Result<(), DecodeError> {
                let $field = self;
                encoding::$codec::merge(wire_type, $place, buf, context)
            }
        }
    )*};
}

scalar_fields! {
    String: string, |text| (!text.is_empty()).then_some(text), text;
    bool: bool, |switch| switch.then_some(switch), switch;
    u64: uint64, |count| (*count != 0).then_some(count), count;
    Option<u64>: uint64, |count| count.as_ref(), count.get_or_insert_default();
}

impl Field for Vec<String> {
    fn write(&self, number: u32, buf: &mut impl BufMut) {
        encoding::string::encode_repeated(number, self, buf);
    }

    fn length(&self, number: u32) -> usize {
        encoding::string::encoded_len_repeated(number, self)
    }

    fn read(
        &mut self,
        wire_type: WireType,
        buf: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError> {
        encoding::string::merge_repeated(wire_type, self, buf, context)
    }
}

impl<M: Item> Field for List<M> {
    fn write(&self, number: u32, buf: &mut impl BufMut) {
        self.encode_as(number, buf);
    }

    fn length(&self, _: u32) -> usize {
        self.size()
    }

    fn read(
        &mut self,
        wire_type: WireType,
        buf: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError> {
        self.merge_item(wire_type, buf, context)
    }
}

macro_rules! messages {
    ($($name:ident { $($field:ident: $type:ty = $number:literal,)* })*) => {$(
        #[derive(Clone, Debug, Default, PartialEq)]
        pub struct $name {
            $(pub $field: $type,)*
        }

        // Stops the build when the `.proto` file gains a field that is missing here.
        const _: fn(crate::v1::$name) = |crate::v1::$name { $($field: _,)* }| {};

        impl Message for $name {
            fn encode_raw(&self, buf: &mut impl BufMut) {
                $(self.$field.write($number, buf);)*
            }

            fn merge_field(&mut self, number: u32, wire_type: WireType, buf: &mut impl Buf, context: DecodeContext) -> Result<(), DecodeError> {
                match number {
                    $($number => Field::read(&mut self.$field, wire_type, buf, context).map_err(|mut error| {
                        error.push(stringify!($name), stringify!($field));
                        error
                    }),)*
                    _ => encoding::skip_field(wire_type, number, buf, context),
                }
            }

            fn encoded_len(&self) -> usize {
                [$(self.$field.length($number),)*].iter().sum()
            }

            fn clear(&mut self) {
                *self = Self::default();
            }
        }
    )*};
}

messages! {
    Statement {
        sql: String = 1,
        params: List<Value> = 2,
        expect_rows: Option<u64> = 3,
        name: String = 4,
        data_source: String = 5,
        native_results: bool = 6,
        text_results: bool = 7,
        split: bool = 8,
    }
    ExecuteBatchRequest {
        handle: String = 1,
        sql: String = 2,
        param_rows: List<Row> = 3,
        expect_rows: Option<u64> = 4,
        data_source: String = 5,
        sequence: u64 = 6,
        native_results: bool = 7,
        text_results: bool = 8,
    }
    ResultSet {
        columns: List<Column> = 1,
        rows: List<Row> = 2,
        rows_affected: u64 = 3,
        last_insert_id: Option<u64> = 4,
        warnings: Vec<String> = 5,
    }
    QueryResponse {
        columns: List<Column> = 1,
        rows: List<Row> = 2,
        rows_affected: Option<u64> = 3,
        warnings: Vec<String> = 4,
    }
}
