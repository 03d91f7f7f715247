//! SIGHUP: reads the options again, and then the passwords, tokens and certificates that they name.
//!
//! Each part is replaced whole, or else kept, whatever happens to the others.

use std::sync::Arc;

use anyhow::{anyhow, bail};
use tokio::sync::{Notify, oneshot};

use super::ServeFlags;
use crate::{
    frontend::auth::{AuthFiles, Callers, Certificates},
    sources::{DatabaseUrl, Sources},
    text::one_line,
};

#[derive(Clone)]
pub(super) struct Reloader {
    pub read_options: fn() -> anyhow::Result<ServeFlags>,
    /// The latest that could be read.
    pub files: AuthFiles,
    /// For the data sources, and then the replicas.
    pub urls: Vec<DatabaseUrl>,
    pub sources: Arc<Sources>,
    pub callers: Arc<Callers>,
    pub certificates: Option<Arc<Certificates>>,
}

impl Reloader {
    pub async fn serve(mut self, requests: Arc<Notify>) {
        loop {
            requests.notified().await;
            self.reload().await;
        }
    }

    async fn reload(&mut self) {
        match off_thread(self.read_options).await {
            Ok(options) => {
                self.files = options.server.auth_files();
                if !options.database_url.is_empty() {
                    self.urls = [options.database_url, options.replica_url].concat();
                }
            }
            Err(error) => log_kept("options", &error),
        }
        let this = self.clone();
        let tokens = off_thread(move || this.callers.reload(&this.files)).await;
        log("tokens", tokens);
        let this = self.clone();
        let certificates = off_thread(move || this.reload_certificates()).await;
        log("certificates", certificates);
        self.reload_databases().await;
        tracing::info!("finished the reload that SIGHUP asked for");
    }

    async fn reload_databases(&self) {
        let names = self.sources.iter().map(|(_, source)| &*source.name);
        if !names.eq(self.urls.iter().map(|url| url.name.as_str())) {
            let error =
                anyhow!("adding, removing or reordering data sources and replicas takes a restart");
            return log_kept("database URLs", &error);
        }
        for ((_, source), DatabaseUrl { name, url }) in self.sources.iter().zip(&self.urls) {
            let kind = if source.replica_of.is_some() {
                "a replica of"
            } else {
                "data source"
            };
            let reloaded = source.database.reload(url).await;
            let part = format!("login of {kind} {name}");
            log(&part, reloaded.map(|()| true).map_err(Into::into));
        }
    }

    /// Says whether the server has any.
    fn reload_certificates(&self) -> anyhow::Result<bool> {
        match &self.certificates {
            Some(certificates) => certificates.reload(&self.files).map(|()| true),
            None if self.files.tls_cert.is_some() => bail!("turning TLS on takes a restart"),
            None => Ok(false),
        }
    }
}

/// A read can hang, as of a pipe that nobody writes to. That must hold up neither the transactions
/// nor the exit, which would wait for one of tokio's blocking threads.
async fn off_thread<T: Send + 'static>(
    read: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<T> {
    let (sender, result) = oneshot::channel();
    std::thread::Builder::new().spawn(move || sender.send(read()).is_ok())?;
    result.await.map_err(|_| anyhow!("reading them failed"))?
}

/// `Ok(false)` means that the server has no such part.
fn log(part: &str, reloaded: anyhow::Result<bool>) {
    match reloaded {
        Ok(true) => tracing::info!("reloaded the {part}"),
        Ok(false) => {}
        Err(error) => log_kept(part, &error),
    }
}

fn log_kept(part: &str, error: &anyhow::Error) {
    tracing::warn!("kept the old {part}: {}", one_line(&format!("{error:#}")));
}
