//! Reads the procedures that a statement calls, to see whether they would commit a plain transaction.

use std::sync::atomic::Ordering::Relaxed;

use mysql_async::{Conn, Error};

use super::{
    Mysql,
    connection::MyConnection,
    inspect::TABLE_WORDS,
    lexer::{Lexer, Reading, Token},
    link::script,
    literal,
    marks::if_allowed,
    quoted_name,
    session::Facts,
};
use crate::{Fault, TransactionMode};

/// A rough first look, so that a procedure that exists at start-up costs no caller a rerun.
const FIND_DOUBTFUL: &str = "SELECT 1 FROM information_schema.routines \
    WHERE routine_schema = DATABASE() AND routine_type = 'PROCEDURE' \
    AND (routine_definition IS NULL OR LOWER(routine_definition) REGEXP 'commit|rollback|execute') LIMIT 1";

const NO_SUCH_PROCEDURE: u16 = 1305;

/// Procedures beyond this many are not read, and are assumed to be able to commit.
const MAX_PROCEDURES: usize = 64;

/// Reserved words that start a statement which commits.
const ALWAYS_COMMIT: [&str; 6] = ["alter", "rename", "grant", "revoke", "unlock", "optimize"];

const BEFORE_A_NAME: [&str; 10] = [
    "show", "by", "select", "into", "from", "as", "and", "or", "where", "return",
];

#[derive(Debug, PartialEq, Eq)]
enum Commits {
    No,
    /// It runs dynamic SQL or a rollback, or this user may not read it.
    Perhaps,
    /// Names the procedure that commits.
    Yes(String),
}

/// A database, unless it is the session's, and a name.
type Name = (Option<String>, String);

impl Mysql {
    pub(super) async fn look_for_procedures(
        &self,
        conn: &mut Conn,
        facts: &Facts,
    ) -> Result<(), Error> {
        if facts.has_binlog
            && !self.procedures_need_xa.load(Relaxed)
            && facts.two_phase_hazard().is_none()
            && if_allowed(script(conn, FIND_DOUBTFUL).await)?.is_some_and(|rows| !rows.is_empty())
        {
            self.procedures_need_xa.store(true, Relaxed);
        }
        Ok(())
    }
}

impl MyConnection {
    /// Refuses a statement that might end this plain transaction. Later transactions use XA if they can.
    pub(super) async fn check_procedures(
        &mut self,
        statement: &str,
        mode: &TransactionMode,
    ) -> Result<(), Fault> {
        const DOUBT: &str = "the procedure may end the transaction: it has dynamic SQL or a ROLLBACK, \
                             or this user may not read it";
        let commits = self.would_commit(statement).await?;
        let obstacle = match self.facts.two_phase_hazard() {
            Some((hazard, remedy)) => Some(format!("{hazard}; {remedy}")),
            None => (!mode.can_prepare)
                .then(|| "the ledger does not work; run `txcoord migrate`".into()),
        };
        if commits != Commits::No && obstacle.is_none() {
            self.database.procedures_need_xa.store(true, Relaxed);
        }
        match (commits, obstacle) {
            (Commits::No, _) => Ok(()),
            (Commits::Yes(procedure), _) => Err(Fault::Forbidden(format!(
                "procedure {procedure} holds a statement that would commit the transaction; call it in a scope that has none"
            ))),
            (Commits::Perhaps, Some(obstacle)) => Err(Fault::Forbidden(format!(
                "{DOUBT}. Only XA could prevent that, and {obstacle}"
            ))),
            (Commits::Perhaps, None) => Err(Fault::lost(format_args!(
                "{DOUBT}, so transactions use XA from now on"
            ))),
        }
    }

