//! The harness of the end-to-end suites, which drive the real binary on real databases.
//!
//! Most tests import [`prelude`] and start an [`Env`]. The rest assemble its parts:
//!
//! - [`cluster`], [`database`]: a private PostgreSQL, and a direct connection to audit it.
//! - [`mariadb`]: the same for MariaDB and MySQL. [`store`]: either of the two.
//! - [`pgbouncer`]: a pooler to put in front of PostgreSQL.
//! - [`server`]: a `txcoord serve` process.
//! - [`client`], [`session`], [`call`], [`requests`], [`values`]: the gRPC API in few words.
//! - [`postgres`]: clients of the PostgreSQL port.
//! - [`proxy`], [`collector`]: what the server sends to its database and to its trace collector.
//! - [`certificates`]: throwaway ones, for TLS. [`spring`]: the conformance cases.
//! - [`wait`]: bounded waits on conditions.

mod base_backup;
pub mod call;
pub mod certificates;
pub mod client;
pub mod cluster;
pub mod collector;
pub mod database;
mod env;
pub mod mariadb;
pub mod pgbouncer;
pub mod postgres;
pub mod proxy;
pub mod requests;
pub mod server;
pub mod session;
pub mod spring;
pub mod store;
pub mod values;
pub mod wait;
mod watchdog;

pub use env::Env;

/// What nearly every test needs.
pub mod prelude {
    pub use std::time::Duration;

    pub use txcoord_proto::v1::{
        self as pb, Definition,
        Isolation::{self, ReadCommitted, ReadUncommitted, RepeatableRead, Serializable},
        KillMode,
        Outcome::{self, Committed, NoTransaction, Pending, RolledBack},
        Propagation::{
            self, Mandatory, Nested, Never, NotSupported, Required, RequiresNew, Supports,
        },
        ScopeKind, Statement, Value,
    };

    pub use crate::{
        Env,
        call::{CallError, Refused},
        client::{Client, Scope},
        database::{Database, WAIT_AT_GATE},
        requests::*,
        server::Server,
        session::Session,
        values::*,
        wait::eventually,
    };
}
