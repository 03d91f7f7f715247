//! Where a PostgreSQL server is, and how to log in to it.

use std::{
    env, io,
    path::Path,
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_postgres::{
    Client, Config,
    config::{SslMode, SslNegotiation},
    tls::ChannelBinding,
};

use tokio_util::sync::DropGuard;

use super::{
    driver,
    socket::{Route, Settled, Socket},
    tls::TlsPolicy,
};
use crate::{ConnectError, trace::Site, url::Url};

const DEFAULT_PORT: u16 = 5432;

/// Has a busy session notice that we have died, and free its locks. PostgreSQL 13, Windows and
/// some proxies refuse it.
const WATCH_CLIENT: &str = "-c client_connection_check_interval=1000";

pub(super) struct Endpoint {
    config: Config,
    host: String,
    port: u16,
    tls: TlsPolicy,
    watches_client: AtomicBool,
}

/// What it takes to cancel one session's statement.
pub(super) struct CancelKey {
    route: Route,
    request: Vec<u8>,
}

enum Setback {
    Link(io::Error),
    Driver(tokio_postgres::Error),
}

impl Endpoint {
    pub fn new(mut url: Url) -> Result<Self, ConnectError> {
        let tls = TlsPolicy::take_from(&mut url)?;
        if url
            .take("target_session_attrs")
            .is_some_and(|wanted| wanted != "any")
            || url.take("hostaddr").is_some()
        {
            return Err(ConnectError::new(
                "target_session_attrs and hostaddr are not supported; name one host",
            ));
        }
        let quoted = |(key, value): &(String, String)| {
            format!(
                "{key}='{}' ",
                value.replace('\\', "\\\\").replace('\'', "\\'")
            )
        };
        let options: String = url.options.iter().map(quoted).collect();
        let mut config: Config = options
            .parse()
            .map_err(|error| ConnectError::from_chain(&error))?;
        config
            .ssl_mode(SslMode::Require)
            .ssl_negotiation(SslNegotiation::Direct);
        url.user.map(|user| config.user(user));
        url.database.map(|name| config.dbname(name));
        url.password
            .or_else(|| env::var("PGPASSWORD").ok())
            .map(|password| config.password(password));
        Ok(Self {
            config,
            host: url.host.unwrap_or_else(|| "localhost".into()),
            port: url.port.unwrap_or(DEFAULT_PORT),
            tls,
            watches_client: AtomicBool::new(true),
        })
    }

    pub fn site(&self) -> Site {
        let namespace = self.config.get_dbname().or(self.config.get_user());
        Site {
            system: "postgresql",
            namespace: namespace.unwrap_or_default().into(),
            address: self.host.as_str().into(),
            port: self.port,
        }
    }

    pub fn connect_timeout(&self) -> Option<Duration> {
        self.config.get_connect_timeout().copied()
    }

    /// Has the driver log in, then takes the socket back. `role` ends the application name.
    pub async fn log_in(&self, role: &str) -> Result<(Socket, CancelKey), ConnectError> {
        let log_in = |config: Config, route: Route, mut socket: Socket, binding| async move {
            let (client, connection) = config.connect_raw(&mut socket, Settled(binding)).await?;
            drop(connection);
            Ok((socket, CancelKey::of(&client, route).await?))
        };
        self.connect(role, log_in).await
    }

    /// An ordinary client of the driver.
    pub async fn client(&self, role: &str) -> Result<(Client, DropGuard), ConnectError> {
        let log_in = |config: Config, route, socket: Socket, binding| async move {
            let (client, connection) = config.connect_raw(socket, Settled(binding)).await?;
            let guard = driver::spawn(connection, CancelKey::of(&client, route).await?);
            Ok((client, guard))
        };
        self.connect(role, log_in).await
    }

    async fn connect<T, F>(
        &self,
        role: &str,
        log_in: impl Fn(Config, Route, Socket, Option<ChannelBinding>) -> F,
    ) -> Result<T, ConnectError>
    where
        F: Future<Output = Result<T, tokio_postgres::Error>>,
    {
        let mut telling: Option<Setback> = None;
        let mut routes = self
            .routes()
            .await
            .map_err(|error| ConnectError::from_chain(&error))?
            .into_iter()
            .peekable();
        while let Some(route) = routes.peek() {
            let watches_client = self.watches_client.load(Ordering::Relaxed);
            let setback = match route.dial().await {
                Ok((socket, binding)) => match log_in(
                    self.config_for(role, watches_client),
                    route.clone(),
                    socket,
                    binding,
                )
                .await
                {
                    Ok(session) => return Ok(session),
                    Err(error) => Setback::Driver(error),
                },
                Err(error) => Setback::Link(error),
            };
            if watches_client && setback.refuses_option() {
                self.watches_client.store(false, Ordering::Relaxed);
                continue;
            }
            if telling
                .as_ref()
                .is_none_or(|earlier| setback.weight() > earlier.weight())
            {
                telling = Some(setback);
            }
            routes.next();
        }
        Err(telling.map_or_else(
            || ConnectError::new("the host name has no address"),
            ConnectError::from,
        ))
    }

    fn config_for(&self, role: &str, watches_client: bool) -> Config {
        let mut config = self.config.clone();
        config.application_name(format!(
            "{}{role}",
            self.config.get_application_name().unwrap_or("txcoord")
        ));
        if watches_client {
            config.options(format!(
                "{WATCH_CLIENT} {}",
                self.config.get_options().unwrap_or_default()
            ));
        }
        config
    }

    /// In the order in which to try them.
    async fn routes(&self) -> io::Result<Vec<Route>> {
        if self.host.starts_with('/') {
            return Ok(vec![Route::Unix(
                Path::new(&self.host).join(format!(".s.PGSQL.{}", self.port)),
            )]);
        }
        let addresses = tokio::net::lookup_host((self.host.as_str(), self.port)).await?;
        let route = |address, tls: bool| match tls {
            true => Route::Tls {
                address,
                host: self.host.clone(),
                config: self.tls.config.clone(),
            },
            false => Route::Plain(address),
        };
        Ok(addresses
            .flat_map(|address| {
                self.tls
                    .attempts
                    .iter()
                    .map(move |tls| route(address, *tls))
            })
            .collect())
    }
}

impl Setback {
    fn refuses_option(&self) -> bool {
        let Self::Driver(error) = self else {
            return false;
        };
        error
            .code()
            .is_some_and(|code| ["42704", "22023", "08P01", "0A000"].contains(&code.code()))
    }

    /// Of several attempts, the one that got furthest says most.
    fn weight(&self) -> u8 {
        match self {
            Self::Link(error) if error.kind() == io::ErrorKind::ConnectionRefused => 0,
            Self::Link(_) => 1,
            Self::Driver(error) if error.code().is_some_and(|code| code.code() == "28P01") => 3,
            Self::Driver(_) => 2,
        }
    }
}

impl From<Setback> for ConnectError {
    fn from(setback: Setback) -> Self {
        match &setback {
            Setback::Link(error) => Self::from_chain(error),
            Setback::Driver(error) => error.as_db_error().map_or_else(
                || Self::from_chain(error),
                |refusal| Self::refusal(refusal.message(), refusal.code().code() == "53300"),
            ),
        }
    }
}

impl CancelKey {
    /// The driver keeps the key private, but will write the request that holds it.
    async fn of(client: &Client, route: Route) -> Result<Self, tokio_postgres::Error> {
        let mut request = Vec::new();
        let recorder = tokio::io::join(tokio::io::empty(), &mut request);
        client
            .cancel_token()
            .cancel_query_raw(recorder, Settled(None))
            .await?;
        Ok(Self { route, request })
    }

    pub async fn send(&self) -> io::Result<()> {
        let (mut socket, _) = self.route.dial().await?;
        socket.write_all(&self.request).await?;
        socket.flush().await?;
        // The server hangs up only after it has signalled the session.
        let _ = socket.read(&mut [0]).await;
        Ok(())
    }
}
