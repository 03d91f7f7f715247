//! Handles and contexts. They are signed, so none can be guessed and none need be stored.
//!
//! During an upgrade nodes of other releases forward them, so the layout must stay as it is.

use ring::hmac;
use subtle::ConstantTimeEq;

use super::Principal;
use crate::model::{Error, Kind, NodeId, Reason, ScopeId, SourceId};

const BODY_BYTES: usize = 28;
const SIGNATURE_BYTES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Handle = 1,
    Context = 2,
}

/// What a token says of its scope.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ScopeRef {
    pub id: ScopeId,
    pub kind: Kind,
    /// Where its statements go unless they say otherwise.
    pub source: SourceId,
}

pub(super) struct Tokens {
    node: NodeId,
    key: hmac::Key,
}

impl Tokens {
    pub fn new(node: NodeId) -> Self {
        Self {
            node,
            key: hmac::Key::new(hmac::HMAC_SHA256, &rand::random::<[u8; 32]>()),
        }
    }

    pub fn issue(&self, role: Role, scope: ScopeRef, owner: &Principal) -> String {
        let mut token = [0; BODY_BYTES + SIGNATURE_BYTES];
        token[0] = role as u8;
        let kind = Kind::ALL.iter().position(|kind| *kind == scope.kind);
        token[1] = kind.unwrap_or_default() as u8;
        token[2..4].copy_from_slice(&(scope.source.0 as u16).to_be_bytes());
        token[4..12].copy_from_slice(&self.node.0.to_be_bytes());
        token[12..20].copy_from_slice(&scope.id.0.to_be_bytes());
        token[20..28].copy_from_slice(&owner.fingerprint);
        let signature = hmac::sign(&self.key, &token[..BODY_BYTES]);
        token[BODY_BYTES..].copy_from_slice(&signature.as_ref()[..SIGNATURE_BYTES]);
        hex::encode(token)
    }

    pub fn read(&self, role: Role, text: &str, caller: &Principal) -> Result<ScopeRef, Error> {
        if text.is_empty() {
            let problem = "it is empty; pass the Scope.handle that Begin returned";
            return Err(Error::invalid("handle", problem));
        }
        let unknown = || match decode(text) {
            Some(_) => Error::unknown_scope(),
            None => Error::new(
                Reason::UnknownScope,
                "that text is not a context or a handle that txcoord gives out",
            ),
        };
        let (found, scope, owner) = self.verify(text).ok_or_else(unknown)?;
        if found == role as u8 {
            let is_own = owner == caller.fingerprint;
            if !is_own {
                caller.check_not_revoked()?;
            }
            let allowed = role == Role::Context || is_own;
            let problem = || "did not open that scope; join it by its context".into();
            return caller.require(allowed, problem).map(|()| scope);
        }
        let message = match role {
            Role::Handle => {
                "that is a context, which only opens child scopes; pass it to Begin, and use the new scope's handle"
            }
            Role::Context => {
                "that is a handle, which must stay with its owner; pass Scope.context as parent_context"
            }
        };
        Err(Error::new(Reason::UnknownScope, message))
    }

    fn verify(&self, text: &str) -> Option<(u8, ScopeRef, [u8; 8])> {
        let token = decode(text)?;
        let (body, signature) = token.split_at(BODY_BYTES);
        let expected = hmac::sign(&self.key, body);
        bool::from(signature.ct_eq(&expected.as_ref()[..SIGNATURE_BYTES])).then_some(())?;
        Some((body[0], scope_in(body)?, body[20..28].try_into().ok()?))
    }
}

/// What a handle or a context claims. Only the node that it names can check it.
pub fn peek(text: &str) -> Option<(NodeId, ScopeRef)> {
    let token = decode(text)?;
    let node = NodeId(u64::from_be_bytes(token[4..12].try_into().ok()?));
    Some((node, scope_in(&token)?))
}

fn decode(text: &str) -> Option<[u8; BODY_BYTES + SIGNATURE_BYTES]> {
    let mut token = [0; BODY_BYTES + SIGNATURE_BYTES];
    hex::decode_to_slice(text, &mut token).ok().map(|()| token)
}

fn scope_in(body: &[u8]) -> Option<ScopeRef> {
    Some(ScopeRef {
        id: ScopeId(u64::from_be_bytes(body[12..20].try_into().ok()?)),
        kind: *Kind::ALL.get(usize::from(body[1]))?,
        source: SourceId(u16::from_be_bytes([body[2], body[3]]).into()),
    })
}
