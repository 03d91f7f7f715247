//! A client's options, once they are checked.

use std::time::Duration;

use tonic::{metadata::AsciiMetadataValue, transport::Endpoint};

#[derive(Clone, Copy)]
pub(crate) struct Timeouts {
    pub connect: Duration,
    pub outcome: Duration,
    pub callback: Duration,
}

pub(crate) struct Settings {
    pub endpoint: Endpoint,
    pub authorization: Option<AsciiMetadataValue>,
    pub timeouts: Timeouts,
    pub defers_begin: bool,
}
