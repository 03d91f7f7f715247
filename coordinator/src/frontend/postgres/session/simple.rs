//! The simple protocol. A Query goes to the database whole, unless txcoord must answer part of it.

use std::sync::Arc;

use bytes::Bytes;
use txcoord_workers::relay::{ClientSql, Dialect, Step};

use super::{Session, job::Note, run::Boundary};
use crate::frontend::postgres::{
    command::{Command, Modes},
    message::{self, Body, EMPTY_QUERY},
    problem::Halt,
};

impl Session {
    pub(super) async fn simple(&mut self, tag: u8, mut body: Body) -> Result<(), Halt> {
        if tag == b'F' {
            self.check_not_failed()?;
            self.isolate_statement().await?;
            self.job.push(Step::FunctionCall(body.0));
            return Ok(());
        }
        let text = body.string()?;
        body.end()?;
        self.set_statement(Bytes::new(), None);
        self.drop_unnamed_portal();
        let dialect = self.dialect();
        let readable = dialect.readable(&text);
        let (mut count, mut must_split, mut has_reset) =
            (0, self.caller.principal.read_only, false);
        for piece in dialect.split(&readable) {
            count += 1;
            // A syntax error anywhere keeps all of it from running, as on PostgreSQL.
            must_split |= Command::parse(&piece, &readable, dialect)?.is_some();
            must_split |= has_reset || (count > 1 && piece.copies_in);
            let resets =
                piece.head[0].is("reset") || piece.head.iter().any(|word| word.is("default"));
            let is_setting = piece.head[0].is_any(&["set", "reset"]);
            has_reset = piece.copies_in || (is_setting && resets && !self.startup.is_empty());
        }
        if count == 0 {
            self.link.outbox.extend_from_slice(EMPTY_QUERY);
            return Ok(());
        }
        let needs_each = self
            .block
            .as_ref()
            .is_some_and(|block| block.scope.is_none() || block.has_no_transaction());
        if must_split || (count > 1 && needs_each) {
            return self.run_pieces(&text, &readable, dialect, count).await;
        }
        let sql = Arc::new(ClientSql::new(&text, dialect));
        self.admit_statement(&sql).await?;
        self.job.push(Step::Query(sql));
        Ok(())
    }

    async fn admit_statement(&mut self, sql: &ClientSql) -> Result<(), Halt> {
        self.make_room().await?;
        self.check_not_failed()?;
        self.isolate_statement().await?;
        self.check_may_run(sql)
    }

    async fn run_pieces(
        &mut self,
        text: &Bytes,
        readable: &str,
        dialect: Dialect,
        count: usize,
    ) -> Result<(), Halt> {
        let (mut start, mut characters) = (0, 0);
        for (index, piece) in dialect.split(readable).enumerate() {
            // Comments go with the statement that follows them, and the last one's with that.
            let end = if index + 1 == count {
                text.len()
            } else {
                piece.place.end
            };
            if count > 1 && self.block.is_none() {
                self.run_job(Boundary::Sync).await?;
                self.start_block(true, Modes::default());
            }
            match Command::parse(&piece, readable, dialect)? {
                Some(command) => {
                    let local = self.local(command, &text[piece.place.clone()], Vec::new())?;
                    match &local.command {
                        Command::Call(call) => {
                            let value = Box::pin(self.call(call, &[], None)).await?;
                            self.reply(message::row_description(&call.column, 0));
                            self.reply(message::data_row(value.as_deref()));
                            self.reply(message::message(b'C', b"SELECT 1\0"));
                        }
                        _ => self.run_command(&local).await?,
                    }
                    self.is_joining = false;
                }
                None => {
                    let sql = Arc::new(ClientSql::new(&text[start..end], dialect));
                    self.admit_statement(&sql).await?;
                    self.job.note(Note::Offset(characters));
                    self.job.push(Step::Statement(sql));
                }
            }
            characters += readable[start..end].chars().count();
            start = end;
            if self.link.outbox.len() >= super::SEND_BYTES {
                self.link.flush().await?;
            }
        }
        Ok(())
    }
}
