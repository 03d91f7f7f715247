//! Who may connect.

mod callers;
mod tls;
mod tokens;

use std::path::PathBuf;

use self::tokens::TokenTable;
pub use self::{
    callers::{Callers, Login},
    tls::{Certificates, read_pem},
};

/// The options of the same names.
#[derive(Clone)]
pub struct AuthFiles {
    pub tokens_file: Option<PathBuf>,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub tls_client_ca: Option<PathBuf>,
    pub cluster_tls_ca: Option<PathBuf>,
    pub cluster_tls_name: Option<String>,
}
