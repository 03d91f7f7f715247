//! Keeps a copy of the spans on their way to export, for a command that shows them.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use opentelemetry_sdk::{
    error::OTelSdkResult,
    trace::{Span, SpanData, SpanProcessor},
};

use crate::lock;

/// Other callers may be at work too.
const MAX_SPANS: usize = 10_000;

#[derive(Clone, Debug)]
pub struct Recorder(Arc<Mutex<Option<Vec<SpanData>>>>);

impl Recorder {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Some(Vec::new()))))
    }

    /// Gives the spans that have ended, and keeps no more.
    pub fn finish(&self) -> Vec<SpanData> {
        lock(&self.0).take().unwrap_or_default()
    }
}

impl SpanProcessor for Recorder {
    fn on_start(&self, _: &mut Span, _: &opentelemetry::Context) {}

    fn on_end(&self, span: SpanData) {
        if let Some(spans) = lock(&self.0)
            .as_mut()
            .filter(|spans| spans.len() < MAX_SPANS)
        {
            spans.push(span);
        }
    }

    fn force_flush(&self) -> OTelSdkResult {
        Ok(())
    }

    fn shutdown_with_timeout(&self, _: Duration) -> OTelSdkResult {
        Ok(())
    }
}
