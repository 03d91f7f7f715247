//! The extended protocol: Parse, Bind, Describe, Execute and Close.

use std::sync::{
    Arc, LazyLock,
    atomic::{AtomicU64, Ordering},
};

use bytes::Bytes;
use txcoord_workers::relay::{Arguments, ClientSql, Dialect, Prepared, Step, guest_refusal};

use super::{
    Session,
    catalog::{Local, Portal, Statement, Target},
    job::Note,
    run::Boundary,
};
use crate::{
    frontend::postgres::{
        command::Command,
        message::{self, BIND_COMPLETE, Body, CLOSE_COMPLETE, NO_DATA, PARSE_COMPLETE, malformed},
        problem::{Halt, refusal},
    },
    model::{Error, Reason},
};

/// What runs when a portal is one that SQL's `DECLARE` made.
static FETCH: LazyLock<Arc<ClientSql>> =
    LazyLock::new(|| Arc::new(ClientSql::new(b"FETCH", Dialect::default())));

/// A Describe of the unnamed portal, and an Execute of all its rows.
const DESCRIBE_UNNAMED: &[u8] = b"D\0\0\0\x06P\0";
const EXECUTE_UNNAMED: &[u8] = b"E\0\0\0\x09\0\0\0\0\0";

const MAX_CLOSED_PORTALS: usize = 1_000;

fn shown(name: &[u8]) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(name)
}

impl Session {
    pub(super) async fn extended(&mut self, tag: u8, mut body: Body) -> Result<(), Halt> {
        self.make_room().await?;
        match tag {
            b'P' => self.parse(body),
            b'B' => self.bind(body).await,
            b'E' => {
                let (name, limit) = (body.name()?, body.number()? as i32);
                body.end()?;
                self.execute(name, limit).await
            }
            _ => {
                let (kind, name) = (body.byte()?, body.name()?);
                body.end()?;
                match (tag, kind) {
                    (b'D', b'S') => self.describe_statement(name),
                    (b'D', b'P') => self.describe_portal(name),
                    (b'C', b'S') => {
                        self.reply(CLOSE_COMPLETE);
                        self.set_statement(name, None);
                        Ok(())
                    }
                    (b'C', b'P') => {
                        self.close_portal(name);
                        self.reply(CLOSE_COMPLETE);
                        Ok(())
                    }
                    (b'D', _) => Err(refusal(
                        "08P01",
                        format!("invalid DESCRIBE message subtype {kind}"),
                    )),
                    _ => Err(refusal(
                        "08P01",
                        format!("invalid CLOSE message subtype {kind}"),
                    )),
                }
            }
        }
    }

    pub(super) fn set_statement(&mut self, name: Bytes, statement: Option<Statement>) {
        let undo = self.catalog.set_statement(name, statement);
        self.job.record(undo);
    }

    fn set_portal(&mut self, name: Bytes, portal: Option<Portal>) {
        let undo = self.catalog.set_portal(name, portal);
        self.job.record(undo);
    }

    fn parse(&mut self, mut body: Body) -> Result<(), Halt> {
        let (name, text) = (body.name()?, body.string()?);
        let types: Vec<u32> = (0..body.count()?)
            .map(|_| body.number())
            .collect::<Result<_, _>>()?;
        body.end()?;
        // Even a Parse that fails drops it.
        if name.is_empty() {
            self.set_statement(Bytes::new(), None);
        }
        let dialect = self.dialect();
        let readable = dialect.readable(&text);
        let mut pieces = dialect.split(&readable);
        let command = match (pieces.next(), pieces.next()) {
            (Some(piece), None) => Command::parse(&piece, &readable, dialect)?,
            (None, _) => Some(Command::Empty),
            _ => {
                // A join that it holds must not pass for any other error.
                for piece in dialect.split(&readable) {
                    let command = Command::parse(&piece, &readable, dialect)?;
                    self.is_joining |=
                        matches!(command, Some(Command::Call(call)) if call.opens_scope());
                }
                return Err(refusal(
                    "42601",
                    "cannot insert multiple commands into a prepared statement",
                ));
            }
        };
        let statement = match command {
            Some(command) => Statement::Local(Arc::new(self.local(command, &text, types)?)),
            None => {
                let sql = Arc::new(ClientSql::new(&text, dialect));
                Statement::Database(Arc::new(Prepared::new(sql, types, !name.is_empty())))
            }
        };
        self.check_may_use(&statement)?;
        self.catalog.check_room()?;
        if self.catalog.statement(&name).is_some() {
            return Err(refusal(
                "42P05",
                format!("prepared statement \"{}\" already exists", shown(&name)),
            ));
        }
        match &statement {
            Statement::Database(prepared) => self.job.push(Step::Parse(Arc::clone(prepared))),
            Statement::Local(_) => self.reply(PARSE_COMPLETE),
        }
        self.set_statement(name, Some(statement));
        Ok(())
    }

