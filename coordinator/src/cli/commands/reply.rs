//! A call's answer, or why there is none.

use std::{error::Error as _, fmt, iter, time::Duration};

use tokio::time::timeout;
use tonic::{Response, Status};
use tonic_types::StatusExt;
use txcoord_proto::{ERROR_DOMAIN, v1};

use crate::model::Reason;

#[derive(Debug)]
pub(super) enum CommandError {
    /// The coordinator's own error.
    Refused(v1::Error),
    /// Anything else, a proxy's error included. The call may have had its effect.
    Lost(String),
}

/// The limit is kept here and not sent, so that its end is never taken for the server's answer.
pub(super) async fn within<T>(
    limit: Duration,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, CommandError> {
    let late = |_| {
        let limit = humantime::format_duration(limit);
        CommandError::Lost(format!("--timeout of {limit} passed"))
    };
    Ok(timeout(limit, call).await.map_err(late)??.into_inner())
}

impl From<Status> for CommandError {
    fn from(status: Status) -> Self {
        let info = status.get_details_error_info();
        if let Some(info) = info.filter(|info| info.domain == ERROR_DOMAIN) {
            return Self::Refused(v1::Error {
                reason: info.reason,
                message: status.message().to_owned(),
                metadata: info.metadata,
            });
        }
        let root_cause = iter::successors(status.source(), |cause| (*cause).source()).last();
        Self::Lost(match root_cause {
            Some(cause) => cause.to_string(),
            None => format!("{:?} {}", status.code(), status.message()),
        })
    }
}

impl CommandError {
    pub fn is(&self, reason: Reason) -> bool {
        matches!(self, Self::Refused(error) if error.reason == reason.name())
    }
}

impl fmt::Display for CommandError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(_) if self.is(Reason::Unauthenticated) => formatter.write_str(
                "UNAUTHENTICATED: the server needs one of its tokens; set TXCOORD_TOKEN or --token-file",
            ),
            Self::Refused(error) => write!(formatter, "{}: {}", error.reason, error.message),
            Self::Lost(cause) => write!(formatter, "no answer from the coordinator ({cause})"),
        }
    }
}

impl std::error::Error for CommandError {}