    async fn would_commit(&mut self, statement: &str) -> Result<Commits, Fault> {
        let mut names = callees(&tokens(statement), None);
        let (mut next, mut verdict) = (0, Commits::No);
        while let Some((database, name)) = names.get(next).cloned() {
            next += 1;
            if next > MAX_PROCEDURES {
                return Ok(Commits::Perhaps);
            }
            let path = database.iter().chain([&name]).map(|part| quoted_name(part));
            let path = path.collect::<Vec<_>>().join(".");
            let row = match self.script(&format!("SHOW CREATE PROCEDURE {path}")).await {
                // The call itself will say so, unless the procedure is only hidden.
                Err(Fault::Sql(error))
                    if error.vendor_code == Some(NO_SUCH_PROCEDURE)
                        && self.is_missing(&database, &name).await? =>
                {
                    continue;
                }
                Err(Fault::Sql(_)) => Vec::new(),
                rows => rows?.concat(),
            };
            let [_, sql_mode, text, ..] = row.as_slice() else {
                verdict = Commits::Perhaps;
                continue;
            };
            let body = tokens(text);
            // The first word is the definition's own CREATE.
            let body = body.get(1..).unwrap_or_default();
            if (0..body.len()).any(|at| commits_at(body, at)) {
                return Ok(Commits::Yes(path));
            }
            // These modes change how quotes end, and let a call leave out its CALL.
            let is_misread = sql_mode.contains("ORACLE")
                || (text.contains('\\')
                    && (sql_mode.contains("NO_BACKSLASH") || sql_mode.contains("ANSI_QUOTES")));
            if body.is_empty() || is_misread || (0..body.len()).any(|at| may_end_at(body, at)) {
                verdict = Commits::Perhaps;
            }
            for callee in callees(body, database) {
                if !names.contains(&callee) {
                    names.push(callee);
                }
            }
        }
        Ok(verdict)
    }

    /// This list has every procedure that the user may call.
    async fn is_missing(&mut self, database: &Option<String>, name: &str) -> Result<bool, Fault> {
        let text = |text: &str| format!("_utf8 {}", literal(text));
        let sql = format!(
            "SELECT 1 FROM information_schema.routines \
             WHERE LOWER(routine_schema) = LOWER({}) AND routine_name = {}",
            database.as_deref().map_or("DATABASE()".into(), text),
            text(name)
        );
        match self.script(&sql).await {
            Err(Fault::Sql(_)) => Ok(false),
            rows => Ok(rows?.is_empty()),
        }
    }
}

fn tokens(text: &str) -> Vec<Token<'_>> {
    Lexer::new(text, Reading::USUAL).collect()
}

/// A procedure's unqualified calls go to its own `database`.
fn callees(tokens: &[Token<'_>], database: Option<String>) -> Vec<Name> {
    let name = |token: &Token<'_>| match token {
        Token::Word(name) | Token::Quoted(name) => Some(name.replace("``", "`")),
        _ => None,
    };
    let callee = |at: usize| match &tokens[at..] {
        [call, ..] if !call.is("call") => None,
        [_, first, Token::Symbol(b'.'), second, ..] => Some((name(first), name(second)?)),
        [_, only, ..] => Some((database.clone(), name(only)?)),
        _ => None,
    };
    (0..tokens.len()).filter_map(callee).collect()
}

