//! Makes a changed column show as an error, where PostgreSQL would hide it.
//!
//! A prepared statement keeps its parameters' types for life. If a `float4` column becomes
//! `numeric`, the statement still reads its parameter as `float4`, and stores a rounded value. But
//! a statement whose *result* would change is refused. So for each table that a statement with
//! parameters names, `SELECT *` is prepared beside it, and is described, never run, before it is.

use std::io;

use postgres_protocol::message::{backend::Message, frontend};

use super::{
    lexer::{Lexer, Token},
    wire::{Wire, out_of_step},
};
use crate::{Fault, Sql};

/// Parsing a statement locks its tables, so this lists them, among those of earlier statements.
pub(super) const LOCKED_TABLES: &str = "SELECT DISTINCT c.relname, c.oid::pg_catalog.regclass \
    FROM pg_catalog.pg_locks l JOIN pg_catalog.pg_class c ON c.oid = l.relation \
    WHERE l.pid = pg_catalog.pg_backend_pid() AND c.relkind IN ('r', 'p', 'v', 'm', 'f') AND c.oid >= 16384";

/// Queues a witness for each of the locked tables that the statement names, and returns their names.
pub(super) fn queue_parse(
    statement: &str,
    sql: &Sql,
    locked: &[Vec<String>],
    wire: &mut Wire,
) -> io::Result<Vec<String>> {
    let mut witnesses = Vec::new();
    for row in locked {
        if let [bare, quoted] = row.as_slice()
            && names(sql, bare)
        {
            let witness = format!("{statement}_{}", witnesses.len());
            frontend::parse(
                &witness,
                &format!("SELECT * FROM {quoted}"),
                [],
                &mut wire.outbox,
            )?;
            witnesses.push(witness);
        }
    }
    Ok(witnesses)
}

pub(super) fn queue_check(witnesses: &[String], wire: &mut Wire) -> io::Result<()> {
    witnesses
        .iter()
        .try_for_each(|witness| frontend::describe(b'S', witness, &mut wire.outbox))
}

pub(super) async fn read_check(witnesses: &[String], wire: &mut Wire) -> Result<(), Fault> {
    for _ in witnesses {
        let (Message::ParameterDescription(_), Message::RowDescription(_) | Message::NoData) =
            (wire.next().await?, wire.next().await?)
        else {
            return Err(out_of_step());
        };
    }
    Ok(())
}

fn names(sql: &Sql, table: &str) -> bool {
    Lexer::new(&sql.text).any(|(token, _)| match token {
        Token::Word(word) => word.eq_ignore_ascii_case(table),
        Token::Name(name) => name.replace("\"\"", "\"") == table,
        _ => false,
    })
}
