//! The hosts that a URL names, and their addresses.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
};

use crate::{ConnectError, connect::url::Url};

const DEFAULT_PORT: u16 = 5432;

pub(super) struct Host {
    /// What the certificate and the password file call it, or the directory of its Unix socket.
    pub name: String,
    pub port: u16,
    /// From `hostaddr`, in place of looking the name up.
    ip: Option<IpAddr>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Host {
    /// Pairs the lists `host`, `hostaddr` and `port`. There is always at least one.
    pub fn take_all(url: &mut Url) -> Result<Vec<Self>, ConnectError> {
        let ips = url.take("hostaddr");
        let ips = (ips.iter().flat_map(|list| list.split(',')))
            .map(|ip| (!ip.is_empty()).then(|| ip.parse()).transpose())
            .collect::<Result<Vec<Option<IpAddr>>, _>>()
            .map_err(|_| ConnectError::new("hostaddr must be numeric IP addresses"))?;
        let (names, ports) = (&url.hosts, &url.ports);
        if !names.is_empty() && !ips.is_empty() && names.len() != ips.len() {
            return Err(ConnectError::new(format!(
                "host has {} entries and hostaddr has {}; give one address for each host",
                names.len(),
                ips.len()
            )));
        }
        let count = names.len().max(ips.len()).max(1);
        if ports.len() > 1 && ports.len() != count {
            return Err(ConnectError::new(format!(
                "port has {} entries and host has {count}; give one port, or one for each host",
                ports.len()
            )));
        }
        let host = |index: usize| {
            let ip = ips.get(index).copied().flatten();
            let name = names.get(index).filter(|name| !name.is_empty()).cloned();
            let port = ports.get(index).or(ports.first()).copied().flatten();
            Self {
                name: (name.or(ip.map(|ip| ip.to_string()))).unwrap_or_else(|| "localhost".into()),
                port: port.unwrap_or(DEFAULT_PORT),
                ip,
            }
        };
        Ok((0..count).map(host).collect())
    }

    /// Its one address, if that needs no lookup.
    pub fn fixed_address(&self) -> Option<Address> {
        if let Some(ip) = self.ip.or(self.name.parse().ok()) {
            return Some(Address::Tcp((ip, self.port).into()));
        }
        let directory = match self.name.strip_prefix('@') {
            // Linux's abstract namespace.
            Some(name) => format!("\0{name}"),
            None if self.name.starts_with('/') => self.name.clone(),
            None => return None,
        };
        let socket = Path::new(&directory).join(format!(".s.PGSQL.{}", self.port));
        Some(Address::Unix(socket))
    }

    pub async fn addresses(&self) -> io::Result<Vec<Address>> {
        if let Some(address) = self.fixed_address() {
            return Ok(vec![address]);
        }
        let found = tokio::net::lookup_host((self.name.as_str(), self.port)).await?;
        Ok(found.map(Address::Tcp).collect())
    }

    /// How an error names the host, at one of its addresses.
    pub fn label(&self, address: Option<&Address>) -> String {
        let Self { name, port, .. } = self;
        match address {
            Some(Address::Tcp(address)) if name.parse() == Ok(address.ip()) => address.to_string(),
            Some(Address::Tcp(address)) => format!("{name}:{port} ({})", address.ip()),
            _ => format!("{name}:{port}"),
        }
    }
}
