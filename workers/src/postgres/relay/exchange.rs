//! Sends a client's steps in one round trip, with our own statements before and behind them.
//!
//! There is one Sync, at the end. After an error the database skips to it, a Query included, so
//! nothing runs behind a failed reset, setting or `BEGIN`.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;
use postgres_protocol::message::frontend;

use super::{
    ClientSql, Prepared, Relay, Session, Step, Visit,
    client::put_parts,
    replies::{Awaited, Own},
};
use crate::{
    Doubt, Fault, Work,
    connection::DoubtCell,
    output::Output,
    postgres::{
        connection::PgConnection,
        internal_statements::RESET,
        reset::Residue,
        wire::{OWN_PORTAL, TransactionStatus},
    },
};

const PARSE_COMPLETE: Bytes = Bytes::from_static(b"1\0\0\0\x04");

/// No parameters, and results as text.
const NO_ARGUMENTS: &[u8] = &[0; 6];

/// One job's conversation with the database.
pub(in crate::postgres) struct Exchange<'a, 'b> {
    pub(super) connection: &'a mut PgConnection,
    pub(super) work: &'a Work,
    pub(super) relay: &'a Relay,
    pub(super) output: &'a mut Output<'b>,
    pub(super) doubt: &'a DoubtCell,
    pub(super) awaited: VecDeque<Awaited>,
    /// The first. From then on the client is shown nothing.
    pub(super) failure: Option<Fault>,
    pub(super) has_database_failed: bool,
    pub(super) is_copying: bool,
    pub(super) must_flush: bool,
    /// Something has been sent that only a Sync ends.
    needs_sync: bool,
    has_sent_commit: bool,
    pub(super) has_committed: bool,
}

impl<'a, 'b> Exchange<'a, 'b> {
    pub fn new(
        connection: &'a mut PgConnection,
        work: &'a Work,
        relay: &'a Relay,
        output: &'a mut Output<'b>,
        doubt: &'a DoubtCell,
    ) -> Self {
        Self {
            connection,
            work,
            relay,
            output,
            doubt,
            awaited: VecDeque::with_capacity(2 * relay.steps.len() + 4),
            failure: None,
            has_database_failed: false,
            is_copying: false,
            must_flush: false,
            needs_sync: false,
            has_sent_commit: false,
            has_committed: false,
        }
    }

    pub async fn run(mut self) -> Result<(), Fault> {
        let relay = self.relay;
        if relay.client.is_gone() {
            return Err(Fault::ReaderGone);
        }
        let needs_reset = self.admit().await?;
        let connection = &mut *self.connection;
        let unknown = connection
            .residency
            .expect(relay, &connection.database.routines);
        if let Err(refusal) =
            (connection.residency).check_guest(&connection.residency.unseen, relay.visit)
        {
            connection.residency.unseen = Default::default();
            // The session is not yet as the job needs it, so it must not pass for the client's.
            if needs_reset {
                Box::pin(self.connection.reset_now()).await?;
            }
            return Err(refusal);
        }
        let were_prepared = connection.cache.internal.are_prepared();
        self.output.share_timing(self.work.statements.len() > 1);
        self.queue_opening(needs_reset)?;
        for step in &relay.steps {
            self.queue_step(step).await?;
            if self.failure.is_some() {
                break;
            }
            self.awaited.push_back(Awaited::StepDone);
        }
        self.queue_ending(unknown)?;
        self.read_replies().await?;
        if self.has_database_failed && !were_prepared {
            self.connection.cache.internal.forget();
        }
        self.conclude().await
    }

    /// Says whether a reset must go before the steps.
    async fn admit(&mut self) -> Result<bool, Fault> {
        let connection = &mut *self.connection;
        let (has_begun, worker) = (connection.transaction.begun, self.output.worker());
        let changes_hands =
            (connection.residency).admit(self.relay, worker, has_begun, &mut connection.wire);
        connection.residency.has_claim = connection.remote.backend.claim.is_some();
        if changes_hands && !connection.reset.is_plain() {
            Box::pin(connection.reset_now()).await?;
        }
        let needs_reset = changes_hands && connection.reset.is_needed();
        connection.reset.note(Residue::SessionState);
        Ok(needs_reset)
    }

