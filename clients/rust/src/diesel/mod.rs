//! A diesel-async connection for PostgreSQL whose queries run in the current scope.

mod binds;
mod connection;
mod error;
mod row;
mod script;
mod transactions;

pub use self::{connection::Connection, error::cause};
