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

/// Queues a schema check for each of the locked tables that the statement names, and returns their names.
pub(super) fn queue_parse(
    statement: &str,
    sql: &Sql,
    locked: &[Vec<String>],
    wire: &mut Wire,
) -> io::Result<Vec<String>> {
    let mut schema_checks = Vec::new();
    for row in locked {
        if let [bare, quoted] = row.as_slice()
            && names(sql, bare)
        {
            let schema_check = format!("{statement}_{}", schema_checks.len());
            let select = format!("SELECT * FROM {quoted}");
            frontend::parse(&schema_check, &select, [], &mut wire.outbox)?;
            schema_checks.push(schema_check);
        }
    }
    Ok(schema_checks)
}

pub(super) fn queue_check(schema_checks: &[String], wire: &mut Wire) -> io::Result<()> {
    schema_checks
        .iter()
        .try_for_each(|schema_check| frontend::describe(b'S', schema_check, &mut wire.outbox))
}

pub(super) async fn read_check(schema_checks: &[String], wire: &mut Wire) -> Result<(), Fault> {
    for _ in schema_checks {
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
