//! Decides from its keywords what a statement is, and refuses transaction control.
//!
//! Here `Effect::Schema` is whatever commits implicitly, which may run only with no transaction.
//! `Effect::Other` may run statements that cannot be seen from here, so `run` keeps watch on it.

use super::lexer::{Lexer, MAX_VERSIONED_COMMENTS, Reading, Token, placeholders};
use crate::{
    Refusal, Sql,
    sql::{Effect, Tokens, mentions},
};

const TRANSACTION_SETTINGS: [&str; 7] = [
    "autocommit",
    "completion_type",
    "pseudo_slave_mode",
    "transaction_isolation",
    "transaction_read_only",
    "tx_isolation",
    "tx_read_only",
];

/// Changing one would change what values mean on the wire.
const VALUE_SETTINGS: [&str; 9] = [
    "names",
    "charset",
    "character",
    "char",
    "character_set_client",
    "character_set_connection",
    "character_set_results",
    "collation_connection",
    "time_zone",
];

/// After ANALYZE and its like, these start a list of tables.
pub(super) const TABLE_WORDS: [&str; 4] = ["table", "tables", "local", "no_write_to_binlog"];

const STORED_PROGRAMS: [&str; 5] = ["procedure", "function", "trigger", "event", "package"];

pub(super) fn inspect(text: String) -> Result<Sql, Refusal> {
    if text.contains('\0') {
        return Err(Refusal::Invalid("SQL cannot hold a NUL character".into()));
    }
    let readings = Reading::all_of(&text).ok_or_else(|| {
        Refusal::Invalid(format!(
            "it has more than {MAX_VERSIONED_COMMENTS} comments that depend on the server's version"
        ))
    })?;
    let (verb, mut effect) = only_statement(&text)?;
    // The server prepares one statement at most, so under other readings the first is enough.
    for reading in &readings[1..] {
        let mut tokens = Lexer::new(&text, *reading).take_while(|token| !is_end(token));
        effect = match classify(&mut tokens)? {
            Some((_, Effect::Schema)) => Effect::Schema,
            Some((_, other)) if other != effect && effect != Effect::Schema => Effect::Other,
            _ => effect,
        };
    }
    let is_secret = |word: &&str| mentions(&text, word);
    Ok(Sql {
        sensitive: effect != Effect::Rows && ["password", "identified"].iter().any(is_secret),
        notifies: false,
        asks_for_id: false,
        sets_config: false,
        session_warning: session_warning(&text, &verb),
        literals_may_drift: false,
        param_count: (readings.len() == 1).then(|| placeholders(&text, Reading::USUAL).len()),
        tokens,
        effect,
        verb,
        text,
    })
}

fn session_warning(text: &str, verb: &str) -> Option<&'static str> {
    let words = || Lexer::new(text, Reading::USUAL);
    let second_is = |among: &[&str]| words().nth(1).is_some_and(|word| word.is_any(among));
    let makes_state = match verb {
        "SET" => !second_is(&["statement", "global", "persist", "password", "default"]),
        "CREATE" => words().take(4).any(|word| word.is("temporary")),
        _ => mentions(text, "get_lock") && words().any(|word| word.is("get_lock")),
    };
    makes_state.then_some(
        "a setting, a variable, a named lock or a temporary table is gone when this transaction ends; \
         make it in each transaction that needs it",
    )
}

/// A stored program takes the rest of the text, since its body may have semicolons.
pub(super) fn statement_ends(text: &str) -> Vec<usize> {
    let mut lexer = Lexer::new(text, Reading::USUAL);
    let (mut ends, mut first) = (Vec::new(), None);
    while let Some(token) = lexer.next() {
        if is_end(&token) {
            ends.extend(first.take().map(|_| lexer.offset()));
        } else if first.get_or_insert(token).is_any(&["create", "alter"])
            && token.is_any(&STORED_PROGRAMS)
        {
            break;
        }
    }
    ends.extend(first.map(|_| text.len()));
    ends
}