    fn queue_own(&mut self, sql: &str, own: Own) -> Result<(), Fault> {
        self.connection.wire.queue_command(OWN_PORTAL, sql)?;
        self.await_own(own);
        Ok(())
    }

    fn await_own(&mut self, own: Own) {
        self.needs_sync = true;
        self.awaited.push_back(Awaited::Own(own));
    }

    fn queue_settings(&mut self) -> Result<(), Fault> {
        let PgConnection {
            residency, wire, ..
        } = &mut *self.connection;
        if residency.settings.differ_from(&self.relay.settings) {
            let count = residency
                .settings
                .queue_switch(&self.relay.settings, wire)?;
            (0..count).for_each(|_| self.await_own(Own::Setting));
        }
        Ok(())
    }

    fn queue_opening(&mut self, needs_reset: bool) -> Result<(), Fault> {
        let connection = &mut *self.connection;
        connection.names.queue_closes(&mut connection.wire)?;
        let has_begun = connection.transaction.begun;
        let needs_settings = connection
            .residency
            .settings
            .differ_from(&self.relay.settings);
        if !has_begun && (needs_reset || needs_settings) {
            // In a transaction of their own, which no failure of the client's can undo.
            self.queue_own("BEGIN ISOLATION LEVEL READ COMMITTED", Own::Reset("BEGIN"))?;
            for (name, text, tag) in RESET.into_iter().filter(|_| needs_reset) {
                let PgConnection { cache, wire, .. } = &mut *self.connection;
                cache.internal.prepare(wire)?;
                cache.internal.queue("", (name, text), wire)?;
                self.await_own(Own::Reset(tag));
            }
            self.queue_settings()?;
            self.queue_own("COMMIT", Own::HandedOver)?;
        }
        if let Visit::Rehearsal {
            isolation,
            read_only,
        } = self.relay.visit
        {
            if !self.work.statements.is_empty() {
                let begin = crate::postgres::transaction::begin(isolation, read_only, self.work);
                self.queue_own(&begin, Own::Other)?;
            }
            return Ok(());
        }
        let PgConnection {
            transaction,
            wire,
            cache,
            ..
        } = &mut *self.connection;
        for control in transaction.queue_controls(self.work, wire, &mut cache.internal)? {
            self.await_own(Own::Control(control));
        }
        match has_begun {
            true => self.queue_settings(),
            false => Ok(()),
        }
    }

    fn send(&mut self, tag: u8, parts: &[&[u8]]) {
        self.needs_sync |= !matches!(tag, b'Q' | b'F' | b'H');
        put_parts(&mut self.connection.wire.outbox, tag, parts);
    }

    async fn queue_step(&mut self, step: &Step) -> Result<(), Fault> {
        match step {
            Step::Parse(statement) => {
                let name = self.queue_parse(statement);
                match statement.is_named {
                    true => self.queue_describe(&name, statement, false),
                    false => self.awaited.push_back(Awaited::Parsed),
                }
                self.awaited.push_back(Awaited::Reply(PARSE_COMPLETE));
            }
            Step::Bind {
                portal,
                statement,
                arguments,
            } => {
                let name = self.name_of(statement).await?;
                if self.failure.is_none() {
                    self.send(b'B', &[portal, b"\0", name.as_ref(), b"\0", arguments]);
                    self.awaited.push_back(Awaited::Bound { is_shown: true });
                }
            }
            Step::DescribeStatement(statement) => {
                let name = self.name_of(statement).await?;
                self.queue_describe(&name, statement, true);
            }
            Step::DescribePortal(portal) => {
                self.send(b'D', &[b"P", portal, b"\0"]);
                self.awaited.push_back(Awaited::Columns {
                    shows_no_data: true,
                });
            }
            Step::Execute { portal, limit, .. } => {
                self.send(b'E', &[portal, b"\0", &limit.to_be_bytes()]);
                self.awaited.push_back(Awaited::Rows { is_shown: true });
            }
            Step::ClosePortal(portal) => self.send(b'C', &[b"P", portal, b"\0"]),
            Step::Flush => {
                self.send(b'H', &[]);
                self.awaited.push_back(Awaited::Flush);
            }
            Step::Query(sql) => {
                self.connection.wire.unnamed = None;
                self.send(b'Q', &[sql.bytes(), b"\0"]);
                self.awaited.push_back(Awaited::QueryEnd);
            }
            Step::FunctionCall(call) => {
                self.send(b'F', &[call]);
                self.awaited.push_back(Awaited::QueryEnd);
            }
            Step::Statement(sql) => self.queue_statement(sql, true),
            Step::Replay(sql) => self.queue_statement(sql, false),
            Step::Reply(messages) => self.awaited.push_back(Awaited::Reply(messages.clone())),
        }
        if let Some(sql) = step.sql() {
            if sql.is_query && self.work.transaction.is_none() {
                self.doubt.set(Some(Doubt::Untraceable));
            }
            // Any message but the client's data would end the COPY.
            if sql.copies_in {
                self.catch_up().await?;
            }
        }
        Ok(())
    }