    pub(super) fn local(
        &mut self,
        command: Command,
        text: &[u8],
        mut types: Vec<u32>,
    ) -> Result<Local, Halt> {
        if let Command::Call(call) = &command {
            self.is_joining = call.opens_scope();
            if self.dialect().readable(text).as_bytes() != text {
                let problem =
                    "a txcoord function's literals must be ASCII unless client_encoding is UTF8";
                return Err(Error::invalid("sql", problem).into());
            }
            types = call.param_types(types)?;
        }
        let text = Bytes::copy_from_slice(text);
        Ok(Local {
            command,
            text,
            types,
        })
    }

    fn check_may_use(&mut self, statement: &Statement) -> Result<(), Halt> {
        match statement {
            Statement::Local(local) if local.command.runs_after_failure() => Ok(()),
            Statement::Local(local) => {
                self.is_joining = matches!(local.command, Command::Call(_));
                self.check_not_failed()
            }
            Statement::Database(_) => self.check_not_failed(),
        }
    }

    fn find_statement(&self, name: &Bytes) -> Result<Statement, Halt> {
        let is_ours = name.starts_with(b"txcoord_");
        match self.catalog.statement(name) {
            Some(statement) => Ok(statement.clone()),
            None if name.is_empty() => Err(refusal(
                "26000",
                "unnamed prepared statement does not exist",
            )),
            None if self.may_have_sql_statements() && !is_ours => Ok(Statement::Database(
                Arc::new(Prepared::made_by_sql(name.clone())),
            )),
            None => Err(refusal(
                "26000",
                format!("prepared statement \"{}\" does not exist", shown(name)),
            )),
        }
    }

    async fn bind(&mut self, mut body: Body) -> Result<(), Halt> {
        let (name, statement_name) = (body.name()?, body.name()?);
        let (statement, arguments) = (self.find_statement(&statement_name)?, body.0);
        self.check_may_use(&statement)?;
        self.catalog.check_room()?;
        let is_local = matches!(statement, Statement::Local(_));
        if !is_local {
            self.isolate_statement().await?;
        }
        match self
            .catalog
            .portal(&name)
            .map(|portal| matches!(portal.target, Target::Local(_)))
        {
            Some(_) if name.is_empty() => self.drop_unnamed_portal(),
            Some(was_local) if was_local || is_local || self.is_shared() => {
                return Err(refusal(
                    "42P03",
                    format!("cursor \"{}\" already exists", shown(&name)),
                ));
            }
            _ => {}
        }
        let (target, arguments) = match statement {
            Statement::Local(local) => {
                check_arguments(&local, &statement_name, &arguments)?;
                self.reply(BIND_COMPLETE);
                (Target::Local(local), Bytes::copy_from_slice(&arguments))
            }
            Statement::Database(statement) => {
                let (portal, sql) = (self.name_in_session(&name), Arc::clone(&statement.sql));
                self.check_may_run(&sql)?;
                let kept = if sql.needs_arguments() {
                    Bytes::copy_from_slice(&arguments)
                } else {
                    Bytes::new()
                };
                self.job.note(Note::Statement(statement_name));
                self.note_portal(&name, &portal);
                self.job.push(Step::Bind {
                    portal: portal.clone(),
                    statement,
                    arguments,
                });
                (Target::Database(portal, sql), kept)
            }
        };
        let level = self
            .block
            .as_ref()
            .map_or(0, |block| block.savepoints.len());
        self.set_portal(
            name,
            Some(Portal {
                target,
                arguments,
                level,
                is_open: true,
            }),
        );
        Ok(())
    }