/// Whether a rarer statement that ends a transaction may start here. Most of these words can be names too.
fn may_end_at(body: &[Token<'_>], at: usize) -> bool {
    let word = &body[at];
    let next_is = |words: &[&str]| body.get(at + 1).is_some_and(|next| next.is_any(words));
    let replication = [
        "slave",
        "replica",
        "all",
        "group_replication",
        "master",
        "replication",
    ];
    word.is_any(&["execute", "xa", "flush", "install", "uninstall"])
        || word.is("autocommit")
        || (word.is("rollback") && !next_is(&["to"]))
        || (word.is_any(&["start", "stop", "change", "reset"]) && next_is(&replication))
        || (word.is("reset") && next_is(&["query", "binary", "persist"]))
        || (word.is_any(&["cache", "import", "clone", "backup"])
            && next_is(&["index", "table", "local", "instance", "stage", "lock"]))
        || (word.is("temporary") && next_is(&["sequence"]))
        || (word.is("default") && next_is(&["role"]))
        || (word.is("password") && is_in_set_statement(&body[..at]))
}

/// Tells `SET PASSWORD` from an UPDATE of a column with that name.
fn is_in_set_statement(before: &[Token<'_>]) -> bool {
    let mut statements = before.rsplit(|token| *token == Token::Symbol(b';'));
    let statement = statements.next().unwrap_or_default();
    let has = |words: &[&str]| statement.iter().any(|token| token.is_any(words));
    has(&["set"]) && !has(&["update", "insert", "replace", "select"])
}

/// Whether a statement that commits starts at this token of a procedure.
fn commits_at(body: &[Token<'_>], at: usize) -> bool {
    let is_name = at > 0
        && match body[at - 1] {
            Token::Symbol(symbol) => !b";):".contains(&symbol),
            word => word.is_any(&BEFORE_A_NAME),
        };
    let (word, next) = (&body[at], body.get(at + 1));
    let next_is = |words: &[&str]| next.is_some_and(|next| next.is_any(words));
    if word.is("autocommit") {
        let is_turned_on = |value: &Token<'_>| value.is_any(&["1", "on", "true"]);
        let is_user_variable = body[..at].ends_with(&[Token::Symbol(b'@')])
            && !body[..at].ends_with(&[Token::Symbol(b'@'); 2]);
        let mut rest = body[at + 1..].iter();
        let value = rest.find(|token| !matches!(token, Token::Symbol(b'=' | b':')));
        let before = &body[at.saturating_sub(5)..at];
        let is_set = before.iter().any(|token| token.is("set"));
        return is_set && !is_user_variable && value.is_some_and(is_turned_on);
    }
    if is_name {
        return false;
    }
    if word.is("create") || word.is("drop") {
        let mut rest = body[at + 1..].iter();
        let kind = rest.find(|token| !token.is_any(&["or", "replace"]));
        return !kind.is_some_and(|kind| kind.is_any(&["temporary", "prepare"]));
    }
    word.is_any(&ALWAYS_COMMIT)
        || (word.is("commit")
            && (next.is_none_or(|next| *next == Token::Symbol(b';'))
                || next_is(&["work", "and", "no", "release"])))
        || (word.is("start") && next_is(&["transaction"]))
        || (word.is("truncate") && matches!(next, Some(Token::Word(_) | Token::Quoted(_))))
        || (word.is_any(&["lock", "analyze", "check", "repair", "flush"]) && next_is(&TABLE_WORDS))
        || (word.is("load") && next_is(&["index"]))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn commits(body: &str) -> bool {
        let body = tokens(body);
        (0..body.len()).any(|at| commits_at(&body, at))
    }

    #[test]
    fn a_statement_that_commits_is_found_wherever_it_stands() {
        for body in [
            "p() commit",
            "p() begin if x then COMMIT work; end if; end",
            "p() begin declare exit handler for sqlexception commit; end",
            "p() a: begin start transaction; end",
            "p() begin do 0; truncate t; end",
            "p() create or replace table t (k int)",
            "p() begin set @@session.autocommit := 1; end",
            "p() lock tables t write",
        ] {
            assert!(commits(body), "{body}");
        }
    }

    #[test]
    fn rare_endings_are_doubted_and_common_names_are_not() {
        let may_end = |body| {
            let body = tokens(body);
            (0..body.len()).any(|at| may_end_at(&body, at))
        };
        for body in [
            "p() create temporary sequence s",
            "p() set default role none for a",
            "p() begin do 0; set @a = 1, password = 'x'; end",
            "p() rollback",
        ] {
            assert!(may_end(body), "{body}");
        }
        for body in [
            "p(password text) update users set password = password, start = 1, cache = 2",
            "p() rollback to a",
        ] {
            assert!(!may_end(body), "{body}");
        }
    }

    #[test]
    fn names_and_statements_that_do_not_commit_pass() {
        for body in [
            "p() select commit, t.drop, 'commit;', truncate(x, 2) from t order by commit",
            "p() begin create temporary table t (k int check (k > 0)); drop temporary table t; end",
            "p() begin select 1 from t lock in share mode; set @autocommit = 1; rollback; end",
            "p() begin show create table t; drop prepare s; set autocommit = 0; end",
        ] {
            assert!(!commits(body), "{body}");
        }
    }
}
