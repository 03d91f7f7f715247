//! Reads a client's messages, and writes those that txcoord answers with.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use txcoord_workers::relay::put_message;

use super::problem::{Halt, refusal};

pub(super) const PARSE_COMPLETE: Bytes = Bytes::from_static(b"1\0\0\0\x04");
pub(super) const BIND_COMPLETE: Bytes = Bytes::from_static(b"2\0\0\0\x04");
pub(super) const CLOSE_COMPLETE: Bytes = Bytes::from_static(b"3\0\0\0\x04");
pub(super) const NO_DATA: Bytes = Bytes::from_static(b"n\0\0\0\x04");
pub(super) const EMPTY_QUERY: &[u8] = b"I\0\0\0\x04";
pub(super) const PORTAL_SUSPENDED: &[u8] = b"s\0\0\0\x04";

pub(super) const TEXT_OID: u32 = 25;

/// A message's body, read from its start. No read goes past its end.
pub(super) struct Body(pub Bytes);

impl Body {
    pub fn string(&mut self) -> Result<Bytes, Halt> {
        let end = self.0.iter().position(|byte| *byte == 0);
        let end = end.ok_or_else(|| refusal("08P01", "invalid string in message"))?;
        let string = self.0.split_to(end);
        self.0.advance(1);
        Ok(string)
    }

    /// A copy, so that keeping it does not keep the buffer that it came in.
    pub fn name(&mut self) -> Result<Bytes, Halt> {
        if self.0.first() == Some(&0) {
            self.0.advance(1);
            return Ok(Bytes::new());
        }
        let name = self.string()?;
        Ok(Bytes::copy_from_slice(
            &name[..name.len().min(MAX_NAME_BYTES)],
        ))
    }

    pub fn byte(&mut self) -> Result<u8, Halt> {
        self.0.try_get_u8().map_err(|_| too_short())
    }

    pub fn count(&mut self) -> Result<u16, Halt> {
        self.0.try_get_u16().map_err(|_| too_short())
    }

    pub fn number(&mut self) -> Result<u32, Halt> {
        self.0.try_get_u32().map_err(|_| too_short())
    }

    pub fn end(&self) -> Result<(), Halt> {
        match self.0.is_empty() {
            true => Ok(()),
            false => Err(malformed()),
        }
    }
}

/// PostgreSQL tells names apart by this much.
const MAX_NAME_BYTES: usize = 63;

fn too_short() -> Halt {
    refusal("08P01", "insufficient data left in message")
}

pub(super) fn malformed() -> Halt {
    refusal("08P01", "invalid message format")
}

pub(super) fn message(tag: u8, body: &[u8]) -> Bytes {
    let mut message = BytesMut::new();
    put_message(&mut message, tag, body);
    message.freeze()
}

pub(super) fn put_strings(buffer: &mut BytesMut, tag: u8, strings: &[&str]) {
    let length: usize = strings.iter().map(|string| string.len() + 1).sum();
    buffer.put_u8(tag);
    buffer.put_u32(length as u32 + 4);
    for string in strings {
        buffer.put_slice(string.as_bytes());
        buffer.put_u8(0);
    }
}

pub(super) fn parameter_description(types: &[u32]) -> Bytes {
    let mut body = (types.len() as u16).to_be_bytes().to_vec();
    types.iter().for_each(|oid| body.put_u32(*oid));
    message(b't', &body)
}

/// Of one text column.
pub(super) fn row_description(column: &str, format: i16) -> Bytes {
    let mut body = vec![0, 1];
    body.put_slice(column.as_bytes());
    // The name's end, then no table and no column number.
    body.put_bytes(0, 7);
    body.put_u32(TEXT_OID);
    body.put_i16(-1);
    body.put_i32(-1);
    body.put_i16(format);
    message(b'T', &body)
}

pub(super) fn data_row(value: Option<&str>) -> Bytes {
    let mut body = vec![0, 1];
    body.put_i32(value.map_or(-1, |value| value.len() as i32));
    body.put_slice(value.unwrap_or_default().as_bytes());
    message(b'D', &body)
}
