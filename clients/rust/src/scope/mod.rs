//! A scope that this process has opened.
//!
//! `state` holds it, and `ambient` knows the current one. [`OpenScope`] owns its life, `deferred` a late Begin, `settle`
//! finds out how a commit ended, and `callbacks` acts on that.

mod ambient;
mod callbacks;
mod deferred;
mod open;
mod registered;
mod savepoints;
mod settle;
mod state;

pub use self::{ambient::carry, state::ScopeKind};
pub(crate) use self::{
    open::OpenScope,
    registered::{Callback, Moment},
    settle::{Ending, verdict_by_id, verdict_by_key},
    state::{Parent, Place, Scope},
};
