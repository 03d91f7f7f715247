//! One MySQL session: its transaction, its savepoints, and the reset between transactions.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use lru::LruCache;
use mysql_async::prelude::Queryable;

use super::{
    Mysql,
    error::{ends_session, fatal, says_rolled_back},
    link::{Link, Rows, counted_script, script},
    literal,
    marks::mark_after,
    quoted_name,
    session::{Facts, Killer, MyRemote},
    values::Conventions,
};
use crate::{
    Aftermath, ConnectError, Doubt, Fault, Receipt, SqlError, TransactionMode, Vote, Work,
    connection::{Connection, Database, DoubtCell},
    monitor::{Evidence, Reaper},
    output::Output,
};

/// A stream's slow reader holds up the server's writes.
const WORKER_SETTINGS: &str = "autocommit = 1, net_write_timeout = 3600";

/// From 8.0.29, MySQL allows no temporary table in an XA transaction without this. It takes a
/// privilege that most users lack.
const KEEP_XA_ATTACHED: &str = "SET xa_detach_on_prepare = OFF";

/// They count from the last reset, and include what a function or a trigger wrote.
const WRITE_COUNTS: &str = "SHOW SESSION STATUS \
                            WHERE variable_name IN ('Handler_write', 'Handler_update', 'Handler_delete')";

/// On MySQL those counts include a query's internal temporary tables. A write keeps its table's
/// metadata lock to the end. This gives NULL if locks are not shown, since it takes one itself.
const WRITE_LOCKS: &str = "SELECT SUM(lock_type <> 'SHARED_READ') FROM performance_schema.metadata_locks \
    JOIN performance_schema.threads ON thread_id = owner_thread_id \
    WHERE processlist_id = CONNECTION_ID() AND object_type = 'TABLE'";

pub(crate) struct MyConnection {
    pub(super) database: Arc<Mysql>,
    pub(super) link: Link,
    pub(super) remote: Arc<MyRemote>,
    pub(super) facts: Facts,
    pub(super) conventions: Conventions,
    /// By text. The reset between transactions empties it.
    pub(super) statements: LruCache<String, mysql_async::Statement>,
    pub(super) transaction: Option<Transaction>,
    /// A caller has had the session since it was last reset.
    used: bool,
    /// Its commit has also released its named locks, so nobody else can tell that it awaits a reset.
    is_unlocked: bool,
    /// `None` if this session cannot write commit marks.
    last_mark: Option<i64>,
    can_keep_xa_attached: bool,
}

pub(super) struct Transaction {
    pub branch: Arc<str>,
    pub is_xa: bool,
    read_only: bool,
    savepoints: Vec<u64>,
    /// False means unknown, since a SELECT can write too.
    pub known_to_write: bool,
    /// The error at which the server rolled all of it back.
    pub ended_by: Option<Box<SqlError>>,
}

impl MyConnection {
    pub(super) async fn open(database: Arc<Mysql>) -> Result<Self, ConnectError> {
        let mut conn = database.endpoint().log_in().await?;
        let facts = Facts::read(&mut conn).await?;
        // For a connection that fails, or is given up, before the pool has it.
        let mut reaper = Reaper::new(database.clone(), Arc::new(facts.backend.clone()));
        let zone = database.endpoint().zone.confirmed(&mut conn).await?;
        let has_marks = database.marks.set_up(&mut conn, facts.has_binlog).await?;
        database.look_for_procedures(&mut conn, &facts).await?;
        let can_keep_xa_attached = !facts.is_mariadb
            && facts.version >= (8, 0, 29)
            && match script(&mut conn, KEEP_XA_ATTACHED).await {
                Err(mysql_async::Error::Server(refusal)) if !ends_session(&refusal) => false,
                result => result.map(|_| true)?,
            };
        // So that the first transaction finds the session as every later one will.
        conn.reset().await?;
        reaper.disarm();
        Ok(Self {
            link: Link::watched(conn),
            remote: Arc::new(MyRemote::new(Arc::clone(&database), &facts)),
            database,
            conventions: Conventions {
                is_mariadb: facts.is_mariadb,
                flags_bit_expressions: facts.is_mariadb || facts.version <= (8, 0, 20),
                zone,
            },
            facts,
            statements: LruCache::unbounded(),
            transaction: None,
            used: false,
            is_unlocked: false,
            last_mark: has_marks.then_some(0),
            can_keep_xa_attached,
        })
    }

    pub(super) async fn script(&mut self, sql: &str) -> Result<Rows, Fault> {
        let rows = script(self.link.conn().await?, sql).await;
        self.remote.note_traffic();
        Ok(rows?)
    }