    fn queue_statement(&mut self, sql: &ClientSql, is_shown: bool) {
        self.connection.wire.unnamed = None;
        self.send(b'P', &[b"\0", sql.bytes(), b"\0\0\0"]);
        self.send(b'B', &[b"\0\0", NO_ARGUMENTS]);
        self.awaited.push_back(Awaited::Bound { is_shown: false });
        if is_shown {
            self.send(b'D', &[b"P\0"]);
            self.awaited.push_back(Awaited::Columns {
                shows_no_data: false,
            });
        }
        self.send(b'E', &[&[0; 5]]);
        self.awaited.push_back(Awaited::Rows { is_shown });
    }

    fn queue_parse(&mut self, statement: &Prepared) -> Name {
        let name = match statement.is_named {
            true => Name::Ours(self.connection.names.add(statement)),
            false => {
                self.connection.wire.unnamed = Some(statement.id);
                Name::Given(Bytes::new())
            }
        };
        let described = statement.description.get();
        let types = described.map_or(&statement.types, |known| &known.param_types);
        let count = (types.len() as u16).to_be_bytes();
        let types: Vec<u8> = types.iter().flat_map(|oid| oid.to_be_bytes()).collect();
        self.send(
            b'P',
            &[
                name.as_ref(),
                b"\0",
                statement.sql.bytes(),
                b"\0",
                &count,
                &types,
            ],
        );
        name
    }

    fn queue_describe(&mut self, name: &Name, statement: &Arc<Prepared>, is_shown: bool) {
        self.send(b'D', &[b"S", name.as_ref(), b"\0"]);
        self.awaited.push_back(Awaited::Description {
            statement: Arc::clone(statement),
            param_types: Vec::new(),
            is_shown,
        });
    }

    /// Prepares the statement here, unless it is.
    async fn name_of(&mut self, statement: &Arc<Prepared>) -> Result<Name, Fault> {
        let found = match &statement.sql_name {
            Some(name) => Some(Name::Given(name.clone())),
            None if statement.is_named => self.connection.names.find(statement).map(Name::Ours),
            None => (self.connection.wire.unnamed == Some(statement.id))
                .then(|| Name::Given(Bytes::new())),
        };
        if let Some(name) = found {
            return Ok(name);
        }
        let name = self.queue_parse(statement);
        let described = statement.description.get();
        if statement.is_named || described.is_some() {
            self.queue_describe(&name, statement, false);
        }
        // If its columns have changed it must fail, which is too late once it has committed.
        let commits = self.work.transaction.is_none() || self.work.commits;
        if commits && described.is_some_and(|known| known.columns.is_some()) {
            Box::pin(self.catch_up()).await?;
        }
        Ok(name)
    }

    /// Reads the replies to all that has been sent.
    async fn catch_up(&mut self) -> Result<(), Fault> {
        self.send(b'H', &[]);
        self.read_replies().await
    }