fn tokens(text: &str) -> Tokens<'_> {
    let mut lexer = Lexer::new(text, Reading::USUAL);
    Box::new(std::iter::from_fn(move || {
        let (token, end) = (lexer.next()?, lexer.offset());
        Some(match token {
            Token::Word(word) => (end - word.len()..end, false),
            Token::Quoted(inside) => {
                let start = inside.as_ptr().addr() - text.as_ptr().addr() - 1;
                // `sql_mode` decides where this one ends, so any of the rest may be in a string.
                if inside.contains("\\'") || inside.contains("\\\"") {
                    lexer.by_ref().for_each(drop);
                    return Some((start..text.len(), true));
                }
                (start..end, !text[start..].starts_with('`'))
            }
            Token::Placeholder(_) | Token::Symbol(_) => (end - 1..end, false),
        })
    }))
}

fn is_end(token: &Token<'_>) -> bool {
    *token == Token::Symbol(b';')
}

fn only_statement(text: &str) -> Result<(String, Effect), Refusal> {
    let mut tokens = Lexer::new(text, Reading::USUAL).peekable();
    let (mut found, mut several) = (None, false);
    while tokens.peek().is_some() {
        let mut is_program = false;
        let mut statement = tokens
            .by_ref()
            .take_while(|token| !is_end(token))
            .inspect(|token| is_program |= token.is_any(&STORED_PROGRAMS))
            .fuse();
        let classified = classify(&mut statement)?;
        statement.for_each(drop);
        let Some((verb, effect)) = classified else {
            continue;
        };
        // The semicolons that follow may be those of its body. If not, the server refuses it.
        let has_body = is_program && matches!(verb.as_str(), "CREATE" | "ALTER");
        several |= found.replace((verb, effect)).is_some();
        if has_body {
            break;
        }
    }
    if several {
        return Err(Refusal::Invalid(
            "it holds several statements; send each as its own Statement".into(),
        ));
    }
    found.ok_or_else(|| Refusal::Invalid("it holds no statement".into()))
}

/// The verb and effect of one statement, unless it is empty.
fn classify<'a>(
    tokens: &mut impl Iterator<Item = Token<'a>>,
) -> Result<Option<(String, Effect)>, Refusal> {
    let mut tokens = tokens.skip_while(|token| *token == Token::Symbol(b'('));
    loop {
        let Some(first) = tokens.next() else {
            return Ok(None);
        };
        let verb = match first {
            Token::Word(word) if word.len() <= 16 => word.to_ascii_uppercase(),
            _ => "SQL".into(),
        };
        let second = tokens.next();
        let second_is = |word: &str| second.is_some_and(|token| token.is(word));
        let effect = match verb.as_str() {
            _ if second == Some(Token::Symbol(b':')) && verb != "SELECT" => {
                return Err(hides_statements("a label"));
            }
            "BEGIN" if second_is("not") => return Err(hides_statements("BEGIN NOT ATOMIC")),
            "IF" | "CASE" | "LOOP" | "WHILE" | "REPEAT" | "FOR" | "DECLARE" | "PREPARE"
            | "EXECUTE" => return Err(hides_statements(&verb)),
            "START" if !second_is("transaction") => Effect::Schema,
            "BEGIN" | "START" | "COMMIT" | "ROLLBACK" | "SAVEPOINT" | "RELEASE" | "XA" => {
                return Err(Refusal::Forbidden(format!(
                    "{verb} is the coordinator's job; use scopes and their savepoints"
                )));
            }
            "SET" if second_is("statement") => {
                check_assignments(&mut tokens, true)?;
                continue;
            }
            "SET" if second_is("password") || second_is("default") => Effect::Schema,
            "SET" => check_assignments(&mut second.into_iter().chain(&mut tokens), false)?,
            "USE" => Effect::Setting,
            "SELECT" | "INSERT" | "UPDATE" | "DELETE" | "REPLACE" | "WITH" | "VALUES" | "TABLE"
            | "DO" | "SHOW" => Effect::Rows,
            "CREATE" | "DROP" => {
                let mut words = second.into_iter().chain(&mut tokens);
                let kind = words.find(|word| !word.is("or") && !word.is("replace"));
                if kind.is_some_and(|kind| kind.is("temporary"))
                    && !(verb == "CREATE" && words.next().is_some_and(|noun| noun.is("sequence")))
                {
                    Effect::Other
                } else {
                    Effect::Schema
                }
            }
            "LOAD" if second_is("index") => Effect::Schema,
            "LOAD" if tokens.by_ref().take(2).any(|word| word.is("local")) => {
                return Err(Refusal::Invalid(
                    "LOAD DATA LOCAL would read the coordinator's files; use ExecuteBatch".into(),
                ));
            }
            "ANALYZE" if !second.is_some_and(|word| word.is_any(&TABLE_WORDS)) => Effect::Other,
            "ALTER" | "RENAME" | "TRUNCATE" | "LOCK" | "UNLOCK" | "GRANT" | "REVOKE"
            | "ANALYZE" | "CHECK" | "OPTIMIZE" | "REPAIR" | "FLUSH" | "RESET" | "CACHE"
            | "INSTALL" | "UNINSTALL" | "CHANGE" | "STOP" | "BACKUP" | "IMPORT" | "CLONE" => {
                Effect::Schema
            }
            _ => Effect::Other,
        };
        return Ok(Some((verb, effect)));
    }
}

