// The manual's examples use every feature.
#![cfg_attr(
    all(
        feature = "diesel",
        feature = "macros",
        feature = "tonic"
    ),
    doc = include_str!("../README.md")
)]
//!
//! Start at [`Client`], [`transaction()`] and [`sql`].
#![warn(missing_docs)]

mod backoff;
mod builder;
mod client;
mod current;
mod definition;
#[cfg(feature = "diesel")]
pub mod diesel;
mod error;
mod lock;
pub mod middleware;
mod program;
mod retry;
mod rows;
mod scope;
mod settings;
mod statement;
mod trace;
mod transaction;
mod transport;
mod values;

#[cfg(feature = "macros")]
pub use txcoord_macros::transactional;

pub use crate::{
    builder::ClientBuilder,
    client::{Client, Outcome},
    current::{
        ScopeInfo, after_commit, after_rollback, before_commit, begin_now, create_savepoint,
        current_scope, release_savepoint, rollback_to_savepoint, set_rollback_only,
    },
    definition::{Definition, Isolation, Propagation},
    error::{BoxError, Error, Reason, Result},
    program::{Program, Report, program},
    retry::Retry,
    rows::{BatchResult, Column, ColumnIndex, ResultSet, Row, RowStream},
    scope::{ScopeKind, carry},
    statement::{Statement, sql},
    transaction::{Transaction, transaction},
    values::{FromValue, Value},
};

/// What `#[transactional]` expands to. It may change in any release.
#[doc(hidden)]
pub mod __private {
    pub use crate::transaction::{
        Attempts, Fallible, function_path, none_of, transaction_returning,
    };
}
