//! Prepares one statement where the server can, runs it, and passes on its rows.

use std::{borrow::Cow, pin::pin};

use futures_util::future::poll_immediate;
use mysql_async::{
    Params, QueryResult,
    prelude::{Protocol, Queryable},
};
use mysql_common::named_params::ParsedNamedParams;

use super::{
    connection::MyConnection,
    error::{INTERRUPTED, fatal},
    run::refused,
    session::MyRemote,
    unprepared::{is_unpreparable, shows_diagnostics},
    values::{self, Bound, Conventions},
};
use crate::{
    Doubt, Fault, Statement,
    connection::DoubtCell,
    output::Output,
    sql::{Effect, wrong_param_count},
};

/// Gives a row if commits wait for a replica.
pub(super) const SEMI_SYNC: &str = "SHOW GLOBAL VARIABLES WHERE value = 'ON' AND variable_name \
    IN ('rpl_semi_sync_master_enabled', 'rpl_semi_sync_source_enabled')";

#[derive(Default)]
pub(super) struct Completion {
    pub rows_affected: u64,
    pub last_insert_id: Option<u64>,
}

impl MyConnection {
    /// `doubt` is given if the statement commits by itself.
    pub(super) async fn execute(
        &mut self,
        statement: &Statement,
        output: &mut Output<'_>,
        doubt: Option<&DoubtCell>,
    ) -> Result<Completion, Fault> {
        let bound = values::bind(
            &statement.sql.text,
            &statement.decode_params(),
            self.facts.max_packet,
            &self.conventions,
        )
        .map_err(Fault::BadParams)?;
        self.remote.allow_kills().await;
        let result = self.prepare_and_run(bound, output, doubt).await;
        if let Err(Fault::Lost(_)) = result {
            return result;
        }
        if self.remote.forbid_kills().await {
            // A kill that came too late for its statement may be kept for the next.
            if refused(self.script("DO 0").await)?.is_some() {
                refused(self.script("DO 0").await)?;
            }
            // A kill ends the wait for a semi-synchronous replica, and the commit stands.
            if doubt.is_some() && !self.script(SEMI_SYNC).await.map_err(fatal)?.is_empty() {
                return Err(Fault::lost(
                    "the statement may have committed without reaching a replica",
                ));
            }
        }
        // A prepared statement keeps the database and the `sql_mode` under which it was parsed.
        let keep = match statement.sql.effect {
            Effect::Rows => self.database.statement_cache_size,
            _ => 0,
        };
        while self.statements.len() > keep
            && let Some((_, oldest)) = self.statements.pop_lru()
        {
            self.link.conn().await?.close(oldest).await?;
        }
        match result {
            Err(Fault::Sql(error)) if error.vendor_code == Some(INTERRUPTED) => {
                output.check_cancelled().and(Err(Fault::Sql(error)))
            }
            result => result,
        }
    }

    async fn prepare_and_run(
        &mut self,
        Bound { text, params }: Bound<'_>,
        output: &mut Output<'_>,
        doubt: Option<&DoubtCell>,
    ) -> Result<Completion, Fault> {
        let conn = self.link.conn().await?;
        let prepared = match self.statements.get(&*text) {
            Some(prepared) => Some(prepared.clone()),
            None if !self.facts.is_mariadb && shows_diagnostics(&text) => None,
            None => match conn.prep(&*hide_colons(&text)?).await {
                Err(error) if is_unpreparable(&error) => None,
                prepared => {
                    let prepared = prepared?;
                    self.statements.put(text.to_string(), prepared.clone());
                    Some(prepared)
                }
            },
        };
        let wanted = prepared.as_ref().map(|prepared| prepared.num_params());
        match wanted.map(usize::from) {
            Some(wanted) if wanted != params.len() => {
                return Err(Fault::BadParams(wrong_param_count(wanted, params.len())));
            }
            None if !params.is_empty() => {
                return Err(Fault::BadParams(
                    "the database cannot prepare a statement of this kind, so it takes no parameters".into(),
                ));
            }
            _ => {}
        }
        output.check_cancelled()?;
        if let Some(doubt) = doubt {
            doubt.set(Some(Doubt::Untraceable));
        }
        self.remote.note_traffic();
        match prepared {
            Some(prepared) => {
                let result = conn.exec_iter(&prepared, Params::from(params)).await?;
                read_all(result, output, &self.remote, &self.conventions).await
            }
            // Boxed, so that this rare path does not enlarge the future of every statement.
            None => {
                Box::pin(async {
                    let result = conn.query_iter(&*text).await?;
                    read_all(result, output, &self.remote, &self.conventions).await
                })
                .await
            }
        }
    }
}

async fn read_all(
    mut result: QueryResult<'_, '_, impl Protocol>,
    output: &mut Output<'_>,
    remote: &MyRemote,
    conventions: &Conventions,
) -> Result<Completion, Fault> {
    let delivered = deliver(&mut result, output, remote, conventions).await;
    if let Err(Fault::Lost(_)) = delivered {
        return delivered;
    }
    // What nobody will read: the rest after a fault, and a procedure's further results.
    let drained = async {
        loop {
            let is_last = result.columns().is_none();
            remote.note_traffic();
            if result.next().await?.is_none() && is_last {
                return Ok(());
            }
        }
    };
    match (drained.await, delivered) {
        (Err(lost @ Fault::Lost(_)), _) => Err(lost),
        (_, Err(fault)) | (Err(fault), _) => Err(fault),
        (Ok(()), completion) => completion,
    }
}

/// Passes on the first result.
async fn deliver(
    result: &mut QueryResult<'_, '_, impl Protocol>,
    output: &mut Output<'_>,
    remote: &MyRemote,
    conventions: &Conventions,
) -> Result<Completion, Fault> {
    let Some(columns) = result.columns().filter(|columns| !columns.is_empty()) else {
        return Ok(Completion {
            rows_affected: result.affected_rows(),
            last_insert_id: result.last_insert_id(),
        });
    };
    output.set_columns(&columns.iter().map(values::describe).collect::<Vec<_>>());
    let mut completion = Completion::default();
    let mut next = result.next().await?;
    while let Some(row) = next {
        remote.note_traffic();
        completion.rows_affected += 1;
        let mut following = pin!(result.next());
        let at_hand = poll_immediate(&mut following).await;
        let row = values::decode_row(row, &columns, conventions);
        let pushed = output.push_row(row, at_hand.is_some()).await;
        // Even after a fault, since a read that is cut short breaks the connection.
        let following = match at_hand {
            Some(following) => following,
            None => following.await,
        };
        next = match (following.map_err(Fault::from), pushed) {
            (Err(lost @ Fault::Lost(_)), _) => return Err(lost),
            (following, pushed) => pushed.and(following)?,
        };
    }
    Ok(completion)
}

/// The driver turns `:name` into a placeholder, even in a label or, after some operators, in a
/// string. It takes `/**/` for the start of a comment, and so leaves what follows alone.
fn hide_colons(text: &str) -> Result<Cow<'_, str>, Fault> {
    let is_left_alone = |text: &str| {
        ParsedNamedParams::parse(text.as_bytes()).is_ok_and(|parsed| parsed.params().is_empty())
    };
    if is_left_alone(text) {
        return Ok(text.into());
    }
    let hidden = format!("/**/{text}");
    if is_left_alone(&hidden) {
        return Ok(hidden.into());
    }
    Err(Fault::BadParams(
        "a colon in the statement reads as a named parameter; remove the comments before it".into(),
    ))
}
