//! Decodes a request, after counting the elements that take far more memory than their encoding.
//!
//! Values and rows need no count, since they stay encoded: see [`txcoord_proto::packed`].

use std::sync::LazyLock;

use prost::{
    DecodeError, Message,
    encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field},
};
use prost_reflect::{DescriptorPool, Kind, MessageDescriptor};
use txcoord_proto::packed::Encoded;

use crate::{
    model::Error,
    service::limits::{self, Limit},
};

/// An element takes two bytes or more, so a smaller request cannot have too many steps.
const UNCOUNTED_BYTES: usize = 200_000;

/// prost refuses a message that nests deeper.
const MAX_DEPTH: usize = 100;

/// `name` is the message's, in the package `txcoord.v1`.
pub(super) fn decode<M: Message + Default>(name: &str, request: &Encoded) -> Result<M, Error> {
    count_elements(name, request)?;
    parse(request)
}

pub(super) fn parse<M: Message + Default>(request: &Encoded) -> Result<M, Error> {
    M::decode(&*request.0).map_err(|error| malformed(&error.to_string()))
}

/// Leaves a malformed request for [`parse`] to describe, which stops at the same place or sooner.
pub(super) fn count_elements(name: &str, request: &Encoded) -> Result<(), Error> {
    static MESSAGES: LazyLock<DescriptorPool> = LazyLock::new(|| {
        DescriptorPool::decode(txcoord_proto::FILE_DESCRIPTOR_SET).expect("the build made them")
    });
    if request.0.len() <= UNCOUNTED_BYTES {
        return Ok(());
    }
    let message = MESSAGES.get_message_by_name(&format!("txcoord.v1.{name}"));
    let message = message.expect("each request is a message of the package");
    match Counts::default().add(&message, &request.0, 0) {
        Ok(()) | Err(Stop::Malformed) => Ok(()),
        Err(Stop::Over(limit)) => Err(limit.exceeded()),
    }
}

/// `why` is prost's error.
pub(super) fn malformed(why: &str) -> Error {
    if why.contains("recursion limit") {
        limits::too_deep()
    } else {
        Error::invalid("request", why)
    }
}

#[derive(Default)]
struct Counts {
    steps: usize,
    list_entries: usize,
}

enum Stop {
    Over(&'static Limit),
    Malformed,
}

impl From<DecodeError> for Stop {
    fn from(_: DecodeError) -> Self {
        Self::Malformed
    }
}

impl Counts {
    fn add(
        &mut self,
        message: &MessageDescriptor,
        mut bytes: &[u8],
        depth: usize,
    ) -> Result<(), Stop> {
        if depth > MAX_DEPTH {
            return Err(Stop::Malformed);
        }
        let mut own_entries = 0;
        while !bytes.is_empty() {
            let (number, wire_type) = decode_key(&mut bytes)?;
            let (Some(field), WireType::LengthDelimited) = (message.get_field(number), wire_type)
            else {
                skip_field(wire_type, number, &mut bytes, DecodeContext::default())?;
                continue;
            };
            let length = decode_varint(&mut bytes)? as usize;
            let content = bytes.split_off(..length).ok_or(Stop::Malformed)?;
            match field.kind() {
                Kind::Message(inner) if inner.name() == "Row" => {}
                Kind::Message(inner) => {
                    count(&mut self.steps, field.is_list().into(), &limits::STEPS)?;
                    if inner.name() != "Statement" {
                        self.add(&inner, content, depth + 1)?;
                    }
                }
                Kind::String if field.is_list() => {
                    let (weight, limit) = match message.name() {
                        "Failure" => (1, &limits::FAILURE_TYPES),
                        _ => (limits::MIN_ENTRY_BYTES, &limits::DEFINITION_SIZE),
                    };
                    count(&mut own_entries, weight, limit)?;
                    count(&mut self.list_entries, 1, &limits::LIST_ENTRIES)?;
                }
                _ => {}
            }
        }
        Ok(())
    }
}

fn count(total: &mut usize, more: usize, limit: &'static Limit) -> Result<(), Stop> {
    *total += more;
    limit.check(*total).map_err(|_| Stop::Over(limit))
}
