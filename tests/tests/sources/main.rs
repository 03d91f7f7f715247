//! Transactions on several data sources, and on replicas.

mod atomicity;
mod deadlock;
mod kills;
mod ledger_on_mariadb;
mod pair;
mod recovery;
mod replicas;
mod start_up;
mod stored_ledgers;
mod tokens;

/// Makes a test of `async fn(Family, Family)` for each pairing. The first holds the ledger.
macro_rules! on_each_pairing {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use txcoord_tests::store::Family::{Maria, Postgres};

            #[tokio::test]
            async fn postgres_and_postgres() {
                super::$test(Postgres, Postgres).await;
            }

            #[tokio::test]
            async fn postgres_and_mariadb() {
                super::$test(Postgres, Maria).await;
            }

            #[tokio::test]
            async fn mariadb_and_postgres() {
                super::$test(Maria, Postgres).await;
            }
        }
    )*};
}

pub(crate) use on_each_pairing;
