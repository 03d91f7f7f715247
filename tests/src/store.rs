//! A test's database of either family, for tests that hold on both.

use std::net::SocketAddr;

use crate::{
    cluster::Cluster,
    database::{Database, Direct},
    mariadb::{MariaDatabase, MariaDb, MariaDirect},
    wait::eventually,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Postgres,
    Maria,
}

/// Starts with one empty table, `item (k int primary key)`.
pub enum Store {
    Postgres(Database),
    Maria(MariaDatabase),
}

/// A direct connection of either family.
pub enum Line {
    Postgres(Direct),
    Maria(MariaDirect),
}

macro_rules! either {
    ($value:expr, $inner:ident => $body:expr) => {
        match $value {
            Self::Postgres($inner) => $body,
            Self::Maria($inner) => $body,
        }
    };
}

impl Store {
    /// In the server that the binary's tests share.
    pub async fn shared(family: Family) -> Self {
        match family {
            Family::Postgres => Self::Postgres(Database::fresh().await),
            Family::Maria => Self::Maria(MariaDatabase::fresh().await),
        }
    }

    /// In a server of its own, which may be crashed.
    pub async fn dedicated(family: Family, settings: &[&str]) -> Self {
        match family {
            Family::Postgres => {
                Self::Postgres(Database::fresh_in(Cluster::dedicated(settings)).await)
            }
            Family::Maria => {
                Self::Maria(MariaDatabase::fresh_in(MariaDb::dedicated(settings)).await)
            }
        }
    }

    /// In a MySQL server of its own. Its family is `Maria`.
    pub async fn mysql(settings: &[&str]) -> Self {
        Self::Maria(MariaDatabase::fresh_in(MariaDb::mysql(settings)).await)
    }

    /// Like `mysql`, and always a version from before 8.0.30.
    pub async fn old_mysql(settings: &[&str]) -> Self {
        Self::Maria(MariaDatabase::fresh_in(MariaDb::old_mysql(settings)).await)
    }

    pub fn is_mysql(&self) -> bool {
        matches!(self, Self::Maria(db) if db.server().is_mysql())
    }

    pub fn family(&self) -> Family {
        match self {
            Self::Postgres(_) => Family::Postgres,
            Self::Maria(_) => Family::Maria,
        }
    }

    pub fn addr(&self) -> SocketAddr {
        match self {
            Self::Postgres(db) => db.cluster().addr(),
            Self::Maria(db) => db.server().addr(),
        }
    }

    pub fn url(&self) -> String {
        self.url_through(self.addr())
    }

    pub fn url_through(&self, proxy: SocketAddr) -> String {
        either!(self, db => db.url_through(proxy))
    }

    pub fn crash(&self) {
        match self {
            Self::Postgres(db) => db.cluster().crash(),
            Self::Maria(db) => db.server().crash(),
        }
    }

    /// After this, only new connections work.
    pub fn start(&self) {
        match self {
            Self::Postgres(db) => db.cluster().start(),
            Self::Maria(db) => db.server().start(),
        }
    }

    pub async fn restart(&mut self) {
        self.start();
        either!(self, db => db.reconnect().await);
    }

    pub async fn connect(&self) -> Line {
        match self {
            Self::Postgres(db) => Line::Postgres(db.connect().await),
            Self::Maria(db) => Line::Maria(db.connect().await),
        }
    }

    /// Runs statements that must succeed. Returns the first cell of every row, as text.
    pub async fn run(&self, sql: &str) -> Vec<String> {
        either!(self, db => db.run(sql).await)
    }

    /// A table of the ledger, if this database holds it.
    pub fn ledger_table(&self, table: &str) -> String {
        match self {
            Self::Postgres(_) => format!("txcoord_ledger.{table}"),
            Self::Maria(db) => format!("{}_txcoord.{table}", db.name()),
        }
    }

    pub async fn ledger_id(&self) -> String {
        self.run(&format!(
            "select id from {}",
            self.ledger_table("ledger_identity")
        ))
        .await
        .remove(0)
    }

    /// The prepared transactions whose names hold `part`. MariaDB lists those of the whole server.
    pub async fn prepared(&self, part: &str) -> Vec<String> {
        let mut names = match self {
            Self::Postgres(db) => {
                db.run("select gid from pg_prepared_xacts where database = current_database()")
                    .await
            }
            Self::Maria(db) => db.prepared().await,
        };
        names.retain(|name| name.contains(part));
        names.sort();
        names
    }

    pub async fn until_none_prepared(&self, part: &str) {
        eventually("nothing is left prepared", async || {
            self.prepared(part).await.is_empty()
        })
        .await;
    }

    /// Prepares an insert of `key` by hand, on a session that lives as long as the result.
    pub async fn prepare_by_hand(&self, name: &str, key: i64) -> Line {
        let insert = format!("insert into item values ({key})");
        let line = self.connect().await;
        line.run(&match self {
            Self::Postgres(_) => format!("begin; {insert}; prepare transaction '{name}'"),
            Self::Maria(_) => format!(
                "set autocommit = 1 /*!80029 , xa_detach_on_prepare = OFF */;
                 xa start '{name}'; {insert}; xa end '{name}'; xa prepare '{name}'"
            ),
        })
        .await;
        line
    }
}

/// Not a trait, which every caller would have to import.
macro_rules! readers {
    ($($database:ty),*) => {$(
        impl $database {
            /// The only cell of a query, as text.
            pub async fn text(&self, sql: &str) -> String {
                let mut cells = self.run(sql).await;
                assert_eq!(cells.len(), 1, "{sql} gave {cells:?}");
                cells.remove(0)
            }

            pub async fn number(&self, sql: &str) -> i64 {
                self.text(sql).await.parse().expect("an integer")
            }

            /// The committed keys of `item`, in order.
            pub async fn items(&self) -> Vec<i64> {
                let keys = self.run("select k from item order by k").await;
                keys.iter().map(|k| k.parse().expect("a key")).collect()
            }

            pub async fn assert_items(&self, expected: &[i64]) {
                assert_eq!(self.items().await, expected, "the committed rows of item");
            }
        }
    )*};
}

readers!(Database, MariaDatabase, Store);

impl Line {
    /// False if there was no such session.
    pub async fn terminate(&self, session: u64) -> bool {
        match self {
            Self::Postgres(direct) => {
                direct
                    .run(&format!("select pg_terminate_backend({session})"))
                    .await
                    == ["t"]
            }
            Self::Maria(direct) => direct
                .try_run(&format!("kill connection {session}"))
                .await
                .is_ok(),
        }
    }

    pub async fn run(&self, sql: &str) -> Vec<String> {
        either!(self, direct => direct.run(sql).await)
    }
}
