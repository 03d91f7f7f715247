//! What connecting to any kind of database needs: its URL, and TLS.

pub(crate) mod tls;
pub(crate) mod url;
