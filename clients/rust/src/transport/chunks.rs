//! A query's messages. They can be set aside in a file, so that its transaction is free for other work.

use std::{
    collections::VecDeque,
    fs::File,
    future::poll_fn,
    io::{self, Read, Seek, SeekFrom, Write},
    sync::Mutex,
    task::{Context, Poll, Waker, ready},
};

use futures_util::StreamExt;
use prost::Message;
use tonic::Streaming;
use txcoord_proto::v1 as pb;

use crate::{
    error::{Error, Reason, Result},
    lock::lock,
};

pub(crate) struct Chunks(Mutex<State>);

struct State {
    /// `None` once it has ended.
    stream: Option<Streaming<pb::QueryResponse>>,
    failure: Option<Error>,
    file: Option<File>,
    /// The place and length of each unread message in the file.
    unread: VecDeque<(u64, usize)>,
    /// The stream wakes only the task that polled it last.
    waiting: Vec<Waker>,
}

impl Chunks {
    pub fn new(stream: Streaming<pb::QueryResponse>) -> Self {
        Self(Mutex::new(State {
            stream: Some(stream),
            failure: None,
            file: None,
            unread: VecDeque::new(),
            waiting: Vec::new(),
        }))
    }

    pub async fn next(&self) -> Result<Option<pb::QueryResponse>> {
        poll_fn(|context| {
            let mut state = lock(&self.0);
            if let Some((start, length)) = state.unread.pop_front() {
                return Poll::Ready(state.read(start, length).map(Some).map_err(file_error));
            }
            let chunk = ready!(state.poll_stream(context));
            Poll::Ready(state.failure.take().map_or(Ok(chunk), Err))
        })
        .await
    }

    /// Takes all the rest from the server. A failure is left for the reader.
    pub async fn spool(&self) {
        poll_fn(|context| {
            let mut state = lock(&self.0);
            while let Some(chunk) = ready!(state.poll_stream(context)) {
                if let Err(error) = state.write(&chunk) {
                    (state.stream, state.failure) = (None, Some(file_error(error)));
                }
            }
            Poll::Ready(())
        })
        .await
    }
}

impl State {
    fn poll_stream(&mut self, context: &mut Context<'_>) -> Poll<Option<pb::QueryResponse>> {
        let Some(stream) = &mut self.stream else {
            return Poll::Ready(None);
        };
        let polled = stream.poll_next_unpin(context);
        self.waiting
            .retain(|waker| !waker.will_wake(context.waker()));
        let Poll::Ready(next) = polled else {
            self.waiting.push(context.waker().clone());
            return Poll::Pending;
        };
        self.waiting.drain(..).for_each(Waker::wake);
        if let Some(Ok(chunk)) = next {
            return Poll::Ready(Some(chunk));
        }
        self.stream = None;
        self.failure = next
            .and_then(|ended| ended.err())
            .map(|status| Error::from_status(&status));
        Poll::Ready(None)
    }

    fn write(&mut self, chunk: &pb::QueryResponse) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile()?),
        };
        let (start, bytes) = (file.seek(SeekFrom::End(0))?, chunk.encode_to_vec());
        file.write_all(&bytes)?;
        self.unread.push_back((start, bytes.len()));
        Ok(())
    }

    fn read(&mut self, start: u64, length: usize) -> io::Result<pb::QueryResponse> {
        let (file, mut bytes) = (
            self.file.as_mut().ok_or(io::ErrorKind::NotFound)?,
            vec![0; length],
        );
        file.seek(SeekFrom::Start(start))?;
        file.read_exact(&mut bytes)?;
        Ok(pb::QueryResponse::decode(&*bytes)?)
    }
}

fn file_error(error: io::Error) -> Error {
    Error::new(
        Reason::UnexpectedResult,
        format!("a stream's rows could not be kept in a temporary file: {error}"),
    )
}
