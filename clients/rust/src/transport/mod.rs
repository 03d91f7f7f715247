//! How operations reach the server.

mod link;
mod roster;
mod session;
mod task;

pub(crate) use self::{
    session::{Answer, Call, Operation, Session},
    task::open_session,
};
