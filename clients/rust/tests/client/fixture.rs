//! What most tests need.

use std::sync::{Arc, Mutex};
pub use std::time::Duration;

use futures_util::future::BoxFuture;
pub use txcoord_client::{Propagation::*, *};
use txcoord_tests::proxy::{Moment, Proxy, Trap};
pub use txcoord_tests::{
    Env,
    database::WAIT_AT_GATE,
    wait::{LEEWAY, LEEWAY_MS, eventually},
};

/// How a Commit starts on a session: its field and length, then those of its handle.
const COMMIT_BYTES: [u8; 4] = [6 << 3 | 2, 90, 1 << 3 | 2, 88];

/// Runs a test with a current client on a fresh server.
pub async fn with_client(flags: &[&str], test: impl AsyncFnOnce(&Env) -> anyhow::Result<()>) {
    let env = Env::with(flags).await;
    let client = Client::new(env.server.endpoint()).unwrap();
    client.as_current(Box::pin(test(&env))).await.unwrap();
}

pub async fn behind_proxy(env: &Env) -> (Proxy, ClientBuilder) {
    let proxy = Proxy::to(env.server.addr(), Duration::ZERO).await;
    let builder = Client::builder(proxy.addr().to_string());
    (proxy, builder)
}

pub fn trap_commit(proxy: &Proxy, moment: Moment) -> Trap {
    proxy.trap(moment, &[COMMIT_BYTES])
}

pub async fn insert(key: i64) -> Result<()> {
    sql("insert into item values ($1)")
        .bind(key)
        .execute()
        .await
        .map(drop)
}

pub async fn raise(sqlstate: &str) -> Result<()> {
    sql(format!("do $$ begin raise sqlstate '{sqlstate}'; end $$"))
        .execute()
        .await
        .map(drop)
}

pub async fn scope<T, F: Future<Output = Result<T>>>(
    definition: impl Into<Definition>,
    body: impl FnOnce() -> F,
) -> Result<T> {
    transaction(definition).run(body).await
}

/// Runs `work` as another service would, with only the current scope's context.
pub async fn as_callee<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let (_, context) = middleware::outgoing_headers().remove(0);
    middleware::accept(&Client::current()?, Some(&context), None, work).await
}

pub fn kind() -> Option<ScopeKind> {
    current_scope().map(|scope| scope.kind)
}

pub fn transaction_id() -> String {
    current_scope().unwrap().transaction_id.unwrap()
}

#[track_caller]
pub fn refused<T: std::fmt::Debug>(result: Result<T>, reason: Reason) -> Error {
    let error = result.unwrap_err();
    assert_eq!(error.reason(), reason, "{error}");
    error
}

/// Records which callbacks ran.
#[derive(Clone, Default)]
pub struct Log(Arc<Mutex<Vec<String>>>);

impl Log {
    pub fn note(&self, event: impl Into<String>) -> BoxFuture<'static, Result<(), BoxError>> {
        let (log, event) = (self.clone(), event.into());
        Box::pin(async move {
            log.0.lock().unwrap().push(event);
            Ok(())
        })
    }

    /// Registers one callback of each kind.
    pub fn watch(&self, name: &str) -> Result<()> {
        before_commit(self.note(format!("{name} before")))?;
        after_commit(self.note(format!("{name} committed")))?;
        after_rollback(self.note(format!("{name} rolled back")))
    }

    pub fn events(&self) -> Vec<String> {
        self.0.lock().unwrap().clone()
    }

    pub async fn until(&self, expected: &[&str]) {
        eventually("the callbacks run", async || {
            self.events().len() >= expected.len()
        })
        .await;
        assert_eq!(self.events(), expected);
    }
}
