//! Query: one statement's rows as a stream.

use futures_util::{FutureExt, Stream, stream};
use tokio::sync::mpsc;

use txcoord_proto::packed;
use txcoord_workers::{Delivery, RowSink};

use super::{Call, statements::Checker};
use crate::{actor::Batch, model::Error};

/// While these are unread the worker reads nothing, and TCP holds the database back.
const CHUNKS_IN_FLIGHT: usize = 2;

impl Call {
    /// Dropping the stream cancels the statement.
    pub(super) fn query(
        self,
        request: packed::QueryRequest,
    ) -> Result<impl Stream<Item = Result<packed::QueryResponse, Error>> + Send + use<>, Error>
    {
        let scope = self.scope_of(&request.handle)?;
        self.check_may_work_in(scope)?;
        let statement = request
            .statement
            .ok_or_else(|| Error::invalid("statement", "it is missing"))?;
        let statement = Checker::new(&self).check(0, statement, scope.source)?;
        let (sender, chunks) = mpsc::channel(CHUNKS_IN_FLIGHT);
        let batch = Batch {
            source: statement.source,
            statements: vec![statement.into()],
            delivery: Delivery::Stream(RowSink {
                sender,
                patience: self.edge.idle_timeout,
            }),
            undone_on_failure: false,
            max_result_bytes: self.edge.max_message_bytes,
        };
        let mut running = async move {
            self.edge
                .coordinator
                .work(scope.id, batch, self.span)
                .await
                .1
        }
        .boxed();
        // The block submits it at its first poll.
        if let Some(answer) = (&mut running).now_or_never() {
            running = std::future::ready(answer).boxed();
        }
        Ok(stream::unfold(Some((chunks, running)), |state| async {
            let (mut chunks, running) = state?;
            match chunks.recv().await {
                Some(chunk) if chunk.rows_affected.is_none() => {
                    Some((Ok(chunk), Some((chunks, running))))
                }
                // The last chunk says that all went well, so it waits for the coordinator's word.
                last => Some((
                    running
                        .await
                        .map_or(last.map(Ok), |error| Some(Err(error)))?,
                    None,
                )),
            }
        }))
    }
}
