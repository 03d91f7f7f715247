//! Who may connect, and what each caller may do.

mod tls;
mod tokens;

use std::sync::Arc;

use ring::digest::{SHA256, digest};

pub use self::{
    tls::{peer_tls, read_pem, server_tls},
    tokens::TokenTable,
};
use crate::model::{Error, Reason, SourceId};

/// A calling service, as its token describes it.
pub struct Principal {
    pub name: Arc<str>,
    /// Ties a handle to the service that opened its scope.
    pub fingerprint: [u8; 8],
    /// `None` allows all.
    sources: Option<Vec<SourceId>>,
    pub read_only: bool,
    admin: bool,
}

impl Principal {
    fn new(name: &str, sources: Option<Vec<SourceId>>, read_only: bool, admin: bool) -> Self {
        let mut fingerprint = [0; 8];
        fingerprint.copy_from_slice(&digest(&SHA256, name.as_bytes()).as_ref()[..8]);
        Self {
            name: name.into(),
            fingerprint,
            sources,
            read_only,
            admin,
        }
    }

    /// Every caller of a server that has no tokens.
    pub fn anyone() -> Self {
        Self::new("", None, false, true)
    }

    pub fn check_admin(&self) -> Result<(), Error> {
        self.require(self.admin, || "is not an admin token".into())
    }

    pub fn check_transacts(&self) -> Result<(), Error> {
        self.require(
            self.sources
                .as_ref()
                .is_none_or(|sources| !sources.is_empty()),
            || "has no data_sources".into(),
        )
    }

    pub fn check_source(&self, source: SourceId, name: &str) -> Result<(), Error> {
        let allowed = self
            .sources
            .as_ref()
            .is_none_or(|sources| sources.contains(&source));
        self.require(allowed, || format!("may not use data source {name}"))
    }

    pub fn require(&self, allowed: bool, problem: impl FnOnce() -> String) -> Result<(), Error> {
        if allowed {
            return Ok(());
        }
        Err(Error::new(
            Reason::PermissionDenied,
            format!("the token of {:?} {}", self.name, problem()),
        ))
    }
}
