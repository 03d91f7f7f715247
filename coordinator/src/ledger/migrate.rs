//! Creates and upgrades the ledger's schema. A migration only ever adds, so that an older server
//! can run beside a newer one.

use std::time::Duration;

use diesel::{
    dsl::sql,
    migration::MigrationSource,
    pg::Pg,
    prelude::{Connection, QueryDsl},
    sql_types::Bool,
};
use diesel_async::{
    AsyncConnection, RunQueryDsl, SimpleAsyncConnection,
    async_connection_wrapper::AsyncConnectionWrapper,
};
use diesel_migrations::{EmbeddedMigrations, MigrationHarness, embed_migrations};
use tokio::time::timeout;

use super::{
    Ledger, LedgerError,
    link::{Link, SCHEMA, on_link},
    schema::applied_migrations,
};

const POSTGRES: EmbeddedMigrations = embed_migrations!("migrations/postgres");

/// Spells "txcoord", and keeps servers that start together from migrating together.
const MIGRATION_LOCK: i64 = 0x0074_7863_6f6f_7264;

const MIGRATION_TIMEOUT: Duration = Duration::from_secs(30);

impl Ledger {
    /// Whether this user can see that every migration has been applied.
    pub(super) async fn is_current(&self) -> Result<bool, LedgerError> {
        let applied = on_link!(self.links, |connection| {
            // Any failure here is the table's, if the link still works after it.
            match applied_migrations::table
                .select(applied_migrations::version)
                .load::<String>(connection)
                .await
            {
                Ok(versions) => Ok(versions),
                Err(_) => connection
                    .batch_execute("SELECT 1")
                    .await
                    .map(|()| Vec::new()),
            }
        })
        .await?;
        let known = MigrationSource::<Pg>::migrations(&POSTGRES).map_err(LedgerError::refused)?;
        Ok(known
            .iter()
            .all(|migration| applied.contains(&migration.name().version().to_string())))
    }

    /// Returns how many migrations it applied.
    pub async fn migrate(&self) -> Result<usize, LedgerError> {
        let migrating = async {
            match self.links.connect().await? {
                Link::Postgres(mut connection) => {
                    let lock = format!(
                        "SET lock_timeout = '20s'; SELECT pg_advisory_lock({MIGRATION_LOCK})"
                    );
                    connection
                        .batch_execute(&lock)
                        .await
                        .map_err(LedgerError::unreachable)?;
                    // IF NOT EXISTS would need the right to create schemas even where it exists.
                    let missing = diesel::select(sql::<Bool>(&format!(
                        "to_regnamespace('{SCHEMA}') IS NULL"
                    )));
                    if missing
                        .get_result(&mut connection)
                        .await
                        .map_err(LedgerError::refused)?
                    {
                        connection
                            .batch_execute(&format!("CREATE SCHEMA {SCHEMA}"))
                            .await
                            .map_err(LedgerError::refused)?;
                    }
                    apply(connection, POSTGRES).await
                }
            }
        };
        let result = timeout(MIGRATION_TIMEOUT, migrating).await;
        result.unwrap_or_else(|_| {
            Err(LedgerError::unreachable(
                "the migration did not finish in time",
            ))
        })
    }

    /// Lets another database user use the ledger.
    pub async fn grant_to(&self, role: &str) -> Result<(), LedgerError> {
        let role = format!("\"{}\"", role.replace('"', "\"\""));
        let grant = &format!(
            "GRANT USAGE ON SCHEMA {SCHEMA} TO {role}; \
             GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA {SCHEMA} TO {role}; \
             ALTER DEFAULT PRIVILEGES IN SCHEMA {SCHEMA} GRANT SELECT, INSERT, UPDATE, DELETE ON TABLES TO {role}"
        );
        on_link!(self.links, |connection| connection
            .batch_execute(grant)
            .await)
        .await
    }
}

/// Diesel's migration harness blocks, so it gets a thread.
async fn apply<C>(connection: C, migrations: EmbeddedMigrations) -> Result<usize, LedgerError>
where
    C: AsyncConnection + 'static,
    AsyncConnectionWrapper<C>: Connection<Backend = C::Backend> + MigrationHarness<C::Backend>,
{
    let applying = tokio::task::spawn_blocking(move || {
        let mut connection = AsyncConnectionWrapper::<C>::from(connection);
        connection
            .run_pending_migrations(migrations)
            .map(|applied| applied.len())
            .map_err(LedgerError::refused)
    });
    applying.await.map_err(LedgerError::refused)?
}
