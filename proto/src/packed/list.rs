//! A repeated message field that stays encoded.

use std::{iter, marker::PhantomData};

use prost::{
    DecodeError, Message,
    bytes::{Buf, BufMut},
    encoding::{self, DecodeContext, WireType, message},
};

use super::{Column, ResultRef, Value, value::Kind};

/// The field that holds the items of a `Row` or an `Array`.
const ITEMS: u32 = 1;

/// The first byte of a `Value` of each kind: its field's number, and wire type 2.
const ARRAY_VALUE: u8 = 13 << 3 | 2;
const RESULT_REF: u8 = 15 << 3 | 2;

/// Holds only what [`push`](Self::push) has encoded, so reading it cannot fail. As a message, it has
/// its items in field 1.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct List<M> {
    bytes: Vec<u8>,
    item: PhantomData<M>,
}

pub trait Item: Message + Default {
    /// Decodes an entry of a list.
    fn read(entry: &[u8]) -> Self {
        Self::decode(entry).expect("a list holds only what was encoded into it")
    }
}

impl Item for Column {}

impl Item for Value {
    fn read(entry: &[u8]) -> Self {
        match Element::read(entry) {
            Element::Scalar(kind) => Self { kind },
            Element::Array(Elements(bytes)) => Self {
                kind: Some(Kind::ArrayValue(List::read(bytes))),
            },
        }
    }
}

impl<M: Item> Item for List<M> {
    fn read(entry: &[u8]) -> Self {
        Self {
            bytes: entry.to_vec(),
            item: PhantomData,
        }
    }
}

impl<M: Item> List<M> {
    pub fn with_capacity(size: usize) -> Self {
        Self {
            bytes: Vec::with_capacity(size),
            item: PhantomData,
        }
    }

    pub fn push(&mut self, item: &M) {
        let length = item.encoded_len();
        self.bytes
            .reserve(1 + prost::length_delimiter_len(length) + length);
        encoding::encode_key(ITEMS, WireType::LengthDelimited, &mut self.bytes);
        encoding::encode_varint(length as u64, &mut self.bytes);
        item.encode_raw(&mut self.bytes);
    }

    pub fn iter(&self) -> impl Iterator<Item = M> {
        entries(&self.bytes).map(M::read)
    }

    /// Walks the list.
    pub fn count(&self) -> usize {
        entries(&self.bytes).count()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// The bytes that it takes in a message.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    /// Drops the items that were pushed since the list had this [`size`](Self::size).
    pub fn rewind(&mut self, size: usize) {
        self.bytes.truncate(size);
    }

    /// `number` must be below 16, or the key would be longer than the one that `size` counts.
    pub(super) fn encode_as(&self, number: u32, buf: &mut impl BufMut) {
        for entry in entries(&self.bytes) {
            encoding::encode_key(number, WireType::LengthDelimited, buf);
            encoding::encode_varint(entry.len() as u64, buf);
            buf.put_slice(entry);
        }
    }

    /// Decodes the item to check it, and so that the list holds it in its shortest form.
    pub(super) fn merge_item(
        &mut self,
        wire_type: WireType,
        buf: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError> {
        let mut item = M::default();
        message::merge(wire_type, &mut item, buf, context)?;
        self.push(&item);
        Ok(())
    }
}

impl List<Value> {
    pub fn elements(&self) -> Elements<'_> {
        Elements(&self.bytes)
    }

    /// Whether a `ResultRef` is in it, at any depth.
    pub fn has_references(&self) -> bool {
        fn search(bytes: &[u8]) -> bool {
            entries(bytes).any(|entry| match entry.first() {
                Some(&ARRAY_VALUE) => entries(entry).any(search),
                first => first == Some(&RESULT_REF),
            })
        }
        search(&self.bytes)
    }

    /// A copy with another value in place of each `ResultRef`.
    pub fn replace_references<E>(
        &self,
        replacement: &mut impl FnMut(ResultRef) -> Result<Value, E>,
    ) -> Result<Self, E> {
        self.elements().replace_references(replacement)
    }
}

impl Elements<'_> {
    fn replace_references<E>(
        self,
        replacement: &mut impl FnMut(ResultRef) -> Result<Value, E>,
    ) -> Result<List<Value>, E> {
        let replace = |element| match element {
            Element::Scalar(Some(Kind::ResultRef(reference))) => replacement(reference),
            Element::Scalar(kind) => Ok(Value { kind }),
            Element::Array(inner) => Ok(Value {
                kind: Some(Kind::ArrayValue(inner.replace_references(replacement)?)),
            }),
        };
        self.map(replace).collect()
    }
}

impl Value {
    /// In bytes, as it is held in a list.
    pub fn size(&self) -> usize {
        self.encoded_len()
    }
}

impl List<List<Value>> {
    /// Copies no other cell.
    pub fn cell_of_first_row(&self, column: usize) -> Option<Value> {
        let row = entries(&self.bytes).next()?;
        entries(row).nth(column).map(Value::read)
    }
}

impl<M: Item> From<&[M]> for List<M> {
    fn from(items: &[M]) -> Self {
        let mut list = Self::with_capacity(message::encoded_len_repeated(ITEMS, items));
        items.iter().for_each(|item| list.push(item));
        list
    }
}

impl<M: Item> FromIterator<M> for List<M> {
    fn from_iter<I: IntoIterator<Item = M>>(items: I) -> Self {
        let mut list = Self::default();
        items.into_iter().for_each(|item| list.push(&item));
        list
    }
}

impl<M: Item> Message for List<M> {
    fn encode_raw(&self, buf: &mut impl BufMut) {
        buf.put_slice(&self.bytes);
    }

    fn merge_field(
        &mut self,
        number: u32,
        wire_type: WireType,
        buf: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError> {
        match number {
            ITEMS => self.merge_item(wire_type, buf, context),
            _ => encoding::skip_field(wire_type, number, buf, context),
        }
    }

    fn encoded_len(&self) -> usize {
        self.size()
    }

    fn clear(&mut self) {
        self.bytes.clear();
    }
}

/// Walks a list of values without copying the arrays in it, which may nest deeply.
#[derive(Clone)]
pub struct Elements<'a>(&'a [u8]);

pub enum Element<'a> {
    Array(Elements<'a>),
    /// `None` is NULL.
    Scalar(Option<Kind>),
}

impl<'a> Element<'a> {
    fn read(mut entry: &'a [u8]) -> Self {
        if entry.first() == Some(&ARRAY_VALUE) {
            return Self::Array(Elements(take_entry(&mut entry).unwrap_or_default()));
        }
        let value = Value::decode(entry).expect("a list holds only what was encoded into it");
        Self::Scalar(value.kind)
    }
}

impl<'a> Iterator for Elements<'a> {
    type Item = Element<'a>;

    fn next(&mut self) -> Option<Element<'a>> {
        take_entry(&mut self.0).map(Element::read)
    }
}

fn entries(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    iter::from_fn(move || take_entry(&mut bytes))
}

/// Takes a one-byte key, a length, and that many bytes, which it returns.
fn take_entry<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    bytes.split_off_first()?;
    let length = encoding::decode_varint(bytes).ok()?;
    bytes.split_off(..length as usize)
}
