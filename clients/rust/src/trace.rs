//! W3C trace context.

pub(crate) const TRACEPARENT: &str = "traceparent";

/// The active span's, else the incoming one. Empty if there is neither.
pub(crate) fn traceparent(incoming: Option<&str>) -> String {
    #[cfg(feature = "opentelemetry")]
    if let Some(active) = otel::active() {
        return active;
    }
    incoming.unwrap_or_default().into()
}

/// The header in its version 00 form, if it is valid.
pub(crate) fn validate(header: &str) -> Option<String> {
    let mut parts = header.split('-');
    let mut field = |length: usize| {
        let is_hex = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
        parts
            .next()
            .filter(|part| part.len() == length && part.bytes().all(is_hex))
    };
    let (version, trace, span, flags) = (field(2)?, field(32)?, field(16)?, field(2)?);
    let is_zero = |id: &str| id.bytes().all(|byte| byte == b'0');
    // Later versions may add fields.
    let fits_version = version != "ff" && (version != "00" || parts.next().is_none());
    (fits_version && !is_zero(trace) && !is_zero(span))
        .then(|| format!("00-{trace}-{span}-{flags}"))
}

/// Runs `work` so that its spans belong to the incoming trace.
#[cfg(feature = "opentelemetry")]
pub(crate) async fn continue_trace<F: Future>(incoming: Option<&str>, work: F) -> F::Output {
    let mut work = std::pin::pin!(work);
    let Some(parent) = incoming.and_then(otel::remote_parent) else {
        return work.await;
    };
    std::future::poll_fn(|context| {
        let _attached = parent.clone().attach();
        work.as_mut().poll(context)
    })
    .await
}

#[cfg(not(feature = "opentelemetry"))]
pub(crate) fn continue_trace<F: Future>(_incoming: Option<&str>, work: F) -> F {
    work
}

#[cfg(feature = "opentelemetry")]
mod otel {
    use opentelemetry::{
        Context,
        trace::{SpanContext, SpanId, TraceContextExt, TraceFlags, TraceId, TraceState},
    };

    pub fn active() -> Option<String> {
        Context::map_current(|context| {
            let span = context.span();
            let span = span.span_context();
            let (trace, id, flags) = (span.trace_id(), span.span_id(), span.trace_flags());
            span.is_valid()
                .then(|| format!("00-{trace}-{id}-{flags:02x}"))
        })
    }

    /// `None` if the application has already continued that trace.
    pub fn remote_parent(traceparent: &str) -> Option<Context> {
        let mut parts = traceparent.split('-').skip(1);
        let trace = TraceId::from_hex(parts.next()?).ok()?;
        let span = SpanId::from_hex(parts.next()?).ok()?;
        let flags = TraceFlags::new(u8::from_str_radix(parts.next()?, 16).ok()?);
        let current = Context::current();
        let is_continued = current.span().span_context().trace_id() == trace;
        let remote = SpanContext::new(trace, span, flags, true, TraceState::NONE);
        (!is_continued).then(|| current.with_remote_span_context(remote))
    }
}
