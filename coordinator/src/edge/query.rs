//! Query: one statement's rows as a stream.

use futures_util::{FutureExt, Stream, StreamExt, stream};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use txcoord_proto::v1;
use txcoord_workers::{Delivery, RowSink};

use super::{Call, MAX_MESSAGE_BYTES, statements::Checker};
use crate::{actor::Batch, model::Error};

/// While these are unread the worker reads nothing, and TCP holds the database back.
const CHUNKS_IN_FLIGHT: usize = 2;

impl Call {
    /// Dropping the stream cancels the statement.
    pub(super) fn query(
        self,
        request: v1::QueryRequest,
    ) -> Result<impl Stream<Item = Result<v1::QueryResponse, Error>> + Send + use<>, Error> {
        let scope = self.scope_of(&request.handle)?;
        let statement = request
            .statement
            .ok_or_else(|| Error::invalid("statement", "it is missing"))?;
        let statement = Checker::new(&self.edge.sources).check(0, statement, scope.source)?;
        let (sender, chunks) = mpsc::channel(CHUNKS_IN_FLIGHT);
        let batch = Batch {
            source: statement.source,
            statements: vec![statement.into()],
            delivery: Delivery::Stream(RowSink {
                sender,
                patience: self.edge.idle_timeout,
            }),
            undone_on_failure: false,
            max_result_bytes: MAX_MESSAGE_BYTES,
        };
        let mut running = async move {
            self.edge
                .coordinator
                .work(scope.id, batch, self.span)
                .await
                .1
        }
        .boxed();
        // One poll submits it. Its answer is read after the last chunk, when the worker lets go.
        let early_answer = (&mut running).now_or_never();
        let ending = stream::once(async move {
            match early_answer {
                Some(failure) => failure,
                None => running.await,
            }
        });
        Ok(ReceiverStream::new(chunks)
            .map(Ok)
            .chain(ending.filter_map(|failure| async { failure.map(Err) })))
    }
}
