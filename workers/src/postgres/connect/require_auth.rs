//! libpq's `require_auth`: the ways in which a server may ask us to log in.

use std::io;

use crate::{ConnectError, connect::url::Url};

/// With the code of the server's request. OAuth has SCRAM's, and the driver refuses it anyway.
const METHODS: [(&str, Option<u32>); 7] = [
    ("none", Some(0)),
    ("password", Some(3)),
    ("md5", Some(5)),
    ("gss", Some(7)),
    ("sspi", Some(9)),
    ("scram-sha-256", Some(10)),
    ("oauth", None),
];

/// A message's tag, its length and the code.
const REQUEST_BYTES: usize = 9;

/// Reads the server's first message before the driver does, so no password goes out in answer.
#[derive(Clone)]
pub(super) struct AuthCheck {
    allowed: Vec<&'static str>,
    received: Vec<u8>,
}

impl AuthCheck {
    pub fn take_from(url: &mut Url) -> Result<Option<Self>, ConnectError> {
        let Some(list) = url.take("require_auth") else {
            return Ok(None);
        };
        let (known, forbids) = (METHODS.map(|(name, _)| name), list.starts_with('!'));
        let named = list
            .split(',')
            .map(|entry| match forbids {
                true => entry.strip_prefix('!'),
                false => Some(entry),
            })
            .map(|name| name.filter(|name| known.contains(name)))
            .collect::<Option<Vec<_>>>()
            .ok_or_else(|| {
                ConnectError::new(format!(
                    "require_auth must list some of {}, with a ! before all or none of them",
                    known.join(", ")
                ))
            })?;
        let is_allowed = |name: &&str| named.contains(name) != forbids;
        Ok(Some(Self {
            allowed: known.into_iter().filter(is_allowed).collect(),
            received: Vec::new(),
        }))
    }

    /// Takes the server's bytes as they arrive.
    pub fn inspect(&mut self, bytes: &[u8]) -> io::Result<()> {
        let missing = REQUEST_BYTES - self.received.len();
        self.received.extend(bytes.iter().take(missing));
        // The driver fails on any other first message.
        let [b'R', _, _, _, _, a, b, c, d] = self.received[..] else {
            return Ok(());
        };
        let code = Some(u32::from_be_bytes([a, b, c, d]));
        let method = METHODS.iter().find(|(_, known)| *known == code);
        let method = method.map_or("unknown", |(name, _)| name);
        if self.allowed.contains(&method) {
            return Ok(());
        }
        let problem = format!("its login method is {method}, which require_auth does not allow");
        Err(io::Error::new(io::ErrorKind::PermissionDenied, problem))
    }
}
