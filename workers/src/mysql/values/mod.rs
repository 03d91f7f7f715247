//! Conversions between `Value`s and what MySQL's protocol carries.

mod decode;
mod encode;
mod temporal;

pub(super) use decode::{decode_row, describe};
pub(super) use encode::{Bound, bind};
