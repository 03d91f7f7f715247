//! Reads from SQL what it may do to its session.

use super::{
    Dialect,
    session_use::{Argument, Change, MAX_CHANGES, SessionUse, is_custom, is_true, perhaps_set},
};
use crate::{
    postgres::lexer::{Lexer, Token, unquote},
    sql::mentions,
};

const MAX_ARGUMENT_TOKENS: usize = 1_000;

/// A body, the dynamic SQL in it, and a body in that.
const MAX_DEPTH: usize = 3;

/// Common words before a parenthesis that name no routine of a user's.
const NOT_ROUTINES: [&str; 22] = [
    "values", "in", "and", "or", "not", "exists", "any", "all", "as", "on", "from", "where",
    "select", "join", "over", "count", "coalesce", "cast", "conflict", "using", "set", "now",
];

const ADVISORY_LOCK: &str = "a session advisory lock";
const ADVISORY_LOCKS: [&str; 4] = [
    "pg_advisory_lock",
    "pg_advisory_lock_shared",
    "pg_try_advisory_lock",
    "pg_try_advisory_lock_shared",
];

/// Where SQL stands. The deeper it is, the less sure it is to run.
#[derive(Clone, Copy)]
struct Place {
    dialect: Dialect,
    depth: usize,
    /// In a string that may be no SQL at all.
    is_doubtful: bool,
}

/// For SQL that comes over gRPC, where a session is reset after each transaction.
pub(in crate::postgres) fn session_warning(text: &str) -> Option<&'static str> {
    let uses = SessionUse::of(text, Dialect::default());
    let outlasts = |change: &Change| match change {
        Change::Config { is_local, .. } => {
            !matches!(is_local, Argument::Text(flag) if is_true(flag))
        }
        other => matches!(other, Change::Set(_) | Change::Any),
    };
    Some(match uses.makes_state {
        Some(ADVISORY_LOCK) => {
            "a session advisory lock is released when this transaction ends; \
            use pg_advisory_xact_lock, or the PostgreSQL port to hold it for longer"
        }
        Some("LISTEN") => "LISTEN receives nothing over gRPC; use the PostgreSQL port",
        Some(_) => {
            "a temporary table, a held cursor or a prepared statement is dropped when this \
            transaction ends; use ON COMMIT DROP, or the PostgreSQL port to keep it"
        }
        None if uses.changes.iter().any(outlasts) => {
            "this setting is undone when its transaction ends; \
            use SET LOCAL in each transaction, or the PostgreSQL port to keep it"
        }
        None => return None,
    })
}

impl SessionUse {
    pub fn of(text: &str, dialect: Dialect) -> Self {
        Self::at(text, dialect, 0)
    }

    pub fn of_body(text: &str) -> Self {
        Self::at(text, Dialect::default(), 1)
    }

    fn at(text: &str, dialect: Dialect, depth: usize) -> Self {
        let mut uses = Self::default();
        let place = Place {
            dialect,
            depth,
            is_doubtful: false,
        };
        uses.scan(text, place);
        uses
    }

    fn note_state(&mut self, what: &'static str, place: Place) {
        self.may_make_state = true;
        self.makes_state = self.makes_state.or((!place.is_doubtful).then_some(what));
    }

