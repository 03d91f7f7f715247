//! One login: its session, the key that cancels its statements, and how it can fail.

use std::{error::Error, io, sync::Arc};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_postgres::{Client, Config, SimpleQueryMessage};
use tokio_util::sync::DropGuard;

use super::{
    search::HostError,
    socket::{Route, Settled, Socket},
};
use crate::{ConnectError, Fault, postgres::wire::Wire};

/// A server that is starting, stopping or recovering.
const NOT_SERVING: [&str; 3] = ["57P01", "57P02", "57P03"];

/// The parameters that a server reports at login. The driver cannot list those that it got.
const REPORTED: [&str; 15] = [
    "application_name",
    "client_encoding",
    "DateStyle",
    "default_transaction_read_only",
    "in_hot_standby",
    "integer_datetimes",
    "IntervalStyle",
    "is_superuser",
    "scram_iterations",
    "search_path",
    "server_encoding",
    "server_version",
    "session_authorization",
    "standard_conforming_strings",
    "TimeZone",
];

/// A connection that has logged in, in either of the forms that we use.
pub(in crate::postgres) trait LoggedIn: Send {
    /// The last row of the answer, as text.
    fn row(&mut self, sql: &str) -> impl Future<Output = Result<Vec<String>, ConnectError>> + Send;
}

impl LoggedIn for Wire {
    async fn row(&mut self, sql: &str) -> Result<Vec<String>, ConnectError> {
        match self.query(sql).await {
            Ok(mut rows) => Ok(rows.pop().unwrap_or_default()),
            Err(Fault::Sql(error)) => Err(ConnectError::new(error.message)),
            Err(Fault::Lost(loss)) => Err(ConnectError::new(loss.why)),
            Err(_) => Err(first_query_failed()),
        }
    }
}

impl LoggedIn for (Client, DropGuard) {
    async fn row(&mut self, sql: &str) -> Result<Vec<String>, ConnectError> {
        let messages = self.0.simple_query(sql).await.map_err(LoginError::Driver)?;
        let row = messages.iter().rev().find_map(|message| match message {
            SimpleQueryMessage::Row(row) => Some(row),
            _ => None,
        });
        let cells = row
            .iter()
            .flat_map(|row| (0..row.len()).map(|at| row.get(at)));
        Ok(cells.map(|cell| cell.unwrap_or_default().into()).collect())
    }
}

pub(in crate::postgres) fn first_query_failed() -> ConnectError {
    ConnectError::new("the session failed its first query")
}

/// Has the driver log in, then takes the socket back.
pub(super) async fn as_wire(
    config: Config,
    route: Route,
    mut socket: Socket,
    settled: Settled,
) -> Result<(Wire, CancelKey), tokio_postgres::Error> {
    let (client, connection) = config.connect_raw(&mut socket, settled).await?;
    let value = |name: &&str| Some(((*name).to_owned(), connection.parameter(name)?.to_owned()));
    let reported = Arc::new(REPORTED.iter().filter_map(value).collect());
    drop(connection);
    let mut wire = Wire::new(socket);
    wire.reported = reported;
    Ok((wire, CancelKey::of(&client, route).await?))
}

/// What it takes to cancel one session's statement.
#[derive(Clone)]
pub(in crate::postgres) struct CancelKey {
    pub(super) route: Route,
    request: Vec<u8>,
}

impl CancelKey {
    /// The driver keeps the key private, but will write the request that holds it.
    pub(super) async fn of(client: &Client, route: Route) -> Result<Self, tokio_postgres::Error> {
        let mut request = Vec::new();
        let recorder = tokio::io::join(tokio::io::empty(), &mut request);
        let token = client.cancel_token();
        token.cancel_query_raw(recorder, Settled::default()).await?;
        Ok(Self { route, request })
    }

    /// Whether the key is for this backend. A pooler makes up keys of its own.
    pub fn is_for(&self, pid: &str) -> bool {
        let pid = pid.parse().map(i32::to_be_bytes);
        pid.is_ok_and(|pid| self.request.get(8..12) == Some(&pid))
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

pub(super) enum LoginError {
    Link(io::Error),
    Driver(tokio_postgres::Error),
}

impl LoginError {
    fn sqlstate(&self) -> Option<&str> {
        match self {
            Self::Link(_) => None,
            Self::Driver(error) => error.code().map(|code| code.code()),
        }
    }

    pub fn refuses_option(&self) -> bool {
        self.sqlstate()
            .is_some_and(|code| ["42704", "22023", "08P01", "0A000"].contains(&code))
    }

    /// The driver has no other way to tell.
    fn lacks_password(&self) -> bool {
        matches!(self, Self::Driver(error)
            if error.source().is_some_and(|cause| cause.to_string() == "password missing"))
    }

    /// Ranks failed attempts: the one that got furthest has the most useful error.
    pub fn weight(&self) -> u8 {
        match self {
            Self::Link(error) if error.kind() == io::ErrorKind::ConnectionRefused => 0,
            Self::Link(_) => 1,
            _ if self.sqlstate() == Some("28P01") || self.lacks_password() => 3,
            Self::Driver(_) => 2,
        }
    }

    /// `no_password` says why we have none.
    pub fn into_failure(self, no_password: Option<&String>) -> HostError {
        if let Some(why) = no_password.filter(|_| self.lacks_password()) {
            let problem = format!("it asks for a password, and none is given ({why})");
            return HostError::Refused(ConnectError::new(problem));
        }
        match self.is_refusal() {
            true => HostError::Refused(self.into()),
            false => HostError::Unavailable(self.into()),
        }
    }

    fn is_refusal(&self) -> bool {
        let Self::Driver(error) = self else {
            return false;
        };
        let link_error = error.source().and_then(|cause| cause.downcast_ref());
        match (self.sqlstate(), link_error.map(io::Error::kind)) {
            (Some(code), _) => !NOT_SERVING.contains(&code),
            // From `require_auth`.
            (None, Some(kind)) => kind == io::ErrorKind::PermissionDenied,
            (None, None) => !error.is_closed(),
        }
    }
}

impl From<LoginError> for ConnectError {
    fn from(login_error: LoginError) -> Self {
        match &login_error {
            LoginError::Link(error) => Self::from_chain(error),
            LoginError::Driver(error) => error.as_db_error().map_or_else(
                || Self::from_chain(error),
                |refusal| Self::refusal(refusal.message(), refusal.code().code() == "53300"),
            ),
        }
    }
}
