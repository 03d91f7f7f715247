//! Who may call now, as reloads change the tokens.

use std::sync::{Arc, Mutex};

use anyhow::bail;

use super::{AuthFiles, TokenTable};
use crate::{lock, model::Error, service::Principal};

pub enum Callers {
    Anyone(Arc<Principal>),
    WithTokens {
        table: Mutex<TokenTable>,
        source_names: Vec<String>,
    },
}

/// How a user of the PostgreSQL port can prove who it is.
pub enum Login {
    /// The server has no tokens.
    Open(Arc<Principal>),
    /// With its token.
    Known(Arc<Principal>, Arc<str>),
    HashOnly,
    Unknown,
}

impl Callers {
    /// `source_names` are the data sources, in order.
    pub fn read(files: &AuthFiles, source_names: Vec<String>) -> anyhow::Result<Self> {
        Ok(match &files.tokens_file {
            None => Self::Anyone(Arc::new(Principal::anyone())),
            Some(path) => Self::WithTokens {
                table: Mutex::new(TokenTable::read(path, &source_names)?),
                source_names,
            },
        })
    }

    /// Says whether the server has tokens.
    pub fn reload(&self, files: &AuthFiles) -> anyhow::Result<bool> {
        match (self, &files.tokens_file) {
            (Self::Anyone(_), None) => Ok(false),
            (
                Self::WithTokens {
                    table,
                    source_names,
                },
                Some(path),
            ) => {
                let mut fresh = TokenTable::read(path, source_names)?;
                let mut table = lock(table);
                fresh.succeed(&table);
                *table = fresh;
                Ok(true)
            }
            _ => bail!("turning tokens on or off takes a restart"),
        }
    }

    /// `header` gives the value of `authorization`.
    pub fn authenticate<'a>(
        &self,
        header: impl FnOnce() -> Option<&'a str>,
    ) -> Result<Arc<Principal>, Error> {
        match self {
            Self::Anyone(anyone) => Ok(Arc::clone(anyone)),
            Self::WithTokens { table, .. } => lock(table).authenticate(header()),
        }
    }

    pub fn login(&self, user: &str) -> Login {
        match self {
            Self::Anyone(anyone) => Login::Open(Arc::clone(anyone)),
            Self::WithTokens { table, .. } => match lock(table).named(user) {
                Some((principal, Some(token))) => Login::Known(principal, token),
                Some(_) => Login::HashOnly,
                None => Login::Unknown,
            },
        }
    }

    /// Brings up to date the rights of a caller whose stream may be older than a reload.
    pub fn refresh(&self, caller: &mut Arc<Principal>) {
        if let Self::WithTokens { table, .. } = self
            && let Some(current) = lock(table).current(caller)
        {
            *caller = Arc::clone(current);
        }
    }
}