    fn scan(&mut self, text: &str, place: Place) {
        let in_body = place.depth > 0;
        let mut tokens = place.dialect.tokens(text);
        let (mut verb, mut previous, mut earlier) = (None, Token::Literal, Token::Literal);
        let (mut parentheses, mut is_dynamic, mut literals) = (0_usize, false, Vec::new());
        let mut is_temporary = false;
        let mut before_previous = tokens.clone();
        let calls_before = self.calls.len();
        loop {
            let from_here = tokens.clone();
            let Some((token, range)) = tokens.next() else {
                break;
            };
            let verb_now = *verb.get_or_insert_with(|| {
                self.note_statement(token, tokens.clone(), place);
                token
            });
            // What a routine's body does is found when it is called.
            let is_definition = verb_now.is_any(&["create", "alter", "drop", "comment", "grant"]);
            match token {
                Token::Symbol(b'(') if !is_definition => {
                    self.note_function(before_previous.clone(), place);
                    // It runs at an EXECUTE, which does not say what it sets.
                    self.computes_name |= verb_now.is("prepare") && previous.is("set_config");
                }
                Token::Word(_) | Token::Name(_) => {
                    let opens_target = previous.is_any(&["into", "update", "truncate", "copy"])
                        || (previous.is("from") && verb_now.is_any(&["delete", "with"]));
                    if opens_target && !is_definition {
                        self.note_table(from_here.clone());
                    }
                    is_dynamic |= in_body && token.is("execute");
                    if self.note_word(verb_now, [earlier, previous], token, place) && !is_temporary
                    {
                        is_temporary = true;
                        self.note_temporary(tokens.clone(), place);
                    }
                }
                Token::Literal if (verb_now.is("do") || in_body) && place.depth < MAX_DEPTH => {
                    // Dynamic SQL can do anything, and a DO block is rare enough to assume so.
                    self.touches_prepared |= !in_body && mentions(&text[range.clone()], "execute");
                    let inner = Place {
                        depth: place.depth + 1,
                        is_doubtful: place.is_doubtful || (in_body && !is_dynamic),
                        ..place
                    };
                    self.scan(
                        &unquote(&text[range], place.dialect.backslash_escapes),
                        inner,
                    );
                }
                Token::Literal | Token::Placeholder(_) if parentheses > 0 && literals.len() < 8 => {
                    literals.push((token, range));
                }
                _ => {}
            }
            match token {
                Token::Symbol(b'(') => parentheses += 1,
                Token::Symbol(b')') => parentheses = parentheses.saturating_sub(1),
                _ => {}
            }
            let opens_block = in_body && token.is_any(&["then", "else", "begin", "loop", "atomic"]);
            if token == Token::Symbol(b';') || opens_block {
                (verb, is_dynamic, is_temporary) = (None, false, false);
            }
            (earlier, previous, before_previous) = (previous, token, from_here);
        }
        // A routine may take the name of the setting that it changes.
        let calls_routine = self.calls.len() > calls_before
            && verb.is_none_or(|verb| !verb.is_any(&["insert", "update", "delete", "prepare"]));
        let is_unnamed = |change: &Change| matches!(change, Change::Config { name, .. } if *name == Argument::Unknown);
        if place.depth == 0 && (calls_routine || self.changes.iter().any(is_unnamed)) {
            for (token, range) in literals {
                let argument = argument_of(token, &text[range], place);
                if !matches!(&argument, Argument::Text(name) if !is_custom(name)) {
                    self.change(Change::Mention(argument));
                }
            }
        }
    }

    fn note_statement(&mut self, verb: Token<'_>, rest: Lexer<'_>, place: Place) {
        let mut words = rest.clone().map(|(token, _)| token);
        if place.depth == 0 {
            let noun = words.clone().next().unwrap_or(Token::Literal);
            self.uses_state = self.uses_state.or(use_of_state(verb, noun));
        }
        if verb.is_any(&["set", "reset"]) {
            let words: Vec<Token<'_>> = words.take(16).collect();
            self.note_setting(verb.is("reset"), &words, place);
        } else if verb.is("listen") {
            self.note_state("LISTEN", place);
        } else if verb.is("prepare") {
            self.note_state("PREPARE", place);
            self.touches_prepared = true;
        } else if verb.is("declare") && place.depth != 1 {
            let mut options = words.take(12).take_while(|token| !token.is("for"));
            if options.any(|token| token.is("with")) {
                self.note_state("a cursor WITH HOLD", place);
            }
        } else if verb.is("deallocate") || verb.is("discard") {
            let is_whole = words.next().is_some_and(|noun| noun.is("all"));
            self.touches_prepared |= verb.is("deallocate") || is_whole;
            self.may_release_state = true;
        } else if verb.is_any(&["unlisten", "close", "drop"]) {
            self.may_release_state = true;
        } else if verb.is("create") || (verb.is("execute") && place.depth == 0) {
            // A table is also temporary through the search path, and a view through its tables.
            self.may_make_state = true;
        }
    }

