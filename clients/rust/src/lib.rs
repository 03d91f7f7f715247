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

mod ambient;
mod backoff;
mod builder;
mod client;
mod current;
mod definition;
#[cfg(feature = "diesel")]
pub mod diesel;
mod error;
pub mod middleware;
mod program;
mod retry;
mod rows;
mod scope;
mod statement;
mod trace;
mod transaction;
mod transport;
mod values;

use std::sync::{Mutex, MutexGuard, PoisonError};

#[cfg(feature = "macros")]
pub use txcoord_macros::transactional;

pub use crate::{
    ambient::carry,
    builder::ClientBuilder,
    client::{Client, Outcome},
    current::{
        ScopeInfo, ScopeKind, after_commit, after_rollback, before_commit, create_savepoint,
        current_scope, release_savepoint, rollback_to_savepoint, set_rollback_only,
    },
    definition::{Definition, Isolation, Propagation},
    error::{BoxError, Error, Reason, Result},
    program::{Program, Report, program},
    retry::Retry,
    rows::{BatchResult, Column, ColumnIndex, ResultSet, Row, RowStream},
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

/// No critical section in this crate can be left half done by a panic.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
