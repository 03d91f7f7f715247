//! Turns the registry's events into spans. With export off there are no events, and it is empty.

use std::{sync::Arc, time::Duration};

use opentelemetry::{
    Array, Context, KeyValue, StringValue, Value,
    trace::{SpanContext, Status, TraceContextExt},
};
use rustc_hash::FxHashMap;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;
use txcoord_workers::{SpanNames, Statement, StatementTracer, Trace, Work, WorkerId};

use super::trace_hints::{self, Hint, Tally};
use crate::{
    model::{
        CallId, Cause, Definition, Error, Event, Isolation, Kind, NodeId, Opened, Outcome,
        Propagation, ScopeId, Transition,
    },
    text::one_line,
};

pub(super) struct Tracer {
    node: NodeId,
    /// `None` with export off.
    tracer: Option<Arc<StatementTracer>>,
    names: SpanNames,
    scopes: FxHashMap<ScopeId, TracedScope>,
    /// Named-savepoint steps, which end with their call.
    steps: FxHashMap<CallId, Span>,
    /// For each work queue that waits for a worker.
    acquiring: FxHashMap<ScopeId, (CallId, Span)>,
}

struct TracedScope {
    span: Span,
    /// For the spans under it.
    trace: Trace,
    /// The caller's span that this scope, or its nearest ancestor, was opened under.
    opened_under: Option<SpanContext>,
    attributes: Vec<KeyValue>,
    /// Its commit or rollback.
    ending: Option<Span>,
    parent: Option<ScopeId>,
    tally: Tally,
}

impl Tracer {
    pub fn new(node: NodeId, tracer: Option<StatementTracer>) -> Self {
        Self {
            node,
            tracer: tracer.map(Arc::new),
            names: SpanNames::default(),
            scopes: FxHashMap::default(),
            steps: FxHashMap::default(),
            acquiring: FxHashMap::default(),
        }
    }

    /// Where a call's spans go, unless they would not be exported.
    pub fn place(&self, scope: ScopeId, caller_span: Option<&SpanContext>) -> Option<Trace> {
        let trace = self.scopes.get(&scope)?.place(caller_span);
        is_sampled(&trace).then_some(trace)
    }

    /// The parent for a log line about the scope.
    pub fn span(&self, scope: ScopeId) -> Option<tracing::Id> {
        self.scopes.get(&scope)?.span.id()
    }

    /// Under the scope's commit or rollback.
    pub fn place_in_ending(&self, scope: ScopeId) -> Option<Trace> {
        let scope = self.scopes.get(&scope)?;
        let parent = remote(scope.ending.as_ref()?.context().span().span_context());
        Some(Trace {
            parent,
            ..scope.trace.clone()
        })
    }

    pub fn trace_id(&self, scope: ScopeId) -> String {
        let trace = self.place(scope, None);
        trace
            .map(|trace| trace.parent.span().span_context().trace_id().to_string())
            .unwrap_or_default()
    }

    /// `find_call` gives a call's scope and its caller's span.
    pub fn record<'a>(
        &mut self,
        event: Event,
        find_call: impl Fn(CallId) -> Option<(Option<ScopeId>, Option<&'a SpanContext>)>,
    ) {
        let caller_span = |call: CallId| find_call(call).and_then(|(_, span)| span);
        match event {
            Event::Opened {
                call,
                opened,
                parent,
                definition,
            } => {
                let attributes =
                    attributes(&definition, opened.kind, opened.isolation, opened.read_only);
                self.open(&opened, parent, &definition, attributes, caller_span(call));
            }
            Event::Suspended { scope, call } => {
                drop(self.start(scope, caller_span(call), "tx.suspend"))
            }
            Event::Resumed { scope } => drop(self.start(scope, None, "tx.resume")),
            Event::Transition {
                scope,
                call,
                step,
                cause,
            } => self.start_step(scope, call, call.and_then(caller_span), step, cause),
            Event::Acquiring { queue, call } => {
                if let Some((Some(scope), caller_span)) = find_call(call)
                    && let Some(trace) = self.place(scope, caller_span)
                {
                    self.acquiring
                        .insert(queue, (call, trace.start("pool.acquire", &[])));
                }
            }
            Event::Closed {
                scope,
                outcome,
                cause,
                error,
            } => self.close(scope, outcome, cause.as_ref(), error.as_ref()),
        }
    }

