//! Conversions between `Value`s and what MySQL's protocol carries.

mod decode;
mod encode;
mod temporal;

pub(super) use decode::{decode_row, describe};
pub(super) use encode::{Bound, bind};

use super::time_zone::Zone;

/// What the form of a value depends on, in one session.
pub(super) struct Conventions {
    pub is_mariadb: bool,
    /// The server is known to set `BINARY_FLAG` on any `BIT` result that may come as digits.
    pub flags_bit_expressions: bool,
    pub zone: Zone,
}
