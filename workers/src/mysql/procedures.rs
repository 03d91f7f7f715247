//! Reads the procedures that a statement calls, to see whether they would commit a plain transaction.

use super::{
    connection::MyConnection,
    lexer::{Lexer, Reading, Token},
    quoted_name,
};
use crate::Fault;

/// More are not read, and may commit.
const MAX_PROCEDURES: usize = 64;

/// Reserved words that start a statement which commits.
const ALWAYS_COMMIT: [&str; 6] = ["alter", "rename", "grant", "revoke", "unlock", "optimize"];

/// Words that may start a statement which commits, or may be names.
const MAY_COMMIT: [&str; 16] = [
    "commit",
    "autocommit",
    "execute",
    "xa",
    "flush",
    "reset",
    "install",
    "uninstall",
    "cache",
    "change",
    "stop",
    "start",
    "backup",
    "import",
    "clone",
    "password",
];

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Commits {
    No,
    /// It runs dynamic SQL, or this user may not read it.
    Perhaps,
    /// The procedure that does.
    Yes(String),
}

/// A database, unless it is the session's, and a name.
type Name = (Option<String>, String);

impl MyConnection {
    pub(super) async fn would_commit(&mut self, statement: &str) -> Result<Commits, Fault> {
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
            if body.is_empty() || is_misread || body.iter().any(|token| is_any(token, &MAY_COMMIT))
            {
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
}

fn tokens(text: &str) -> Vec<Token<'_>> {
    Lexer::new(text, Reading::USUAL).collect()
}

fn is_any(token: &Token<'_>, words: &[&str]) -> bool {
    words.iter().any(|word| token.is(word))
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

/// Whether a statement that commits starts at this token of a procedure.
fn commits_at(body: &[Token<'_>], at: usize) -> bool {
    let is_name = at > 0
        && match body[at - 1] {
            Token::Symbol(symbol) => !b";):".contains(&symbol),
            word => is_any(
                &word,
                &[
                    "show", "by", "select", "into", "from", "as", "and", "or", "where", "return",
                ],
            ),
        };
    let (word, next) = (&body[at], body.get(at + 1));
    let next_is = |words: &[&str]| next.is_some_and(|next| is_any(next, words));
    if word.is("autocommit") {
        let is_turned_on = |value: &Token<'_>| is_any(value, &["1", "on", "true"]);
        let is_user_variable = body[..at].ends_with(&[Token::Symbol(b'@')])
            && !body[..at].ends_with(&[Token::Symbol(b'@'); 2]);
        let mut value = body[at + 1..]
            .iter()
            .skip_while(|token| matches!(token, Token::Symbol(b'=' | b':')));
        let is_set = body[at.saturating_sub(5)..at]
            .iter()
            .any(|token| token.is("set"));
        return is_set && !is_user_variable && value.next().is_some_and(is_turned_on);
    }
    if is_name {
        return false;
    }
    if word.is("create") || word.is("drop") {
        let mut kind = body[at + 1..]
            .iter()
            .skip_while(|token| is_any(token, &["or", "replace"]));
        return !kind
            .next()
            .is_some_and(|kind| is_any(kind, &["temporary", "prepare"]));
    }
    is_any(word, &ALWAYS_COMMIT)
        || (word.is("commit")
            && (next.is_none_or(|next| *next == Token::Symbol(b';'))
                || next_is(&["work", "and", "no", "release"])))
        || (word.is("start") && next_is(&["transaction"]))
        || (word.is("truncate") && matches!(next, Some(Token::Word(_) | Token::Quoted(_))))
        || (is_any(word, &["lock", "analyze", "check", "repair", "flush"])
            && next_is(&["table", "tables", "local", "no_write_to_binlog"]))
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
