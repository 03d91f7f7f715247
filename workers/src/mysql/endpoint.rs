//! Where a MySQL server is, and how to log in to it.

use std::{path::PathBuf, time::Duration};

use mysql_async::{ClientIdentity, Conn, DriverError, Error, Opts, OptsBuilder, SslOpts};

use super::time_zone::Zone;
use crate::{
    ConnectError,
    connect::{
        tls::{Roots, load_roots},
        url::Url,
    },
    fault::reject,
    trace::Site,
};

const DEFAULT_PORT: u16 = 3306;
const KEEPALIVE: Duration = Duration::from_secs(30);

/// The protocol's limit. At the server's own, the driver would hang up on a row that is larger.
const MAX_PACKET: usize = 1 << 30;

/// The driver accepts a wrong host name only if rustls's error contains this word. That error no
/// longer does, but it quotes the name that we ask for. rustls checks the name last, after the chain.
const ANY_NAME: &str = "NotValidForName";

pub(super) struct Endpoint {
    options: Opts,
    /// A server that offers no TLS is used without.
    tls_is_optional: bool,
    pub connect_timeout: Option<Duration>,
    pub zone: Zone,
    /// The settings that value conversion needs. Strict mode refuses values instead of clamping them.
    pub settings: String,
}

impl Endpoint {
    pub fn new(mut url: Url) -> Result<Self, ConnectError> {
        let (tls, tls_is_optional) = take_tls(&mut url)?;
        let socket = url.take("socket");
        if socket.is_some() && tls.is_some() && !tls_is_optional {
            return reject("a Unix socket cannot carry TLS");
        }
        let seconds = url.take("connect_timeout").map(|text| text.parse::<u32>());
        let seconds = seconds
            .transpose()
            .map_err(|_| ConnectError::new("connect_timeout must be a number of seconds"))?;
        let zone = Zone::new(url.take("time_zone").as_deref())?;
        let settings = format!(
            "SET NAMES utf8mb4, time_zone = '{}', \
             sql_mode = CONCAT_WS(',', NULLIF(@@sql_mode, ''), 'STRICT_ALL_TABLES')",
            zone.name()
        );
        // Not named, since it may be the tail of a password with a ? in it.
        if !url.options.is_empty() {
            return reject(
                "the URL has an unknown parameter; a MySQL URL takes ssl-mode, ssl-ca, ssl-cert, \
                 ssl-key, socket, connect_timeout and time_zone",
            );
        }
        if url.database.is_none() {
            return reject("the URL must name a database: mysql://user@host/database");
        }
        let (host, port) = url.only_host()?;
        let options = OptsBuilder::default()
            .ip_or_hostname(host.unwrap_or_else(|| "localhost".into()))
            .tcp_port(port.unwrap_or(DEFAULT_PORT))
            .user(url.user)
            .pass(url.password)
            .db_name(url.database)
            .ssl_opts(tls.filter(|_| socket.is_none()))
            .socket(socket)
            .prefer_socket(false)
            .tcp_keepalive(Some(KEEPALIVE))
            .client_found_rows(true)
            .max_allowed_packet(Some(MAX_PACKET))
            // Only the driver's pool reads it. Giving it saves a query.
            .wait_timeout(Some(0))
            .stmt_cache_size(0)
            .init(vec![format!("{settings}, autocommit = 1")]);
        Ok(Self {
            options: options.into(),
            tls_is_optional,
            zone,
            settings,
            connect_timeout: seconds
                .filter(|seconds| *seconds > 0)
                .map(|seconds| Duration::from_secs(seconds.into())),
        })
    }

    /// The same database, user and time zone, with what `url` now says of the rest.
    pub fn successor(&self, url: Url) -> Result<Self, ConnectError> {
        let new = Self::new(url)?;
        if new.site() != self.site()
            || new.options.user() != self.options.user()
            || new.settings != self.settings
        {
            return reject("another host, database, user or time_zone takes a restart");
        }
        Ok(new)
    }

    pub fn site(&self) -> Site {
        let options = &self.options;
        Site {
            system: "mysql",
            namespace: options.db_name().unwrap_or_default().into(),
            address: options.socket().unwrap_or(options.ip_or_hostname()).into(),
            port: options.tcp_port(),
        }
    }

    pub async fn log_in(&self) -> Result<Conn, ConnectError> {
        Ok(match Conn::new(self.options.clone()).await {
            Err(Error::Driver(DriverError::NoClientSslFlagFromServer)) if self.tls_is_optional => {
                Conn::new(OptsBuilder::from_opts(self.options.clone()).ssl_opts(None)).await?
            }
            connected => connected?,
        })
    }
}

/// Also says whether TLS is only preferred.
fn take_tls(url: &mut Url) -> Result<(Option<SslOpts>, bool), ConnectError> {
    let mode = url.take("ssl-mode").or(url.take("sslmode"));
    let [authority, certificate, key] = ["ssl-ca", "ssl-cert", "ssl-key"].map(|key| url.take(key));
    let mode = mode.map(|mode| mode.to_ascii_uppercase().replace('-', "_"));
    let implied = match authority.as_deref() {
        None => "PREFERRED",
        Some("system") => "VERIFY_IDENTITY",
        Some(_) => "VERIFY_CA",
    };
    let mode = mode.as_deref().unwrap_or(implied);
    let tls = match (mode, authority) {
        ("DISABLED", _) => return Ok((None, false)),
        ("PREFERRED" | "REQUIRED", None) => {
            SslOpts::default().with_danger_accept_invalid_certs(true)
        }
        ("VERIFY_CA" | "VERIFY_IDENTITY", None) => {
            return reject(format!(
                "ssl-mode={mode} needs a root certificate: set ssl-ca to a file, or to system"
            ));
        }
        ("PREFERRED" | "REQUIRED" | "VERIFY_CA" | "VERIFY_IDENTITY", Some(authority)) => {
            let roots = match (authority.as_str(), mode) {
                ("system", "VERIFY_IDENTITY") => Roots::System,
                ("system", _) => {
                    return reject("ssl-ca=system needs ssl-mode=VERIFY_IDENTITY");
                }
                _ => Roots::File(authority.into()),
            };
            let (roots, any_name) = (load_roots(&roots)?, mode != "VERIFY_IDENTITY");
            SslOpts::default()
                .with_disable_built_in_roots(true)
                .with_root_certs(roots.iter().map(|root| root.to_vec().into()).collect())
                .with_danger_skip_domain_validation(any_name)
                .with_danger_tls_hostname_override(any_name.then_some(ANY_NAME))
        }
        _ => {
            return reject(
                "ssl-mode must be DISABLED, PREFERRED, REQUIRED, VERIFY_CA or VERIFY_IDENTITY",
            );
        }
    };
    let identity = match (certificate, key) {
        (Some(certificate), Some(key)) => Some(ClientIdentity::new(
            PathBuf::from(certificate).into(),
            PathBuf::from(key).into(),
        )),
        (None, None) => None,
        _ => return reject("ssl-cert and ssl-key go together"),
    };
    let tls = tls.with_client_identity(identity);
    Ok((Some(tls), mode == "PREFERRED"))
}
