//! The MySQL backend, on a real MariaDB.

mod cancellation;
mod connecting;
mod doubt;
mod forbidden;
mod hygiene;
mod locks;
mod statements;
mod transactions;
mod values;

mod prelude {
    pub use txcoord_tests::{
        mariadb::{INSERT, MariaDatabase, MariaDb, MariaEnv, insert},
        prelude::*,
    };
}
