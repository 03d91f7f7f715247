//! The MySQL backend, on a real MariaDB and a real MySQL.

mod cancellation;
mod connecting;
mod doubt;
mod forbidden;
mod hygiene;
mod locks;
mod mysql;
mod statement_log;
mod statements;
mod time_zones;
mod transactions;
mod values;

mod prelude {
    pub use txcoord_tests::{
        mariadb::{INSERT, MariaDatabase, MariaDb, MariaEnv, insert},
        prelude::*,
    };

    /// Starts a server with these `my.cnf` lines.
    pub type Launch = fn(&[&str]) -> std::sync::Arc<MariaDb>;

    /// Makes a test of `async fn(Launch)` for each server.
    macro_rules! on_both_servers {
        ($test:ident) => {
            mod $test {
                use txcoord_tests::mariadb::MariaDb;

                #[tokio::test]
                async fn mariadb() {
                    super::$test(MariaDb::mariadb).await;
                }

                #[tokio::test]
                async fn mysql() {
                    super::$test(MariaDb::mysql).await;
                }
            }
        };
    }

    pub(crate) use on_both_servers;

    /// What follows FROM, to get the column `seq` from 1 to `count`, which is a million at most.
    pub fn numbers(count: u32) -> String {
        let thousand = vec!["0"; 1000].join(",");
        let table = format!("json_table('[{thousand}]', '$[*]' columns (n for ordinality))");
        format!(
            "(select a.n * 1000 + b.n - 1000 as seq from {table} a, {table} b) numbers \
             where seq <= {count}"
        )
    }
}