    /// Brings the session, its transaction and its savepoints in line, in one round trip at most.
    pub(super) async fn align(
        &mut self,
        mode: Option<&TransactionMode>,
        savepoints: &[u64],
        last_command: Option<&str>,
    ) -> Result<(), Fault> {
        let mut commands = Vec::new();
        if !std::mem::replace(&mut self.used, true) {
            // The reset keeps a caller's role and database, and drops our settings.
            commands.extend([
                format!("{}, {WORKER_SETTINGS}", self.database.endpoint().settings),
                self.facts.set_role.clone(),
                format!("USE {}", quoted_name(&self.database.site.namespace)),
            ]);
            commands.extend(self.can_keep_xa_attached.then(|| KEEP_XA_ATTACHED.into()));
        }
        if let (Some(mode), None) = (mode, &self.transaction) {
            let isolation = mode.isolation.unwrap_or(self.facts.default_isolation);
            let access = if mode.read_only { ", READ ONLY" } else { "" };
            let is_xa = !self.facts.has_binlog
                || mode.read_only
                || (self.database.may_prepare_alone(mode.may_span_sources)
                    && mode.can_prepare
                    && self.facts.two_phase_hazard().is_none());
            // If a procedure ends the transaction, what it does next must not commit by itself.
            commands.extend((!is_xa).then(|| "SET autocommit = 0".into()));
            let level = isolation.sql();
            commands.push(format!("SET TRANSACTION ISOLATION LEVEL {level}{access}"));
            commands.push(match is_xa {
                true => format!("XA START {}", literal(&mode.branch)),
                false => "START TRANSACTION".into(),
            });
            self.transaction = Some(Transaction {
                branch: Arc::clone(&mode.branch),
                is_xa,
                read_only: mode.read_only,
                savepoints: Vec::new(),
                known_to_write: false,
                ended_by: None,
            });
        }
        if let Some(transaction) = &mut self.transaction {
            let open = &mut transaction.savepoints;
            let pairs = open.iter().zip(savepoints);
            let shared = pairs.take_while(|(open, wanted)| open == wanted).count();
            let release = |ended| format!("RELEASE SAVEPOINT txcoord_{ended}");
            commands.extend(open.get(shared).map(release));
            let create = |savepoint| format!("SAVEPOINT txcoord_{savepoint}");
            commands.extend(savepoints[shared..].iter().map(create));
            savepoints.clone_into(open);
        }
        commands.extend(last_command.map(str::to_owned));
        if !commands.is_empty() {
            self.script(&commands.join(";")).await.map_err(fatal)?;
        }
        Ok(())
    }

    pub(super) fn check_not_ended(&self) -> Result<(), Fault> {
        match self.transaction.as_ref().map(|open| &open.ended_by) {
            Some(Some(first)) => Err(Fault::Aborted(first.clone())),
            _ => Ok(()),
        }
    }

    pub(super) fn is_xa(&self) -> bool {
        self.transaction.as_ref().is_some_and(|open| open.is_xa)
    }

    async fn has_written(&mut self) -> Result<bool, Fault> {
        self.check_not_ended()?;
        match &self.transaction {
            Some(open) if open.read_only => Ok(false),
            Some(open) if open.known_to_write => Ok(true),
            Some(_) => match self.script(WRITE_COUNTS).await {
                Ok(counts) => {
                    let is_zero = |row: &&Vec<String>| row.last().is_some_and(|count| count == "0");
                    Ok(counts.iter().filter(is_zero).count() != 3)
                }
                Err(Fault::Sql(_)) => Ok(true),
                Err(fault) => Err(fault),
            },
            None => Ok(false),
        }
    }

    /// True unless the server shows that the transaction has opened no table for writing.
    async fn has_write_locks(&mut self) -> Result<bool, Fault> {
        match self.script(WRITE_LOCKS).await {
            Ok(rows) => Ok(rows != [["0"]]),
            Err(Fault::Sql(_)) => Ok(true),
            Err(fault) => Err(fault),
        }
    }

    /// Runs `commands`, of which the last commits or prepares. `Fault::Sql` means that it did not,
    /// and comes with the index of the command that was refused.
    async fn conclude(&mut self, commands: &[String], unlocks: bool) -> Result<(), (usize, Fault)> {
        let conn = self.link.conn().await.map_err(|fault| (0, fault))?;
        let sql = commands.join(";")
            + if unlocks {
                ";DO RELEASE_ALL_LOCKS()"
            } else {
                ""
            };
        let (succeeded, result) = counted_script(conn, &sql).await;
        self.is_unlocked = unlocks && result.is_ok();
        let fault = match result.map_err(Fault::from) {
            Ok(_) => return Ok(()),
            Err(_) if succeeded == commands.len() => return Ok(()),
            Err(Fault::Sql(mut error))
                if succeeded + 1 < commands.len()
                    || says_rolled_back(&error)
                    || error.is_read_only() =>
            {
                error.aftermath = Aftermath::RolledBack;
                Fault::Sql(error)
            }
            // An error from the midst of a commit does not say how far it got.
            Err(fault) => fatal(fault),
        };
        Err((succeeded, fault))
    }

