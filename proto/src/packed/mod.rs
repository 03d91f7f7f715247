//! `TransactionService` as the server holds it in memory. Internal: nothing here is a stable API.
//!
//! On the wire these messages equal those of [`v1`](crate::v1). But a decoded NULL takes 24 times
//! its encoded size, so lists of values, rows and columns stay encoded here, and a request arrives
//! as [`Encoded`], so that its steps can be counted first.
//!
//! - `list`: such a list. `messages`: the messages that hold one.

mod list;
mod messages;

pub use self::{
    list::{Element, Elements, Item, List},
    messages::{Encoded, ExecuteBatchRequest, QueryResponse, ResultSet, Statement},
};
pub use crate::v1::*;

pub type Array = List<Value>;
pub type Row = List<Value>;

include!(concat!(env!("OUT_DIR"), "/packed/txcoord.v1.rs"));
