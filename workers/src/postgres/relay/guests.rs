//! What a client may not do on a connection that is not its own.

use super::{
    session_use::{Change, SessionUse},
    settings::AppliedSettings,
};

pub fn guest_refusal(what: &str) -> String {
    format!(
        "{what} needs a connection of the client's own, and this scope runs on another's, on another \
         node or on a replica; do it outside this transaction, or use the transaction-level kind"
    )
}

pub(super) const OWNER_HIDES_SETTING: &str = "this transaction's owner has a session setting whose \
    name was computed, which cannot be kept from other services; give set_config the name as a \
    literal or a parameter, or make the setting local";

/// Why a guest may not run SQL that does this.
pub(super) fn objection(uses: &SessionUse, settings: &AppliedSettings) -> Option<String> {
    let hidden = uses
        .may_hide_setting()
        .then_some("a session setting whose name is computed");
    if let Some(what) = uses.makes_state.or(uses.uses_state).or(hidden) {
        return Some(guest_refusal(what));
    }
    // PostgreSQL keeps one value for both, so the guest's would replace the transaction's.
    let is_local = |name: &&String| {
        settings.is_local(name) || uses.changes.contains(&Change::Local((*name).clone()))
    };
    let name = uses.changes.iter().find_map(|change| match change {
        Change::Set(name) | Change::Reset(name) => Some(name).filter(is_local),
        Change::ResetAll => settings.locals().next(),
        _ => None,
    })?;
    Some(format!(
        "this transaction has a SET LOCAL of {name}, so a scope on another's connection cannot \
         change the session's value; use SET LOCAL, or do it outside this transaction"
    ))
}
