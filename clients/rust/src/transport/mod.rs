//! How operations reach the server.

mod chunks;
mod link;
mod roster;
mod session;
mod task;

pub(crate) use self::{
    chunks::Chunks,
    session::{Answer, Call, Operation, Session},
    task::open_session,
};
