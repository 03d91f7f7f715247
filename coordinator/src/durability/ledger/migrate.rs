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
    AsyncConnection, AsyncMysqlConnection, AsyncPgConnection, RunQueryDsl, SimpleAsyncConnection,
    async_connection_wrapper::AsyncConnectionWrapper,
};
use diesel_migrations::{EmbeddedMigrations, MigrationHarness, embed_migrations};
use tokio::time::timeout;
use txcoord_workers::Family;

use super::{
    Ledger, LedgerError,
    link::{Link, on_link},
    schema::applied_migrations,
};

const POSTGRES: EmbeddedMigrations = embed_migrations!("migrations/postgres");
const MYSQL: EmbeddedMigrations = embed_migrations!("migrations/mysql");

/// Spells "txcoord", and keeps servers that start together from migrating together.
const MIGRATION_LOCK: i64 = 0x0074_7863_6f6f_7264;

/// With binlog_format = STATEMENT, a replica draws a random id of its own when it replays the
/// migration. The binary log does carry a variable's value.
const REPLICATE_ID: &str =
    "SELECT id INTO @id FROM ledger_identity; UPDATE ledger_identity SET id = @id";

const MIGRATION_TIMEOUT: Duration = Duration::from_secs(30);

impl Ledger {
    /// Whether this user can see that every migration has been applied.
    pub async fn is_current(&self) -> Result<bool, LedgerError> {
        let applied = on_link!(self.links, |connection| {
            // If the link still works after a failure, the table is missing or unreadable.
            let versions = applied_migrations::table.select(applied_migrations::version);
            if let Ok(versions) = versions.load::<String>(connection).await {
                return Ok(versions);
            }
            connection.batch_execute("SELECT 1").await?;
            Ok(Vec::new())
        });
        let applied = match applied.await {
            Err(error) if error.refused => return Ok(false),
            applied => applied?,
        };
        let embedded = match self.links.dialect().0 {
            Family::Postgres => POSTGRES,
            Family::Mysql => MYSQL,
        };
        // Only their names are read, so any backend will do.
        let known = MigrationSource::<Pg>::migrations(&embedded).map_err(LedgerError::refused)?;
        let mut versions = known.iter().map(|migration| migration.name().version());
        Ok(versions.all(|version| applied.contains(&version.to_string())))
    }

    /// Returns how many migrations it applied.
    pub async fn migrate(&self) -> Result<usize, LedgerError> {
        let migrating = async {
            let schema = self.links.schema();
            match self.links.connect().await? {
                Link::Postgres(connection, _guard) => migrate_postgres(connection, &schema).await,
                Link::Mysql(connection) => {
                    let applied = migrate_mysql(connection, &schema).await?;
                    if applied > 0 {
                        self.execute(REPLICATE_ID).await?;
                    }
                    Ok(applied)
                }
            }
        };
        let result = timeout(MIGRATION_TIMEOUT, migrating).await;
        result.map_err(|_| LedgerError::unreachable("the migration did not finish in time"))?
    }

    /// Whether this user may record keys and decisions. It writes nothing.
    pub async fn check_rights(&self) -> Result<(), LedgerError> {
        let sql = "INSERT INTO idempotency_keys SELECT * FROM idempotency_keys WHERE 1 = 0; \
                   INSERT INTO decisions SELECT * FROM decisions WHERE 1 = 0";
        self.execute(sql).await
    }

    /// Lets another database user use the ledger.
    pub async fn grant_to(&self, role: &str) -> Result<(), LedgerError> {
        let grant = &self.links.dialect().grant(&self.links.schema(), role);
        self.execute(grant).await
    }

    async fn execute(&self, sql: &str) -> Result<(), LedgerError> {
        on_link!(self.links, |connection| connection.batch_execute(sql).await).await
    }
}

async fn migrate_postgres(
    mut connection: AsyncPgConnection,
    schema: &str,
) -> Result<usize, LedgerError> {
    let lock = format!("SET lock_timeout = '20s'; SELECT pg_advisory_lock({MIGRATION_LOCK})");
    let locked = connection.batch_execute(&lock).await;
    locked.map_err(LedgerError::unreachable)?;
    // IF NOT EXISTS would need the right to create schemas even where it exists.
    let missing = diesel::select(sql::<Bool>(&format!("to_regnamespace('{schema}') IS NULL")));
    let is_missing = missing.get_result(&mut connection).await;
    if is_missing.map_err(LedgerError::refused)? {
        let create = format!("CREATE SCHEMA {schema}");
        let created = connection.batch_execute(&create).await;
        created.map_err(LedgerError::refused)?;
    }
    apply(connection, POSTGRES).await
}

async fn migrate_mysql(
    mut connection: AsyncMysqlConnection,
    schema: &str,
) -> Result<usize, LedgerError> {
    let enter = format!("CREATE DATABASE IF NOT EXISTS {schema}; USE {schema}");
    let entered = connection.batch_execute(&enter).await;
    entered.map_err(LedgerError::refused)?;
    // A lock's name is shared by the whole server, and has at most 64 characters.
    let lock = diesel::select(sql::<Bool>("get_lock(sha2(database(), 256), 20) <=> 1"));
    let is_locked = lock.get_result::<bool>(&mut connection).await;
    if !is_locked.map_err(LedgerError::unreachable)? {
        let message = "another migration is still running";
        return Err(LedgerError::unreachable(message));
    }
    apply(connection, MYSQL).await
}

/// Diesel's migration harness blocks, so it gets a thread.
async fn apply<C>(connection: C, migrations: EmbeddedMigrations) -> Result<usize, LedgerError>
where
    C: AsyncConnection + 'static,
    AsyncConnectionWrapper<C>: Connection<Backend = C::Backend> + MigrationHarness<C::Backend>,
{
    let applying = tokio::task::spawn_blocking(move || {
        let mut connection = AsyncConnectionWrapper::<C>::from(connection);
        let applied = connection.run_pending_migrations(migrations);
        Ok(applied.map_err(LedgerError::refused)?.len())
    });
    applying.await.map_err(LedgerError::refused)?
}
