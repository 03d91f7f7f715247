//! Conversions between `Value` and PostgreSQL's encodings.
//!
//! Parameters go as text, so that the server's own parser checks every range. Results come in
//! binary, which no session setting can change.

mod decode;
mod encode;
mod numeric;
mod temporal;

pub(super) use self::{
    decode::{decode_column_again, decode_row},
    encode::{encode_bind, natural_type},
};