    pub fn granted(&mut self, queue: ScopeId, worker: WorkerId, is_replica: bool) {
        if let Some((_, span)) = self.acquiring.get(&queue) {
            span.set_attribute("tx.worker", worker.to_string());
        }
        if let Some(owner) = self.scopes.get_mut(&queue)
            && !owner.trace.transaction_id.is_empty()
        {
            let route = if is_replica { "replica" } else { "primary" };
            let attributes = &mut owner.attributes;
            attributes.retain(|old| !matches!(old.key.as_str(), "tx.worker" | "tx.route"));
            attributes.push(KeyValue::new("tx.route", route));
            attributes.push(KeyValue::new("tx.worker", worker.to_string()));
        }
    }

    /// The worker ends `pool.acquire`, since it may still have to open a connection.
    pub fn hand_over_wait(&mut self, queue: ScopeId, work: &mut Work) {
        if let (Some((_, span)), Some(trace)) = (self.acquiring.remove(&queue), &mut work.trace) {
            trace.acquiring = Some(span);
        }
    }

    pub fn note_statements(&mut self, scope: ScopeId, statements: &[Statement]) {
        if let Some(scope) = self.scopes.get_mut(&scope) {
            statements
                .iter()
                .for_each(|statement| scope.tally.add(&statement.sql, 1));
        }
    }

    /// `gap` is how long the work queue has held its workers without a task.
    pub fn note_gap(&mut self, queue: ScopeId, gap: impl FnOnce() -> Option<Duration>) {
        if let Some(scope) = self.scopes.get_mut(&queue)
            && let Some(hint) = gap().and_then(trace_hints::on_gap)
        {
            add_hint(&scope.span, hint);
        }
    }

    pub fn answered(&mut self, call: CallId, scope: Option<ScopeId>, error: Option<&Error>) {
        let step = self.steps.remove(&call);
        let Some(error) = error else { return };
        let waits = self
            .acquiring
            .extract_if(|_, (waiting, _)| *waiting == call);
        for span in waits.map(|(_, (_, span))| span).chain(step) {
            fail(&span, error);
        }
        if let Some(scope) = scope.and_then(|scope| self.scopes.get_mut(&scope)) {
            let details = vec![
                KeyValue::new("error.type", error.reason().name()),
                KeyValue::new("error.message", error.cause().public().to_owned()),
            ];
            scope.span.add_event("tx.error", details);
        }
    }

    fn open(
        &mut self,
        opened: &Opened,
        parent: Option<ScopeId>,
        definition: &Definition,
        attributes: Vec<KeyValue>,
        caller_span: Option<&SpanContext>,
    ) {
        let Some(tracer) = self.tracer.clone() else {
            return;
        };
        let parent_id = parent;
        let parent = parent.and_then(|parent| self.scopes.get(&parent));
        let (context, link) = match parent.map(|parent| parent.place(caller_span)) {
            Some(place) => (place.parent, place.link),
            None => (caller_span.map_or_else(Context::new, remote), None),
        };
        let transaction_id = opened.transaction.map(|id| self.node.transaction_id(id));
        let mut trace = Trace {
            tracer,
            parent: context,
            link,
            transaction_id: transaction_id.unwrap_or_default().into(),
            scope_name: Arc::from(definition.name.as_str()),
            route: None,
            acquiring: None,
        };
        let span = trace.start("tx.scope", &[]);
        for warning in &opened.warnings {
            add_hint(&span, trace_hints::on_warning(warning));
        }
        trace.parent = remote(span.context().span().span_context());
        trace.link = None;
        if is_sampled(&trace) {
            span.context().span().update_name(self.name_of(definition));
        }
        let opened_under = caller_span
            .or(parent.and_then(|parent| parent.opened_under.as_ref()))
            .cloned();
        let traced = TracedScope {
            span,
            trace,
            opened_under,
            attributes,
            ending: None,
            parent: parent_id,
            tally: Tally::default(),
        };
        self.scopes.insert(opened.scope, traced);
        match opened.kind {
            Kind::New => drop(self.start(opened.scope, None, "tx.begin")),
            Kind::Savepoint => drop(self.start(opened.scope, None, "tx.savepoint")),
            Kind::Joined | Kind::None => {}
        }
    }

    fn name_of(&self, definition: &Definition) -> String {
        let name = self.names.admit(&one_line(&definition.name));
        let name = format!("tx.scope {}", name.unwrap_or_default());
        match definition.propagation {
            Propagation::Required => name.trim_end().to_owned(),
            other => format!("{} ({})", name.trim_end(), other.name()),
        }
    }

