//! libpq's `target_session_attrs`: the kind of server to connect to.

use super::parameters::take_choice;
use crate::{ConnectError, connect::url::Url};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Target {
    Any,
    /// What `any` means for a data source, which has writes to run.
    PreferWritable,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fit {
    Wanted,
    /// To be used only if no other server is wanted.
    Fallback,
}

impl Target {
    pub fn take_from(url: &mut Url, is_replica: bool) -> Result<Self, ConnectError> {
        let any = match is_replica {
            true => Self::Any,
            false => Self::PreferWritable,
        };
        let choices = [
            ("any", any),
            ("read-write", Self::ReadWrite),
            ("read-only", Self::ReadOnly),
            ("primary", Self::Primary),
            ("standby", Self::Standby),
            ("prefer-standby", Self::PreferStandby),
        ];
        Ok(take_choice(url, "target_session_attrs", &choices)?.unwrap_or(any))
    }

    pub fn fit(self, is_standby: bool, is_read_only: bool) -> Result<Fit, ConnectError> {
        let (found, wanted) = match self {
            Self::ReadWrite if is_read_only => ("read-only", "read-write"),
            Self::ReadOnly if !is_read_only => ("writable", "read-only"),
            Self::Primary if is_standby => ("a standby", "primary"),
            Self::Standby if !is_standby => ("a primary", "standby"),
            Self::PreferWritable if is_read_only => return Ok(Fit::Fallback),
            Self::PreferStandby if !is_standby => return Ok(Fit::Fallback),
            _ => return Ok(Fit::Wanted),
        };
        Err(ConnectError::new(format!(
            "it is {found}, and target_session_attrs is {wanted}"
        )))
    }
}
