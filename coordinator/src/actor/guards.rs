//! What the coordinator is told when a call's future is dropped.

use actix::Addr;

use super::{
    Coordinator,
    handle::{Command, notify, submit},
};
use crate::model::{CallId, Cause, Ending, Opened, Request, ScopeId};

/// A request that has more statements to bring.
pub struct UnderWay {
    address: Addr<Coordinator>,
    scope: ScopeId,
}

impl UnderWay {
    pub(super) fn new(address: Addr<Coordinator>, scope: ScopeId) -> Self {
        let request = Self { address, scope };
        request.report(true);
        request
    }

    fn report(&self, is_under_way: bool) {
        let scope = self.scope;
        notify(&self.address, move |actor| {
            actor.registry.track_request(scope, is_under_way)
        });
    }
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        self.report(false);
    }
}

pub(super) struct AbandonOnDrop<'a> {
    pub address: &'a Addr<Coordinator>,
    pub call: Option<CallId>,
}

impl AbandonOnDrop<'_> {
    pub fn disarm(mut self) {
        self.call = None;
    }
}

impl Drop for AbandonOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(call) = self.call {
            self.address.do_send(Command::Abandon(call));
        }
    }
}

/// A scope that rolls back when dropped, until somebody takes charge of it.
pub struct OpenScope {
    pub opened: Opened,
    pub trace_id: String,
    owner: Option<Addr<Coordinator>>,
}

impl OpenScope {
    pub(super) fn new(opened: Opened, trace_id: String, address: Addr<Coordinator>) -> Self {
        Self {
            opened,
            trace_id,
            owner: Some(address),
        }
    }

    /// The scope has ended, or its handle is on its way to the caller.
    pub fn disarm(&mut self) {
        self.owner = None;
    }
}

impl Drop for OpenScope {
    fn drop(&mut self) {
        if let Some(address) = &self.owner {
            let how = Ending::Rollback(Cause::new("its caller hung up or its deadline passed"));
            submit(
                address,
                Request::End {
                    scope: self.opened.scope,
                    how,
                },
                None,
                None,
            );
        }
    }
}
