//! The server's error numbers, and what the driver's errors mean for a connection.

use mysql_async::{Error, ServerError};

use crate::{Aftermath, ConnectError, Fault, SqlError};

pub(super) const NO_SUCH_SESSION: u16 = 1094;
const UNKNOWN_TIME_ZONE: u16 = 1298;
pub(super) const LOCK_WAIT_TIMEOUT: u16 = 1205;
pub(super) const INTERRUPTED: u16 = 1317;
/// XAER_RMFAIL, which is also the answer to an implicit commit.
pub(super) const WRONG_XA_STATE: u16 = 1399;

/// Whether the error itself says that the whole transaction is rolled back.
pub(super) fn says_rolled_back(error: &SqlError) -> bool {
    error.sqlstate.starts_with("XA1") || error.vendor_code == Some(1213)
}

/// A shutdown, a network error, a kill or an idle timeout. A SIGNAL can give the same SQLSTATEs.
pub(super) fn ends_session(error: &ServerError) -> bool {
    matches!(error.code, 1053 | 1152..=1161 | 1184 | 1927 | 3169)
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        match error {
            Error::Server(error) if !ends_session(&error) => Self::Sql(Box::new(SqlError {
                constraint: constraint(&error).map(str::to_owned),
                vendor_code: Some(error.code),
                sqlstate: error.state,
                message: error.message,
                aftermath: Aftermath::GoesOn,
                ..SqlError::default()
            })),
            error => Self::lost(format_args!(
                "its database connection failed: {}",
                ConnectError::from(error)
            )),
        }
    }
}

impl From<Error> for ConnectError {
    fn from(error: Error) -> Self {
        if let Error::Server(refusal) = &error {
            // The limits of the server, of every user, and of this user.
            let full = matches!(refusal.code, 1040 | 1203)
                || (refusal.code == 1226 && refusal.message.contains("max_user_connections"));
            let remedy = match refusal.code {
                UNKNOWN_TIME_ZONE => {
                    "; the server needs its zone tables loaded for a named time_zone, \
                     and takes an offset from -12:59 to +13:00"
                }
                _ => "",
            };
            return Self::refusal(&format!("{}{remedy}", refusal.message), full);
        }
        // Each of the driver's errors repeats its source.
        let mut cause: &dyn std::error::Error = &error;
        while let Some(source) = cause.source() {
            cause = source;
        }
        let cause = cause.to_string();
        if cause.contains("HandshakeFailure") {
            return Self::new(format!(
                "the server agreed on no TLS settings ({cause}); give it TLS 1.2 with ECDHE or \
                 TLS 1.3, or add ssl-mode=DISABLED to the URL to go without"
            ));
        }
        Self::new(cause)
    }
}

/// For a step of our own, after whose failure the session's state is not known.
pub(super) fn fatal(fault: impl Into<Fault>) -> Fault {
    match fault.into() {
        Fault::Sql(error) => Fault::lost(format_args!(
            "the database refused a step of the transaction: {}",
            error.message
        )),
        fault => fault,
    }
}

fn constraint(error: &ServerError) -> Option<&str> {
    let message = &error.message;
    let (rest, quote) = match error.code {
        // The duplicate value comes first, and may hold anything.
        1062 | 1586 => (message.rsplit_once(" for key '")?.1, '\''),
        1451 | 1452 | 4025 => (message.split_once("CONSTRAINT `")?.1, '`'),
        3819 => (message.split_once("constraint '")?.1, '\''),
        _ => return None,
    };
    Some(rest.split_once(quote)?.0)
}