    async fn commit_branch(&mut self, branch: &str, doubt: &DoubtCell) -> Result<(), Fault> {
        let xid = literal(branch);
        let ending = match self.is_xa() {
            true => vec![
                format!("XA END {xid}"),
                format!("XA COMMIT {xid} ONE PHASE"),
            ],
            false => vec!["COMMIT AND NO CHAIN NO RELEASE".into()],
        };
        if self.has_written().await? {
            if let Some(mark) = self.last_mark.map(mark_after) {
                self.last_mark = Some(mark);
                let backend = Arc::clone(&self.remote.backend);
                let marking = [self.database.marks.writing(&backend, mark)];
                let evidence = Evidence::Mark(mark);
                doubt.set(Some(Doubt::Traceable(Receipt { backend, evidence })));
                match self.conclude(&[&marking[..], &ending].concat(), true).await {
                    // Only the mark was refused, unless that has ended the transaction.
                    Err((0, Fault::Sql(error)))
                        if !says_rolled_back(&error) && !error.is_read_only() =>
                    {
                        self.script("DO 0").await.map_err(fatal)?;
                        if !self.is_in_transaction().await? {
                            return Err(Fault::Sql(error));
                        }
                    }
                    result => return result.map_err(|(_, fault)| fault),
                }
            }
            doubt.set(Some(Doubt::Untraceable));
        }
        self.conclude(&ending, true)
            .await
            .map_err(|(_, fault)| fault)
    }
}

pub(super) fn finishing(branch: &str, commit: bool) -> String {
    let verb = if commit { "COMMIT" } else { "ROLLBACK" };
    format!("XA {verb} {}", literal(branch))
}

impl Connection for MyConnection {
    type Cancel = Killer;

    fn remote(&self) -> &Arc<MyRemote> {
        &self.remote
    }

    async fn run(
        &mut self,
        work: &Work,
        output: &mut Output<'_>,
        doubt: &DoubtCell,
    ) -> Result<(), Fault> {
        if self.facts.is_mariadb {
            output.system = "mariadb";
        }
        output.begin_statement();
        self.check_not_ended()?;
        self.run_work(work, output, doubt).await
    }

    async fn rollback_to(&mut self, savepoint: u64) -> Result<(), Fault> {
        if let Some(open) = &mut self.transaction
            && open.ended_by.is_none()
            && let Some(index) = open.savepoints.iter().position(|open| *open == savepoint)
        {
            open.savepoints.truncate(index + 1);
            let sql = format!("ROLLBACK TO SAVEPOINT txcoord_{savepoint}");
            self.script(&sql).await.map_err(fatal)?;
        }
        Ok(())
    }

    async fn commit(&mut self, doubt: &DoubtCell) -> Result<(), Fault> {
        let Some(branch) = self.transaction.as_ref().map(|open| open.branch.clone()) else {
            return Ok(());
        };
        let result = self.commit_branch(&branch, doubt).await;
        match &result {
            Ok(()) => self.transaction = None,
            Err(Fault::Lost(_)) => {}
            Err(_) => doubt.set(None),
        }
        result
    }

    async fn vote(&mut self) -> Result<Vote, Fault> {
        let known_to_write = matches!(&self.transaction, Some(open) if open.known_to_write);
        Ok(match self.has_written().await? {
            false => Vote::OnlyRead,
            true if self.is_xa() && self.facts.has_binlog => Vote::NeedsTwoPhases,
            // A false "wrote" would have the commit refused, so it is worth a second look.
            true if !known_to_write
                && self.facts.two_phase_hazard().is_some()
                && !self.has_write_locks().await? =>
            {
                Vote::OnlyRead
            }
            true => Vote::Wrote,
        })
    }

    async fn prepare_commit(&mut self, branch: &str) -> Result<(), Fault> {
        self.check_not_ended()?;
        if let Some((hazard, remedy)) = self.facts.two_phase_hazard() {
            let hint = format!("To write to several data sources at once, {remedy}");
            return Err(Fault::Sql(Box::new(SqlError {
                sqlstate: "55000".into(),
                message: format!("two-phase commit is not safe here: {hazard}"),
                hint: Some(hint),
                ..SqlError::default()
            })));
        }
        let xid = literal(branch);
        let commands = [
            // Lets the monitor find the session that has the branch. The reset frees it.
            format!("DO GET_LOCK({xid}, 0)"),
            format!("XA END {xid}"),
            format!("XA PREPARE {xid}"),
        ];
        self.conclude(&commands, false)
            .await
            .map_err(|(_, fault)| fault)
    }

    async fn finish_prepared(&mut self, branch: &str, commit: bool) -> Result<(), Fault> {
        self.script(&finishing(branch, commit)).await.map(drop)
    }

    async fn reset(&mut self) -> Result<(), Fault> {
        (self.transaction, self.is_unlocked) = (None, false);
        if self.used {
            // Only a full reset is enough: a trigger or a function can leave variables and locks behind.
            if !self.link.conn().await?.reset().await? {
                return Err(Fault::lost("the server is too old to reset a session"));
            }
            self.statements.clear();
            self.used = false;
        }
        Ok(())
    }

    fn can_reset_later(&self) -> bool {
        self.is_unlocked
    }

    async fn ping(&mut self) -> Result<(), Fault> {
        Ok(self.link.conn().await?.ping().await?)
    }

    fn poll_failure(&mut self, task: &mut Context<'_>) -> Poll<Fault> {
        self.link.poll_failure(task)
    }
}