    /// Says whether the word makes the statement's object temporary.
    fn note_word(
        &mut self,
        verb: Token<'_>,
        [earlier, previous]: [Token<'_>; 2],
        word: Token<'_>,
        place: Place,
    ) -> bool {
        let routines = ["function", "procedure", "routine", "trigger", "extension"];
        self.defines_routines |=
            verb.is_any(&["create", "alter", "drop"]) && word.is_any(&routines);
        self.reads_pg_settings |= word.is("pg_settings");
        if word.is("pg_settings") && verb.is("update") {
            self.change(Change::Any);
        }
        let selects_into =
            previous.is("into") && !earlier.is_any(&["insert", "merge"]) && place.depth == 0;
        self.may_make_state |= selects_into;
        let creates = verb.is_any(&["create", "explain"])
            && previous.is_any(&["create", "local", "global", "replace"]);
        ((creates || selects_into) && word.is_any(&["temp", "temporary"]))
            // A guest may make a temporary routine, as Sequelize does for one query.
            || (verb.is("create") && word.is("pg_temp") && !previous.is_any(&routines))
    }

    fn note_temporary(&mut self, rest: Lexer<'_>, place: Place) {
        let rest = rest.map(|(token, _)| token);
        let mut rest = rest.take_while(|token| {
            *token != Token::Symbol(b';') && !token.is_any(&["create", "into"])
        });
        let ends_with_transaction = rest.any(|token| token.is("commit"))
            && rest.next().is_some_and(|token| token.is("drop"));
        if !ends_with_transaction {
            self.note_state("a temporary table", place);
        }
    }

    /// `tokens` start at a name that may have a schema.
    fn note_table(&mut self, mut tokens: Lexer<'_>) {
        let mut next = || tokens.next().map(|(token, _)| token);
        let mut name = next();
        if name.is_some_and(|word| word.is_any(&["only", "table"])) {
            name = next();
        }
        if next() == Some(Token::Symbol(b'.')) {
            name = next();
        }
        if let Some(name) = name.filter(|name| !name.is_any(&NOT_ROUTINES))
            && let Some(name) = name.identifier()
        {
            self.note_call(&name);
        }
    }

    /// `tokens` start just before a parenthesis.
    fn note_function(&mut self, mut tokens: Lexer<'_>, place: Place) {
        let name = tokens.next().map(|(token, _)| token);
        let name = name.filter(|name| !name.is_any(&NOT_ROUTINES));
        let Some(name) = name.and_then(Token::identifier) else {
            return;
        };
        if ADVISORY_LOCKS.contains(&&*name) {
            self.note_state(ADVISORY_LOCK, place);
        } else if name.starts_with("pg_advisory_unlock") {
            self.may_release_state = true;
            if name == "pg_advisory_unlock_all" {
                self.uses_state = self.uses_state.or(Some("pg_advisory_unlock_all"));
            } else if place.depth == 0 {
                self.makes_state = self.makes_state.or(Some(ADVISORY_LOCK));
            }
        } else if name == "set_config" && self.changes.len() < MAX_CHANGES {
            let [name, _, is_local] = arguments(tokens, place);
            self.change(Change::Config { name, is_local });
        } else if name == "set_config" {
            self.change(Change::Any);
        } else if !place.is_doubtful && !name.starts_with("pg_") {
            self.note_call(&name);
        }
    }

    fn note_setting(&mut self, is_reset: bool, mut words: &[Token<'_>], place: Place) {
        let mut is_local = false;
        if let [scope, next, ..] = words
            && scope.is_any(&["local", "session"])
            && matches!(next, Token::Word(_) | Token::Name(_))
            && !next.is_any(&["authorization", "characteristics", "to"])
        {
            (is_local, words) = (scope.is("local"), &words[1..]);
        }
        let has = |keyword| words.iter().any(|word| word.is(keyword));
        let is_assigned =
            |word: &Token<'_>| word.is("to") || matches!(word, Token::Symbol(b'=' | b'.'));
        let is_phrase = !words.get(1).is_some_and(is_assigned);
        let names: Vec<String> = match words {
            [all, ..] if is_reset && all.is("all") => {
                return self.change(match place.depth {
                    0 => Change::ResetAll,
                    _ => Change::Any,
                });
            }
            [first, ..] if is_phrase && first.is_any(&["transaction", "constraints"]) => return,
            [_, second, ..] if second.is("characteristics") => [
                ("isolation", has("isolation")),
                ("read_only", has("only") || has("write")),
                ("deferrable", has("deferrable")),
            ]
            .iter()
            .filter(|(_, is_named)| *is_named)
            .map(|(mode, _)| format!("default_transaction_{mode}"))
            .collect(),
            [_, second, ..] if second.is("authorization") => {
                vec!["session_authorization".into(), "role".into()]
            }
            [first, ..] if is_phrase && first.is("time") => vec!["timezone".into()],
            [first, ..] if is_phrase && first.is("names") => vec!["client_encoding".into()],
            [first, ..] if is_phrase && first.is("schema") => vec!["search_path".into()],
            [first, ..] if is_phrase && first.is("xml") => vec!["xmloption".into()],
            _ => setting_name(words).into_iter().collect(),
        };
        // Dynamic SQL that stops short of a whole name, as `'set app.' || name` does.
        let is_cut = match names.first() {
            Some(name) => words.get(1) == Some(&Token::Symbol(b'.')) && !is_custom(name),
            None => true,
        };
        if is_cut && place.depth > 1 && !place.is_doubtful && !is_local && !is_reset {
            self.computes_name = true;
            self.change(Change::Any);
        }
        let words = words.split(|word| *word == Token::Symbol(b';')).next();
        let value = words.and_then(|words| words.last());
        let is_reset = is_reset || value.is_some_and(|value| value.is_any(&["default", "local"]));
        for name in names.into_iter().filter(|name| name != "seed") {
            self.change(match place.depth {
                _ if is_local => Change::Local(name),
                1.. => perhaps_set(name),
                0 if is_reset => Change::Reset(name),
                0 => Change::Set(name),
            });
        }
    }
}

fn use_of_state(verb: Token<'_>, noun: Token<'_>) -> Option<&'static str> {
    let statements = [
        (verb.is("unlisten"), "UNLISTEN"),
        (verb.is("execute"), "EXECUTE"),
        (verb.is("close") && noun.is("all"), "CLOSE ALL"),
        (verb.is("discard") && !noun.is("plans"), "DISCARD"),
    ];
    let found = statements.into_iter().find(|(is_it, _)| *is_it);
    found.map(|(_, name)| name)
}

fn setting_name(words: &[Token<'_>]) -> Option<String> {
    let mut name = words.first()?.identifier()?;
    for pair in words[1..].chunks_exact(2) {
        let [Token::Symbol(b'.'), part] = pair else {
            break;
        };
        name = format!("{name}.{}", part.identifier()?);
    }
    Some(name.to_lowercase())
}

/// The three arguments in the parentheses that `tokens` start with.
fn arguments(tokens: Lexer<'_>, place: Place) -> [Argument; 3] {
    let text = tokens.text();
    let mut found = [const { Argument::Unknown }; 3];
    let (mut depth, mut index, mut is_start, mut in_cast) = (0, 0, true, false);
    for (token, range) in tokens.take(MAX_ARGUMENT_TOKENS) {
        match token {
            Token::Symbol(b'(' | b'[') => depth += 1,
            Token::Symbol(b')' | b']') if depth <= 1 => return found,
            Token::Symbol(b')' | b']') => depth -= 1,
            Token::Symbol(b',') if depth == 1 && index < 2 => {
                (index, is_start, in_cast) = (index + 1, true, false);
            }
            _ if std::mem::take(&mut is_start) => {
                found[index] = argument_of(token, &text[range], place);
            }
            Token::Symbol(b':') => in_cast = true,
            Token::Word(_) if in_cast => {}
            _ => found[index] = Argument::Unknown,
        }
    }
    [const { Argument::Unknown }; 3]
}

fn argument_of(token: Token<'_>, text: &str, place: Place) -> Argument {
    match token {
        Token::Literal if text.len() <= 200 => {
            Argument::Text(unquote(text, place.dialect.backslash_escapes).to_lowercase())
        }
        Token::Placeholder(number) if place.depth == 0 => Argument::Param(number),
        _ if token.is_any(&["true", "false"]) => Argument::Text(text.to_lowercase()),
        _ => Argument::Unknown,
    }
}

#[cfg(test)]
mod tests {
    use super::{Change::*, *};

    fn uses(sql: &str) -> SessionUse {
        let mut uses = SessionUse::default();
        uses.add(&SessionUse::of(sql, Dialect::default()), &[]);
        uses
    }

    #[test]
    fn each_way_to_change_a_setting_is_seen() {
        let set = |name: &str| Set(name.into());
        for (sql, changes) in [
            ("SET Session \"App\".x TO 1", vec![set("app.x")]),
            ("set time zone 'UTC';", vec![set("timezone")]),
            ("set time zone local", vec![Reset("timezone".into())]),
            ("set local role a", vec![Local("role".into())]),
            ("set a.b = default; select 1", vec![Reset("a.b".into())]),
            ("reset all", vec![ResetAll]),
            ("set constraints all deferred", vec![]),
            ("update t set a = 1", vec![]),
            (
                "set session characteristics as transaction read only",
                vec![set("default_transaction_read_only")],
            ),
            (
                "select set_config('a.b'::text, lower('x, y'), false)",
                vec![set("a.b"), Mention(Argument::Text("a.b".into()))],
            ),
            ("select set_config('a' || b, '1', false)", vec![Any]),
            (
                "select set_config('a.b', '1', true)",
                vec![Local("a.b".into())],
            ),
            ("do $$ begin set work_mem = 1; end $$", vec![Any]),
        ] {
            assert_eq!(uses(sql).changes, changes, "{sql}");
        }
    }

    #[test]
    fn state_that_needs_a_pin_is_seen() {
        for sql in [
            "select pg_catalog.pg_try_advisory_lock(1)",
            "create local temporary table t ()",
            "create table pg_temp.t ()",
            "select 1 into temp t",
            "with a as (select 1) select * into temp t from a",
            "explain analyze create temp table t as select 1",
            "declare c no scroll cursor with hold for select 1",
            "listen a",
            "prepare a as select 1",
            "do 'begin if true then listen a; end if; end'",
            "do $$ begin execute 'create temp table t ()'; end $$",
        ] {
            assert!(uses(sql).makes_state.is_some(), "{sql}");
        }
        for sql in [
            "select pg_advisory_xact_lock(1)",
            "create temp table t () on commit drop",
            "create table t (temp int)",
            "create function pg_temp.f() returns int as 'select 1' language sql",
            "insert into temp values (1)",
            "declare c cursor for with a as (select 1) table a",
            "do $$ begin raise notice 'listen now'; end $$",
            "create function f() returns void as 'listen a' language sql",
        ] {
            assert_eq!(uses(sql).makes_state, None, "{sql}");
        }
    }

    #[test]
    fn a_setting_whose_name_cannot_be_known_is_seen() {
        for (sql, is_hidden) in [
            ("select set_config('app.' || 'x', '1', false)", true),
            (
                "do $$ begin execute 'set app.' || k || ' = 1'; end $$",
                true,
            ),
            ("do $$ begin execute format('set %s = 1', k); end $$", true),
            ("prepare p as select set_config('a.b', $1, false)", true),
            ("select set_config('app.' || 'x', '1', true)", false),
            (
                "select set_config(k, '', false) from (values ('a.b')) s(k)",
                false,
            ),
            ("select set_config(name, '', false) from pg_settings", false),
            (
                "do $$ begin execute format('set role %I', k); end $$",
                false,
            ),
        ] {
            assert_eq!(uses(sql).may_hide_setting(), is_hidden, "{sql}");
        }
    }

    #[test]
    fn routines_and_written_tables_are_listed() {
        let sql = "insert into s.\"T\" values (F(1), count(2)); delete from u; select 1 from v";
        assert_eq!(uses(sql).calls, ["T", "f", "u"]);
    }
}