    /// In a scope that has no transaction, each statement commits by itself.
    pub(super) async fn isolate_statement(&mut self) -> Result<(), Halt> {
        if let Some(block) = self
            .block
            .as_ref()
            .filter(|block| block.has_no_transaction())
            && (self.job.binds > 0 || block.portal_scope.is_some())
        {
            Box::pin(self.run_job(Boundary::Within)).await?;
            self.end_portal_scope().await?;
        }
        Ok(())
    }

    pub(super) fn check_may_run(&mut self, sql: &ClientSql) -> Result<(), Halt> {
        if let Some(block) = &mut self.block {
            block.has_declared_cursor |= sql.may_declare_cursor();
            if let Some(what) = sql.needs_pin_for().filter(|_| block.is_guest) {
                return Err(Error::new(Reason::ForbiddenStatement, guest_refusal(what)).into());
            }
        }
        self.catalog.has_sql_statements |= sql.needs_pin_for() == Some("PREPARE");
        Ok(())
    }

    fn is_shared(&self) -> bool {
        self.block.as_ref().is_some_and(|block| block.is_shared)
    }

    /// In a shared transaction, others may use the same name between this client's requests.
    fn name_in_session(&self, name: &Bytes) -> Bytes {
        static ISSUED: AtomicU64 = AtomicU64::new(0);
        let ahead = self.link.ahead();
        let is_run_at_once = || {
            ahead
                .strip_prefix(DESCRIBE_UNNAMED)
                .unwrap_or(ahead)
                .starts_with(EXECUTE_UNNAMED)
        };
        let is_guest = self.block.as_ref().is_some_and(|block| block.is_guest);
        let needs_alias = match name.is_empty() {
            true => self.is_shared() && !is_run_at_once(),
            false => (self.is_shared() && is_guest) || name.starts_with(b"txcoord_"),
        };
        if !needs_alias {
            return name.clone();
        }
        // Clients of other nodes may share the transaction too.
        let (node, number) = (
            self.port.service.shared.node,
            ISSUED.fetch_add(1, Ordering::Relaxed),
        );
        format!("txcoord_p{node}_{number}").into()
    }

    fn note_portal(&mut self, name: &Bytes, in_session: &Bytes) {
        if name != in_session {
            self.job.note(Note::Portal(name.clone()));
        }
    }

    /// The database replaces its own unnamed portal by itself.
    pub(super) fn drop_unnamed_portal(&mut self) {
        match self.catalog.portal(b"").map(|portal| &portal.target) {
            Some(Target::Database(alias, _)) if !alias.is_empty() => {
                self.close_portal(Bytes::new())
            }
            Some(_) => self.set_portal(Bytes::new(), None),
            None => {}
        }
    }

    fn close_portal(&mut self, name: Bytes) {
        let in_session = match self.find_portal(&name) {
            Ok(Target::Database(in_session, _)) => Some(in_session),
            _ => None,
        };
        match (in_session, &mut self.block) {
            (Some(in_session), Some(block)) if self.job.is_empty() && block.scope.is_some() => {
                // A failed block runs nothing, and its end closes them all.
                match block.closed_portals.len() < MAX_CLOSED_PORTALS {
                    true => block.closed_portals.push(in_session),
                    false if block.failure.is_none() => {
                        self.job.push(Step::ClosePortal(in_session))
                    }
                    false => {}
                }
            }
            (Some(in_session), None) => self.job.push(Step::ClosePortal(in_session)),
            (Some(in_session), _) => self.push_if_pending(Step::ClosePortal(in_session)),
            (None, _) => {}
        }
        self.set_portal(name, None);
    }

    fn find_portal(&mut self, name: &Bytes) -> Result<Target, Halt> {
        let may_be_cursor = match &self.block {
            Some(block) if block.is_guest => block.has_declared_cursor,
            Some(block) if block.scope.is_some() => true,
            _ => self.job.has_query || self.client.pin().is_some(),
        };
        let is_ours = name.is_empty() || name.starts_with(b"txcoord_");
        match self.catalog.portal(name) {
            Some(portal) => Ok(portal.target.clone()),
            None if may_be_cursor && !is_ours => {
                Ok(Target::Database(name.clone(), Arc::clone(&FETCH)))
            }
            None => Err(refusal(
                "34000",
                format!("portal \"{}\" does not exist", shown(name)),
            )),
        }
    }

