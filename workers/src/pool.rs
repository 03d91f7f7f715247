//! One database's bb8 pool, set up so that it neither pings nor hides an error.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bb8::{ErrorSink, ManageConnection, PooledConnection};
use tokio::{
    sync::{RwLock, watch},
    time::{Instant, sleep, timeout},
};

use crate::{
    ConnectError, Expiry, Isolation, SourceSettings,
    connection::{Connection, Database},
    monitor::Reaper,
    trace::Site,
};

/// A backstop: each attempt to connect has a shorter limit of its own.
const CHECKOUT_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// After a refusal, the attempts made beside it get this long to succeed.
const FULL_PAUSE: Duration = Duration::from_millis(50);

/// A pooled connection. Once it has been checked out, it is closed on check-in.
pub(crate) struct Slot<C> {
    pub connection: C,
    pub opened_at: Instant,
    pub expiry: Expiry,
    /// Set at check-out.
    reaper: Option<Reaper>,
}

impl<C> Slot<C> {
    /// For a session that is idle and reset, and so ends by itself when the connection closes.
    pub fn retire(&mut self) {
        self.reaper.iter_mut().for_each(Reaper::disarm);
    }
}

pub(crate) type CheckedOut<D> = PooledConnection<'static, Manager<D>>;

/// A pool of any kind of database.
#[async_trait]
pub(crate) trait AnyPool: Send + Sync {
    fn size(&self) -> usize;
    async fn grow(&self) -> Result<(), ConnectError>;
    async fn default_isolation(&self) -> Result<Isolation, ConnectError>;
}

pub(crate) struct Pool<D: Database> {
    pub database: Arc<D>,
    connections: bb8::Pool<Manager<D>>,
    manager: Manager<D>,
    errors: ErrorRelay,
    pub settings: SourceSettings,
}

impl<D: Database> Pool<D> {
    pub fn new(database: D, settings: SourceSettings) -> Self {
        let database = Arc::new(database);
        let errors = ErrorRelay(watch::Sender::new(None));
        let logins = Arc::default();
        let manager = || Manager {
            database: Arc::clone(&database),
            logins: Arc::clone(&logins),
        };
        // The coordinator admits no more workers than the pool's size, so nobody queues here.
        let connections = bb8::Pool::builder()
            .max_size(u32::try_from(settings.pool_size).unwrap_or(u32::MAX))
            .test_on_check_out(false)
            .retry_connection(false)
            .connection_timeout(CHECKOUT_TIMEOUT)
            .idle_timeout(None)
            .max_lifetime(None)
            .error_sink(Box::new(errors.clone()))
            .build_unchecked(manager());
        Self {
            manager: manager(),
            database,
            connections,
            errors,
            settings,
        }
    }

    pub async fn check_out(&self) -> Result<CheckedOut<D>, ConnectError> {
        match self.try_check_out().await {
            // bb8 does not say whose attempt failed, so ours may yet succeed.
            Err(error) if error.is_full() => {
                sleep(FULL_PAUSE).await;
                match self.connections.state().idle_connections {
                    0 => Err(error),
                    _ => self.try_check_out().await,
                }
            }
            result => result,
        }
    }

    async fn try_check_out(&self) -> Result<CheckedOut<D>, ConnectError> {
        let mut errors = self.errors.0.subscribe();
        let no_connection = || ConnectError::new("no connection was made in time");
        tokio::select! {
            biased;
            slot = self.connections.get_owned() => {
                let mut slot = slot.map_err(|_| no_connection())?;
                let backend = Arc::clone(&slot.connection.remote().backend);
                slot.reaper = Some(Reaper::new(self.database.clone(), backend));
                Ok(slot)
            }
            _ = errors.changed() => Err(errors.borrow().clone().unwrap_or_else(no_connection)),
        }
    }
}

#[async_trait]
impl<D: Database> AnyPool for Pool<D> {
    fn size(&self) -> usize {
        self.connections.state().connections as usize
    }

    async fn grow(&self) -> Result<(), ConnectError> {
        // Beside a worker's login, a refusal would make the pool seem smaller than it is. PostgreSQL
        // may even refuse both.
        let _alone = self.manager.logins.write().await;
        let slot = self.manager.open().await?;
        // A pool that has filled up meanwhile needs no more.
        let _ = self.connections.add(slot);
        Ok(())
    }

    async fn default_isolation(&self) -> Result<Isolation, ConnectError> {
        // The connection is then closed. It looked for the ledger before that may have existed, and
        // only a worker would notice if it died while idle.
        let slot = self.check_out().await?;
        Ok(slot.connection.remote().default_isolation)
    }
}

pub(crate) struct Manager<D> {
    database: Arc<D>,
    /// Workers' logins share it, and an attempt to grow holds it alone.
    logins: Arc<RwLock<()>>,
}

impl<D: Database> Manager<D> {
    async fn open(&self) -> Result<Slot<D::Connection>, ConnectError> {
        let state = self.database.state();
        if state.keeps_room() {
            return Err(ConnectError::refusal("the database is full", true));
        }
        let connecting = Arc::clone(&self.database).connect();
        let connection = within_timeout(&*self.database, connecting).await?;
        let remote = connection.remote();
        state.note_connection(&remote.backend.server_life, remote.default_isolation);
        Ok(Slot {
            opened_at: Instant::now(),
            expiry: match remote.began_read_only && state.was_ever_writable() {
                true => state.early_expiry(),
                false => state.expiry(),
            },
            connection,
            reaper: None,
        })
    }
}

impl<D: Database> ManageConnection for Manager<D> {
    type Connection = Slot<D::Connection>;
    type Error = ConnectError;

    async fn connect(&self) -> Result<Self::Connection, ConnectError> {
        let _shared = self.logins.read().await;
        self.open().await
    }

    /// Never called: a ping at each checkout would cost a round trip.
    async fn is_valid(&self, _: &mut Self::Connection) -> Result<(), ConnectError> {
        Ok(())
    }

    fn has_broken(&self, slot: &mut Self::Connection) -> bool {
        slot.reaper.is_some()
    }
}

/// Bounds an attempt to connect, and names the server in its error.
pub(crate) async fn within_timeout<T>(
    database: &dyn Database,
    connecting: impl Future<Output = Result<T, ConnectError>>,
) -> Result<T, ConnectError> {
    let limit = database
        .connect_timeout()
        .unwrap_or(DEFAULT_CONNECT_TIMEOUT);
    let result = timeout(limit, connecting)
        .await
        .unwrap_or_else(|_| Err(ConnectError::silence(limit)));
    let Site { address, port, .. } = database.site();
    result.map_err(|error| error.at(format_args!("{address}:{port}")))
}

/// bb8 tells only its sink why connecting failed, and leaves the caller to time out.
#[derive(Clone, Debug)]
struct ErrorRelay(watch::Sender<Option<ConnectError>>);

impl ErrorSink<ConnectError> for ErrorRelay {
    fn sink(&self, error: ConnectError) {
        self.0.send_replace(Some(error));
    }

    fn boxed_clone(&self) -> Box<dyn ErrorSink<ConnectError>> {
        Box::new(self.clone())
    }
}
