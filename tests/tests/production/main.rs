//! Databases as they are run in production: with a binary log, a standby, limits and roles.

mod binlog;
mod check;
mod connections;
mod demo;
mod outcomes;
mod passwords;
mod procedures;
mod settings;
mod standby;
mod switchover;

mod prelude {
    pub use txcoord_tests::{
        cluster::Cluster,
        mariadb::{MariaDatabase, MariaEnv, WITH_BINLOG},
        prelude::*,
        proxy::{Moment, PG_COMMIT, Proxy},
        store::{Family, Store},
    };

    /// An insert that suits either family, on the scope's own data source.
    pub fn add(key: i64) -> Statement {
        put("", key)
    }

    pub async fn mariadb_with_binlog() -> Store {
        Store::dedicated(Family::Maria, WITH_BINLOG).await
    }

    pub async fn mysql_with_binlog() -> Store {
        Store::mysql(WITH_BINLOG).await
    }

    pub async fn serve(url: &str, flags: &[&str]) -> (Server, Client) {
        let server = Server::start(url, flags, &[]).await;
        let client = server.client().await;
        (server, client)
    }

    /// A login of this database's own name, which owns nothing. Gives its URL.
    pub async fn modest_role(db: &Database, options: &str) -> String {
        let name = db.name();
        db.run(&format!(
            "create role {name} login password 'p' {options};
             grant all on item to {name}; grant create on database {name} to {name}"
        ))
        .await;
        format!("postgres://{name}:p@{}/{name}", db.cluster().addr())
    }
}
