//! Lets the callers of one question share the attempts to answer it.

use std::time::Instant;

use tokio::sync::Mutex;

use super::LedgerError;

/// One attempt runs at a time, and answers everybody who asked before it began. So however long
/// the queue behind a silent ledger, each caller waits for two attempts at most.
#[derive(Default)]
pub struct SharedAttempts(Mutex<Option<Finished>>);

struct Finished {
    began: Instant,
    result: Result<(), LedgerError>,
}

impl SharedAttempts {
    pub async fn join(
        &self,
        attempt: impl Future<Output = Result<(), LedgerError>>,
    ) -> Result<(), LedgerError> {
        let asked = Instant::now();
        let mut latest = self.0.lock().await;
        if let Some(fresh) = latest.as_ref().filter(|latest| latest.began >= asked) {
            return fresh.result.clone();
        }
        let (began, result) = (Instant::now(), attempt.await);
        latest.insert(Finished { began, result }).result.clone()
    }
}