    fn queue_ending(&mut self, unknown: Vec<String>) -> Result<(), Fault> {
        let is_rehearsal = matches!(self.relay.visit, Visit::Rehearsal { .. });
        let in_transaction = self.work.transaction.is_some() && !is_rehearsal;
        if self.work.commits && self.output.check_cancelled().is_err() {
            self.failure.get_or_insert(Fault::Cancelled);
        }
        if self.failure.is_none() && in_transaction {
            self.queue_probe()?;
            self.queue_commit()?;
        } else if self.failure.is_some() && !self.has_database_failed && self.needs_sync {
            // Only an error of its own keeps the database from committing at the Sync.
            self.send(b'B', &[b"\0txcoord_abort\0", NO_ARGUMENTS]);
            self.awaited.push_back(Awaited::Bound { is_shown: false });
        }
        let connection = &mut *self.connection;
        if self.needs_sync {
            frontend::sync(&mut connection.wire.outbox);
            self.awaited.push_back(Awaited::Synced);
        }
        if !unknown.is_empty() {
            let is_guarded = in_transaction && !self.has_sent_commit;
            (connection.residency).queue_lookup(unknown, is_guarded, &mut connection.wire)?;
        }
        Ok(())
    }

    fn queue_probe(&mut self) -> Result<(), Fault> {
        let PgConnection {
            transaction,
            cache,
            wire,
            residency,
            ..
        } = &mut *self.connection;
        if residency.unseen.touches_prepared {
            cache.internal.forget();
        }
        let (work, statements) = (self.work, &self.work.statements);
        if transaction.xid.is_none() && cache.internal.queue_probe(work, statements, wire)? {
            self.await_own(Own::Probe);
        }
        Ok(())
    }

    /// A commit that needs more than this takes a round trip of its own.
    fn queue_commit(&mut self) -> Result<(), Fault> {
        let is_read_only = self
            .work
            .transaction
            .as_ref()
            .is_some_and(|mode| mode.read_only);
        if !self.work.commits || is_read_only || self.connection.residency.is_shared() {
            return Ok(());
        }
        self.has_sent_commit = true;
        match self.connection.transaction.xid {
            Some(_) => self.doubt.set(self.connection.doubt_of_commit()),
            None => {
                self.doubt.set(Some(Doubt::Untraceable));
                // So that the id comes back even if the commit's answer never does.
                self.send(b'H', &[]);
            }
        }
        if let Some(sql) = self.connection.warnings_on() {
            self.queue_own(sql, Own::Other)?;
        }
        self.queue_own("COMMIT", Own::Commit)
    }

    pub(super) fn has_sent_commit(&self) -> bool {
        self.has_sent_commit
    }

    async fn conclude(self) -> Result<(), Fault> {
        let (connection, work, relay) = (self.connection, self.work, self.relay);
        connection.wire.shrink();
        connection.names.end_job();
        connection.note_effects(&work.statements)?;
        connection.cache.distrust();
        let is_over = connection.wire.status == TransactionStatus::Idle;
        if is_over && (self.has_sent_commit || work.transaction.is_none()) {
            connection.transaction.forget(&mut connection.cache);
        }
        let reported = Arc::clone(&connection.wire.reported);
        relay
            .client
            .deliver(&[], |progress| progress.reported = Some(reported));
        if self.has_database_failed {
            connection.wire.unnamed = None;
        }
        // A client that stopped reading cannot take back a commit. Its front end sees what is missing.
        let has_committed =
            self.has_committed || (work.transaction.is_none() && !self.has_database_failed);
        let savepoints = work.savepoints.len();
        let has_query = relay.steps.iter().any(Step::is_query);
        let mut session = Session {
            wire: &mut connection.wire,
            routines: &connection.database.routines,
            login: connection.login.as_ref(),
        };
        let residency = &mut connection.residency;
        let result = match self.failure {
            _ if has_committed && is_over => {
                residency.note_commit();
                return Ok(());
            }
            Some(fault) => Box::pin(residency.note_failure(&mut session))
                .await
                .and(Err(fault)),
            None => (residency.observe(&mut session, relay.visit, has_query, savepoints)).await,
        };
        connection.forget_deallocated()?;
        result
    }
}

/// A statement's name in the session.
enum Name {
    Ours(Arc<str>),
    Given(Bytes),
}

impl AsRef<[u8]> for Name {
    fn as_ref(&self) -> &[u8] {
        match self {
            Self::Ours(name) => name.as_bytes(),
            Self::Given(name) => name,
        }
    }
}
