//! A new connection, up to its first request: TLS, the start-up message, and cancel requests.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use bytes::{BufMut, Bytes};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{Instant, timeout_at},
};
use txcoord_workers::relay::put_message;

use super::{
    PostgresPort,
    clients::CancelKey,
    link::{Link, Transport},
    login,
    message::Body,
    options::Options,
    peer,
    problem::{Halt, fatal, violation},
    session::Session,
};
use crate::{
    frontend::accept::keep_alive,
    model::{Error, SourceId, excerpt},
    service::{Caller, relay::check_source},
};

/// For TLS, the start-up message and the password together.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_STARTUP_BYTES: usize = 10_000;

const CANCEL_REQUEST: u32 = 80_877_102;
const TLS_REQUEST: u32 = 80_877_103;
const GSS_REQUEST: u32 = 80_877_104;

/// The first byte of a TLS handshake, with which a client may begin at once.
const TLS_RECORD: u8 = 0x16;

/// A client that has logged in.
pub(super) struct Admission {
    pub caller: Caller,
    /// For other nodes, which check it again.
    pub token: Option<String>,
    pub source: SourceId,
    pub options: Options,
}

/// A connection whose TLS is settled.
struct Opening {
    socket: Box<dyn Transport>,
    /// With TLS, what ties a login to our certificate, if that can.
    tls: Option<Option<Arc<[u8]>>>,
    first_message: Result<(u32, Body), Halt>,
}

pub(super) async fn admit(port: Arc<PostgresPort>, socket: TcpStream) -> Option<Box<Session>> {
    let (deadline, address) = (Instant::now() + LOGIN_TIMEOUT, socket.peer_addr().ok());
    keep_alive(&socket);
    let opening = timeout_at(deadline, open(&port, socket)).await.ok()?;
    let opening = opening.inspect_err(|error| tracing::debug!("a start-up failed: {error}"));
    let Opening {
        socket,
        tls,
        first_message,
    } = opening.ok()?;
    let mut link = Link::new(socket, Arc::clone(&port.budget));
    let admitting = async {
        match first_message? {
            (CANCEL_REQUEST, mut body) => {
                let (number, secret) = (body.number()?, body.number()?);
                cancel(&port, CancelKey { number, secret }).await;
                Err(Halt::Gone)
            }
            (version, body) => log_in(&port, &mut link, version, body, tls, address).await,
        }
    };
    let too_slow = |_| {
        fatal(
            "57014",
            format!("the login took more than {LOGIN_TIMEOUT:?}"),
        )
    };
    match timeout_at(deadline, admitting)
        .await
        .map_err(too_slow)
        .flatten()
    {
        Ok(admission) => return Some(Session::new(port, link, admission)),
        Err(Halt::Error(problem) | Halt::Fatal(problem)) => {
            port.service
                .shared
                .metrics
                .count_error(problem.error.reason());
            problem.write(&mut link.outbox, "FATAL", false);
            link.close().await;
        }
        Err(Halt::Gone) => {}
    }
    None
}

async fn cancel(port: &PostgresPort, key: CancelKey) {
    if !port.clients.cancel(key) {
        peer::cancel_elsewhere(port, key).await;
    }
}

/// Reads no byte beyond each message, so that none sent in the clear can pass for one sent in TLS.
async fn open(port: &PostgresPort, mut socket: TcpStream) -> std::io::Result<Opening> {
    let tls = port
        .certificates
        .as_ref()
        .map(|certificates| certificates.for_postgres());
    let mut first = [0];
    socket.peek(&mut first).await?;
    let mut declined = Vec::new();
    let (acceptor, binding) = loop {
        if let (Some(tls), [TLS_RECORD]) = (&tls, first) {
            break tls.clone();
        }
        let message = read_first(&mut socket).await;
        match (&message, &tls) {
            (Ok((TLS_REQUEST, _)), Some(tls)) => {
                socket.write_all(b"S").await?;
                break tls.clone();
            }
            (Ok((code @ (TLS_REQUEST | GSS_REQUEST), _)), _) if !declined.contains(code) => {
                declined.push(*code);
                socket.write_all(b"N").await?;
            }
            _ => {
                return Ok(Opening {
                    socket: Box::new(socket),
                    tls: None,
                    first_message: message,
                });
            }
        }
    };
    let mut socket = Box::new(acceptor.accept(socket).await?);
    Ok(Opening {
        first_message: read_first(&mut socket).await,
        socket,
        tls: Some(binding),
    })
}

/// A message that has a code in place of a tag.
async fn read_first(socket: &mut impl Transport) -> Result<(u32, Body), Halt> {
    let length = socket.read_u32().await? as usize;
    if !(8..=MAX_STARTUP_BYTES).contains(&length) {
        return Err(violation(
            "invalid length of startup packet; this port speaks PostgreSQL's protocol",
        ));
    }
    let mut body = vec![0; length - 4];
    socket.read_exact(&mut body).await?;
    let mut body = Body(Bytes::from(body));
    Ok((body.number()?, body))
}

async fn log_in(
    port: &PostgresPort,
    link: &mut Link,
    version: u32,
    body: Body,
    tls: Option<Option<Arc<[u8]>>>,
    address: Option<SocketAddr>,
) -> Result<Admission, Halt> {
    let (major, minor) = (version >> 16, version & 0xFFFF);
    if major != 3 {
        let message =
            format!("unsupported frontend protocol {major}.{minor}: server supports 3.0 to 3.0");
        return Err(fatal("0A000", message));
    }
    if port.certificates.is_some() && tls.is_none() {
        return Err(fatal(
            "28000",
            "this server takes only TLS connections; set sslmode=require or stronger",
        ));
    }
    let options = Options::read(body)?;
    if minor > 0 || !options.extensions.is_empty() {
        let mut body = Vec::new();
        body.put_u32(3 << 16);
        body.put_u32(options.extensions.len() as u32);
        options
            .extensions
            .iter()
            .for_each(|name| body.extend(name.bytes().chain([0])));
        put_message(&mut link.outbox, b'v', &body);
    }
    let (principal, token) = login::authenticate(port, link, &options.user, tls).await?;
    let caller = Caller {
        service: Arc::clone(&port.service),
        principal,
        address,
        span: None,
        session: None,
    };
    let source = find_source(port, &options.database)?;
    check_source(&caller, port.service.shared.sources.name(source))?;
    if port.clients.is_closing() {
        return Err(Error::shutting_down().into());
    }
    if port.clients.count() >= port.max_clients {
        port.service.shared.metrics.refused_connections.inc();
        let message = format!(
            "sorry, too many clients already: --max-connections is {}",
            port.max_clients
        );
        return Err(fatal("53300", message));
    }
    Ok(Admission {
        caller,
        token,
        source,
        options,
    })
}

/// By a data source's name, or by its database's where only one has that.
fn find_source(port: &PostgresPort, name: &str) -> Result<SourceId, Halt> {
    let sources = &port.service.shared.sources;
    let named = sources
        .named()
        .filter(|(_, source)| source.database.database_name() == name);
    let by_database: Vec<SourceId> = named.map(|(id, _)| id).collect();
    let problem = match (sources.find(name), by_database.as_slice()) {
        (Some(source), _) | (None, &[source]) => return Ok(source),
        (None, []) => "does not exist as a data source",
        (None, _) => "is the database of several data sources",
    };
    let (name, names) = (excerpt(name), sources.names());
    let message = format!("database \"{name}\" {problem}; this server's data sources are {names}");
    Err(fatal("3D000", message))
}
