//! One statement's rows as a stream.

use futures_util::{Stream, stream};
use tokio::sync::mpsc;
use txcoord_workers::{Delivery, RowChunk, RowSink};

use super::{Caller, Checker, StatementRequest};
use crate::{actor::Batch, model::Error};

/// While these are unread the worker reads nothing, and TCP holds the database back.
const CHUNKS_IN_FLIGHT: usize = 2;

/// Dropping the stream cancels the statement.
pub fn stream(
    caller: &Caller,
    handle: &str,
    request: StatementRequest,
) -> Result<impl Stream<Item = Result<RowChunk, Error>> + Send + use<>, Error> {
    let scope = caller.scope_of(handle)?;
    caller.check_may_work_in(scope)?;
    let checked = Checker::new(caller).check(0, request, scope.source)?;
    let (sender, chunks) = mpsc::channel(CHUNKS_IN_FLIGHT);
    let batch = Batch {
        source: checked.source,
        statements: vec![checked.statement],
        delivery: Delivery::Stream(RowSink {
            sender,
            patience: caller.service.idle_timeout,
        }),
        undone_on_failure: false,
        max_result_bytes: caller.service.max_message_bytes,
    };
    let running = caller.work(scope.id, batch);
    Ok(stream::unfold(Some((chunks, running)), |state| async {
        let (mut chunks, running) = state?;
        match chunks.recv().await {
            Some(chunk) if chunk.rows_affected.is_none() => {
                Some((Ok(chunk), Some((chunks, running))))
            }
            // The last chunk says that all went well, so it waits for the coordinator's reply.
            last => match running.await {
                (_, Some(error)) => Some((Err(error), None)),
                (_, None) => Some((Ok(last?), None)),
            },
        }
    }))
}
