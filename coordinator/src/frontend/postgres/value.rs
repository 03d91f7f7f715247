//! The arguments of txcoord's functions, from any of the forms in which drivers send them.

use fallible_iterator::FallibleIterator;
use postgres_protocol::types;

use super::{message::TEXT_OID, options::boolean};

pub(super) const BOOL_OID: u32 = 16;
pub(super) const INT8_OID: u32 = 20;
pub(super) const TEXT_ARRAY_OID: u32 = 1009;
const INT2_OID: u32 = 21;
const INT4_OID: u32 = 23;
const VARCHAR_OID: u32 = 1043;
const VARCHAR_ARRAY_OID: u32 = 1015;
const UUID_OID: u32 = 2950;

/// `name` and `character`.
const OTHER_TEXT_OIDS: [u32; 2] = [19, 1042];

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Value {
    Null,
    Text(String),
    Array(Vec<Value>),
}

pub(super) fn type_named(name: &str, is_array: bool) -> Option<u32> {
    Some(match (name, is_array) {
        ("text", false) => TEXT_OID,
        ("text", true) => TEXT_ARRAY_OID,
        ("varchar", false) => VARCHAR_OID,
        ("varchar", true) => VARCHAR_ARRAY_OID,
        ("bool" | "boolean", false) => BOOL_OID,
        ("int2" | "smallint", false) => INT2_OID,
        ("int4" | "int" | "integer", false) => INT4_OID,
        ("int8" | "bigint", false) => INT8_OID,
        ("uuid", false) => UUID_OID,
        _ => return None,
    })
}

impl Value {
    pub fn decode(bytes: Option<&[u8]>, oid: u32, is_binary: bool) -> Result<Self, String> {
        let Some(bytes) = bytes else {
            return Ok(Self::Null);
        };
        let is_text =
            !is_binary || [TEXT_OID, VARCHAR_OID].contains(&oid) || OTHER_TEXT_OIDS.contains(&oid);
        let text = match oid {
            _ if is_text => types::text_from_sql(bytes).map(String::from),
            BOOL_OID => types::bool_from_sql(bytes).map(|value| value.to_string()),
            INT2_OID => types::int2_from_sql(bytes).map(|value| value.to_string()),
            INT4_OID => types::int4_from_sql(bytes).map(|value| value.to_string()),
            INT8_OID => types::int8_from_sql(bytes).map(|value| value.to_string()),
            UUID_OID => {
                types::uuid_from_sql(bytes).map(|id| uuid::Uuid::from_bytes(id).to_string())
            }
            TEXT_ARRAY_OID | VARCHAR_ARRAY_OID => {
                let elements = types::array_from_sql(bytes).and_then(|array| {
                    let element = |bytes| Ok(Self::decode(bytes, TEXT_OID, true)?);
                    // Not `collect`, which would make room for as many as the array claims to have.
                    array.values().map(element).iterator().collect()
                });
                return elements.map(Self::Array).map_err(|error| error.to_string());
            }
            _ => {
                Err(format!("a binary value of type {oid} cannot be read; cast it to text").into())
            }
        };
        text.map(Self::Text).map_err(|error| error.to_string())
    }

    /// NULL is the empty text.
    pub fn into_text(self) -> Result<String, &'static str> {
        match self {
            Self::Null => Ok(String::new()),
            Self::Text(text) => Ok(text),
            Self::Array(_) => Err("expected text, not an array"),
        }
    }

    pub fn into_number(self) -> Result<u32, &'static str> {
        match self.into_text()?.trim() {
            "" => Ok(0),
            text => text
                .parse()
                .map_err(|_| "expected a whole number from 0 to 4294967295"),
        }
    }

    pub fn into_bool(self) -> Result<bool, &'static str> {
        match self {
            Self::Null => Ok(false),
            other => boolean(&other.into_text()?).ok_or("expected true or false"),
        }
    }

    pub fn into_list(self) -> Result<Vec<String>, &'static str> {
        match self {
            Self::Null => Ok(Vec::new()),
            Self::Array(elements) => elements.into_iter().map(Self::into_text).collect(),
            Self::Text(text) => array_literal(&text).ok_or("expected an array of text, like {a,b}"),
        }
    }
}

/// Of one dimension.
fn array_literal(text: &str) -> Option<Vec<String>> {
    let mut rest = text.trim().strip_prefix('{')?.strip_suffix('}')?.trim();
    let mut elements = Vec::new();
    while !rest.is_empty() {
        let (is_quoted, mut element) = (rest.starts_with('"'), String::new());
        let mut chars = rest[usize::from(is_quoted)..].chars();
        loop {
            rest = chars.as_str();
            match chars.next() {
                Some('\\') => element.push(chars.next()?),
                Some('"') if is_quoted => break rest = chars.as_str(),
                None | Some(',') if !is_quoted => break element.truncate(element.trim_end().len()),
                Some('"' | '{' | '}') if !is_quoted => return None,
                other => element.push(other?),
            }
        }
        elements.push(element);
        rest = match rest.trim_start() {
            "" => "",
            more => Some(more.strip_prefix(',')?.trim_start()).filter(|next| !next.is_empty())?,
        };
    }
    Some(elements)
}