    fn start(
        &self,
        scope: ScopeId,
        caller_span: Option<&SpanContext>,
        name: &'static str,
    ) -> Option<Span> {
        let trace = self.place(scope, caller_span)?;
        Some(trace.start(name, &self.scopes.get(&scope)?.attributes))
    }

    fn start_step(
        &mut self,
        scope: ScopeId,
        call: Option<CallId>,
        caller_span: Option<&SpanContext>,
        step: Transition,
        cause: Option<Cause>,
    ) {
        let name = match step {
            Transition::Commit => "tx.commit",
            Transition::Rollback => "tx.rollback",
            Transition::CreateNamed => "tx.savepoint",
            Transition::ReleaseNested | Transition::ReleaseNamed => "tx.savepoint.release",
            Transition::RollBackNested | Transition::RollBackToNamed => "tx.savepoint.rollback",
        };
        let Some(span) = self.start(scope, caller_span, name) else {
            return;
        };
        match (step, call, self.scopes.get_mut(&scope)) {
            (
                Transition::CreateNamed | Transition::ReleaseNamed | Transition::RollBackToNamed,
                Some(call),
                _,
            ) => {
                explain(&span, cause.as_ref());
                self.steps.insert(call, span);
            }
            (_, _, Some(scope)) => scope.ending = Some(span),
            _ => {}
        }
    }

    fn close(
        &mut self,
        id: ScopeId,
        outcome: Outcome,
        cause: Option<&Cause>,
        error: Option<&Error>,
    ) {
        self.acquiring.remove(&id);
        let Some(scope) = self.scopes.remove(&id) else {
            return;
        };
        scope.span.context().span().set_attributes(scope.attributes);
        let parent = scope.parent.and_then(|parent| self.scopes.get_mut(&parent));
        let repeats = scope.tally.close(parent.map(|parent| &mut parent.tally));
        for (sql, count) in repeats.iter().filter(|_| is_sampled(&scope.trace)) {
            let text = scope.trace.tracer.query_text(sql);
            add_hint(&scope.span, trace_hints::on_repeats(text, *count));
        }
        for span in scope.ending.into_iter().chain([scope.span]) {
            span.set_attribute("tx.outcome", outcome.name());
            explain(&span, cause);
            if let Some(error) = error {
                fail(&span, error);
            }
        }
    }
}

impl TracedScope {
    /// A call's own span is the parent, unless the scope is already under it.
    fn place(&self, caller_span: Option<&SpanContext>) -> Trace {
        let is_new = |span: &&SpanContext| {
            self.opened_under
                .as_ref()
                .is_none_or(|under| under.span_id() != span.span_id())
        };
        match caller_span.filter(is_new) {
            Some(span) => Trace {
                parent: remote(span),
                link: Some(self.trace.parent.span().span_context().clone()),
                ..self.trace.clone()
            },
            None => self.trace.clone(),
        }
    }
}

fn is_sampled(trace: &Trace) -> bool {
    trace.parent.span().span_context().is_sampled()
}

fn remote(span: &SpanContext) -> Context {
    Context::new().with_remote_span_context(span.clone())
}

fn attributes(
    definition: &Definition,
    kind: Kind,
    isolation: Option<Isolation>,
    read_only: bool,
) -> Vec<KeyValue> {
    let labels = definition.labels.iter().cloned().map(StringValue::from);
    let mut attributes = vec![
        KeyValue::new("tx.kind", kind.name()),
        KeyValue::new("tx.propagation", definition.propagation.name()),
        KeyValue::new("tx.read_only", read_only),
        KeyValue::new("tx.labels", Value::Array(Array::String(labels.collect()))),
    ];
    attributes.extend(isolation.map(|level| KeyValue::new("tx.isolation", level.name())));
    attributes
}

fn add_hint(span: &Span, (name, attributes): Hint) {
    span.add_event(name, attributes);
}

fn explain(span: &Span, cause: Option<&Cause>) {
    if let Some(cause) = cause {
        span.set_attribute("tx.rollback.cause", cause.public().to_owned());
    }
}

pub(super) fn fail(span: &Span, error: &Error) {
    span.set_attribute("error.type", error.reason().name());
    span.set_status(Status::error(error.cause().public().to_owned()));
}
