//! The usual fixture.

use std::ops::Deref;

use crate::{
    client::Client,
    database::Database,
    postgres::{LISTEN, Pg},
    server::Server,
};

/// A server on a fresh database. Dereferences to its client.
pub struct Env {
    pub client: Client,
    pub server: Server,
    pub db: Database,
}

impl Env {
    pub async fn start() -> Self {
        Self::with(&[]).await
    }

    /// `flags` are added to `txcoord serve`.
    pub async fn with(flags: &[&str]) -> Self {
        Self::with_variables(flags, &[]).await
    }

    pub async fn with_variables(flags: &[&str], variables: &[(&str, &str)]) -> Self {
        let db = Database::fresh().await;
        let server = Server::start(&db.url(), flags, variables).await;
        Self::of(db, server).await
    }

    /// With the PostgreSQL port open.
    pub async fn with_port(flags: &[&str]) -> Self {
        Self::with(&[&LISTEN, flags].concat()).await
    }

    pub fn port_url(&self) -> String {
        self.server.postgres_url("primary")
    }

    /// A new client of the PostgreSQL port.
    pub async fn pg(&self) -> Pg {
        Pg::connect(&self.port_url()).await
    }

    pub async fn of(db: Database, server: Server) -> Self {
        let client = server.client().await;
        Self { client, server, db }
    }
}

impl Deref for Env {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}