fn hides_statements(what: &str) -> Refusal {
    Refusal::Forbidden(format!(
        "{what} could hide transaction control; send the statements themselves, or call a procedure"
    ))
}

/// Checks what a SET assigns to. That of `SET STATEMENT` ends at its FOR.
fn check_assignments<'a>(
    tokens: &mut impl Iterator<Item = Token<'a>>,
    ends_at_for: bool,
) -> Result<Effect, Refusal> {
    let mut effect = Effect::Setting;
    let (mut depth, mut in_target, mut at_signs) = (0_usize, true, 0);
    let mut previous = None;
    for token in tokens {
        let follows_comma = previous.replace(token) == Some(Token::Symbol(b','));
        match token {
            Token::Symbol(b'(') => depth += 1,
            Token::Symbol(b')') => depth = depth.saturating_sub(1),
            _ if depth > 0 => {}
            _ if ends_at_for && token.is("for") => break,
            Token::Symbol(b',') => (in_target, at_signs) = (true, 0),
            Token::Symbol(b'=') => in_target = false,
            Token::Symbol(b'@') => at_signs += 1,
            // One @ makes it a user's variable.
            Token::Word(name) | Token::Quoted(name) if in_target && at_signs != 1 => {
                check_setting(&name.to_ascii_lowercase())?;
                if at_signs == 0 && (token.is("password") || (token.is("default") && follows_comma))
                {
                    effect = Effect::Schema;
                }
            }
            _ => {}
        }
    }
    Ok(effect)
}

fn check_setting(name: &str) -> Result<(), Refusal> {
    if name == "transaction" || TRANSACTION_SETTINGS.contains(&name) {
        Err(Refusal::Forbidden(format!(
            "SET {name} is the coordinator's job; put isolation and read-only in the Definition"
        )))
    } else if VALUE_SETTINGS.contains(&name) {
        Err(Refusal::Forbidden(
            "the session's character set must stay utf8mb4, and its time zone that of the URL's time_zone".into(),
        ))
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn literals_are_masked_under_every_sql_mode() {
        for (sql, masked) in [
            (
                r#"select 'é', "b", 1.5e-3, 0x1F, ? from a.`t1`"#,
                "select ?, ?, ?, ?, ? from a.`t1`",
            ),
            ("select /*! 'a', */ 1 from t1", "select /*! ?, */ ? from t1"),
            (
                r"select 1 from t1 where a = 'b\' or a = 'secret'",
                "select ? from t1 where a = ?",
            ),
        ] {
            let sql = inspect(sql.to_owned()).unwrap();
            assert_eq!(sql.without_literals(100), masked);
            assert_eq!(sql.table(), Some("t1"));
        }
    }
}
