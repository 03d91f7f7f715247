//! What a caller may do.

use std::sync::Arc;

use ring::digest::{SHA256, digest};

use crate::model::{Error, Reason, SourceId};

/// A calling service, as its token describes it.
#[derive(Clone)]
pub struct Principal {
    pub name: Arc<str>,
    /// Ties a handle to the service that opened its scope.
    pub fingerprint: [u8; 8],
    /// `None` allows all.
    pub sources: Option<Vec<SourceId>>,
    pub read_only: bool,
    pub admin: bool,
    pub token_hash: [u8; 32],
    /// A reload has removed its token, which may now only finish its transactions.
    pub is_revoked: bool,
}

impl Principal {
    pub fn new(name: &str, sources: Option<Vec<SourceId>>, read_only: bool, admin: bool) -> Self {
        let mut fingerprint = [0; 8];
        fingerprint.copy_from_slice(&digest(&SHA256, name.as_bytes()).as_ref()[..8]);
        Self {
            name: name.into(),
            fingerprint,
            sources,
            read_only,
            admin,
            token_hash: [0; 32],
            is_revoked: false,
        }
    }

    /// Every caller of a server that has no tokens.
    pub fn anyone() -> Self {
        Self::new("", None, false, true)
    }

    pub fn check_not_revoked(&self) -> Result<(), Error> {
        if self.is_revoked {
            let message = "the token has been removed from this server's, and may only finish its open transactions";
            return Err(Error::new(Reason::Unauthenticated, message));
        }
        Ok(())
    }

    pub fn check_admin(&self) -> Result<(), Error> {
        self.check_not_revoked()?;
        self.require(self.admin, || "is not an admin token".into())
    }

    pub fn check_transacts(&self) -> Result<(), Error> {
        let has_none = self.sources.as_ref().is_some_and(Vec::is_empty);
        self.require(!has_none, || "has no data_sources".into())
    }

    pub fn check_source(&self, source: SourceId, name: &str) -> Result<(), Error> {
        let sources = self.sources.as_ref();
        let allowed = sources.is_none_or(|sources| sources.contains(&source));
        self.require(allowed, || format!("may not use data source {name}"))
    }

    pub fn require(&self, allowed: bool, problem: impl FnOnce() -> String) -> Result<(), Error> {
        if allowed {
            return Ok(());
        }
        let message = format!("the token of {:?} {}", self.name, problem());
        Err(Error::new(Reason::PermissionDenied, message))
    }
}
