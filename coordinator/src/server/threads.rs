//! The threads that serve clients. The coordinator and its workers always stay on the first.

use std::io;

use tokio::{
    net::TcpListener,
    runtime::{Builder, Handle, Runtime},
    task::JoinHandle,
};

/// `None` leaves the clients on the coordinator's thread.
pub(super) struct FrontEndThreads(Option<Runtime>);

impl FrontEndThreads {
    pub fn start(threads_in_all: usize) -> io::Result<Self> {
        let start = || {
            Builder::new_multi_thread()
                .worker_threads(threads_in_all - 1)
                .thread_name("front-end")
                .enable_all()
                .build()
        };
        (threads_in_all > 1).then(start).transpose().map(Self)
    }

    /// Runs `serve` on these threads, and with it every task that it spawns.
    pub fn spawn<F>(
        &self,
        listener: TcpListener,
        serve: impl FnOnce(TcpListener) -> F,
    ) -> io::Result<JoinHandle<F::Output>>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let runtime = self
            .0
            .as_ref()
            .map_or_else(Handle::current, |own| own.handle().clone());
        let _inside = runtime.enter();
        // A socket belongs to the runtime in which it was made.
        let listener = TcpListener::from_std(listener.into_std()?)?;
        Ok(runtime.spawn(serve(listener)))
    }
}

impl Drop for FrontEndThreads {
    fn drop(&mut self) {
        // A plain drop would block, which async code may not.
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}
