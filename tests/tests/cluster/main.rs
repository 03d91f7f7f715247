//! Several nodes on one ledger.

mod deadlock;
mod death;
mod drain;
mod forwarding;
mod identity;
mod nodes;
mod outage;
mod outcome;
mod pause;
mod sessions;
mod start_up;
mod stored_ledgers;

/// Makes a test of `async fn(Family)` for each family of database.
macro_rules! on_each_family {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use txcoord_tests::store::Family::{Maria, Postgres};

            #[tokio::test]
            async fn on_postgres() {
                super::$test(Postgres).await;
            }

            #[tokio::test]
            async fn on_mariadb() {
                super::$test(Maria).await;
            }
        }
    )*};
}

pub(crate) use on_each_family;