    fn describe_statement(&mut self, name: Bytes) -> Result<(), Halt> {
        match self.find_statement(&name)? {
            Statement::Local(local) => {
                self.reply(message::parameter_description(&local.types));
                self.reply(columns_of(&local, 0));
            }
            Statement::Database(statement) => {
                match (self.check_not_failed(), statement.description.get()) {
                    (Ok(()), _) => self.job.push(Step::DescribeStatement(statement)),
                    (Err(_), Some(known)) if known.columns.is_none() => {
                        self.reply(message::parameter_description(&known.param_types));
                        self.reply(NO_DATA);
                    }
                    (Err(failed), _) => return Err(failed),
                }
            }
        }
        Ok(())
    }

    fn describe_portal(&mut self, name: Bytes) -> Result<(), Halt> {
        match self.find_portal(&name)? {
            Target::Local(local) => {
                let arguments = self
                    .catalog
                    .portal(&name)
                    .and_then(|portal| Arguments::read(&portal.arguments));
                let format =
                    arguments.and_then(|arguments| arguments.result_formats.first().copied());
                self.reply(columns_of(&local, format.unwrap_or(0)));
            }
            Target::Database(in_session, _) => {
                self.check_not_failed()?;
                self.note_portal(&name, &in_session);
                self.job.push(Step::DescribePortal(in_session));
            }
        }
        Ok(())
    }

    async fn execute(&mut self, name: Bytes, limit: i32) -> Result<(), Halt> {
        let target = self.find_portal(&name)?;
        let stays_open = limit > 0 && !name.is_empty() && matches!(target, Target::Database(..));
        let (arguments, was_open) = match self.catalog.portal(&name) {
            Some(portal) => (
                portal.arguments.clone(),
                std::mem::replace(&mut portal.is_open, stays_open),
            ),
            None => (Bytes::new(), true),
        };
        match target {
            Target::Local(local) => match &local.command {
                Command::Call(call) if was_open => {
                    let calling = self.call(call, &local.types, Arguments::read(&arguments));
                    let value = Box::pin(calling).await?;
                    self.reply(message::data_row(value.as_deref()));
                    self.reply(match limit {
                        1 => Bytes::from_static(message::PORTAL_SUSPENDED),
                        _ => message::message(b'C', b"SELECT 1\0"),
                    });
                }
                Command::Call(_) => self.reply(message::message(b'C', b"SELECT 0\0")),
                command if was_open || *command == Command::Empty => {
                    Box::pin(self.run_command(&local)).await?
                }
                _ => {
                    return Err(refusal(
                        "55000",
                        format!("portal \"{}\" cannot be run", shown(&name)),
                    ));
                }
            },
            Target::Database(portal, sql) => {
                self.check_not_failed()?;
                // Another client's statement may have taken the session's unnamed portal since.
                if portal.is_empty() && self.is_shared() && self.job.binds == 0 {
                    return Err(refusal("34000", "portal \"\" does not exist"));
                }
                let copies_in = sql.copies_in;
                self.note_portal(&name, &portal);
                self.job.limited_portal = (limit > 0).then_some(name);
                self.job.push(Step::Execute {
                    portal,
                    limit,
                    sql,
                    arguments,
                });
                if copies_in {
                    Box::pin(self.run_job(Boundary::Within)).await?;
                }
            }
        }
        Ok(())
    }
}

fn columns_of(local: &Local, format: i16) -> Bytes {
    match &local.command {
        Command::Call(call) => message::row_description(&call.column, format),
        _ => NO_DATA,
    }
}

fn check_arguments(local: &Local, name: &[u8], arguments: &[u8]) -> Result<(), Halt> {
    let Arguments {
        formats,
        values,
        result_formats,
    } = Arguments::read(arguments).ok_or_else(malformed)?;
    let (given, needed) = (values.len(), local.types.len());
    let unknown = formats
        .iter()
        .chain(&result_formats)
        .find(|format| !matches!(format, 0 | 1));
    let problem = match unknown {
        _ if formats.len() > 1 && formats.len() != given => {
            format!(
                "bind message has {} parameter formats but {given} parameters",
                formats.len()
            )
        }
        _ if given != needed => format!(
            "bind message supplies {given} parameters, but prepared statement \"{}\" requires {needed}",
            shown(name)
        ),
        Some(format) => {
            return Err(refusal(
                "22023",
                format!("unsupported format code: {format}"),
            ));
        }
        None => return Ok(()),
    };
    Err(refusal("08P01", problem))
}
