//! A caller's statement, once it is known to be safe to send.

use std::ops::Range;

/// Each database's protocol counts parameters in 16 bits.
pub(crate) const MAX_PARAMS: usize = u16::MAX as usize;

/// One statement that cannot begin or end a transaction. Made by `DataSource::inspect`.
#[derive(Debug)]
pub struct Sql {
    pub(crate) text: String,
    /// The first keyword, in upper case.
    pub(crate) verb: String,
    pub(crate) effect: Effect,
    /// It may hold a password as a literal.
    pub(crate) sensitive: bool,
    /// It may send a notification, which a commit publishes although nothing was written.
    pub(crate) notifies: bool,
    /// It calls for a transaction id, which otherwise only a write brings about.
    pub(crate) asks_for_id: bool,
    pub(crate) sets_config: bool,
    /// For one that makes session state, which the reset after its transaction discards.
    pub(crate) session_warning: Option<&'static str>,
    /// A literal in it may be read differently at another time, or under other settings.
    pub(crate) literals_may_drift: bool,
    /// Where that can be told without the database.
    pub(crate) param_count: Option<usize>,
    /// Its database's lexer, which runs again only for a sampled span.
    pub(crate) tokens: fn(&str) -> Tokens<'_>,
}

/// Each token's place, and whether it is a string.
pub(crate) type Tokens<'a> = Box<dyn Iterator<Item = (Range<usize>, bool)> + 'a>;

/// Words that may stand between a keyword and its table.
const MODIFIERS: [&str; 7] = [
    "only",
    "table",
    "if",
    "not",
    "exists",
    "ignore",
    "low_priority",
];

/// What a statement may do to the statements prepared on its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    /// Reads or writes rows.
    Rows,
    /// Changes or shows a setting, or takes a lock. It takes no snapshot.
    Setting,
    /// Alters or drops something that a prepared statement may rest on.
    Schema,
    /// Creates or destroys prepared statements.
    Prepared,
    Other,
}

impl Sql {
    pub fn check_param_count(&self, given: usize) -> Result<(), String> {
        if given > MAX_PARAMS {
            return Err(format!("a statement takes at most {MAX_PARAMS} parameters"));
        }
        self.param_count
            .filter(|wanted| *wanted != given)
            .map_or(Ok(()), |wanted| Err(wrong_param_count(wanted, given)))
    }

    /// The text that may be shown in listings.
    pub fn public_text(&self) -> &str {
        match self.sensitive {
            true => &self.verb,
            false => &self.text,
        }
    }

    /// The text with `?` for each string and number. It may stop once it has `enough` bytes.
    pub(crate) fn without_literals(&self, enough: usize) -> String {
        let (mut masked, mut end, mut in_number) = (String::new(), 0, false);
        for (place, is_string) in (self.tokens)(&self.text) {
            let (gap, token) = (&self.text[end..place.start], &self.text[place.clone()]);
            // The lexers split a number such as 1.5e-3 into several tokens.
            let continues_number = in_number
                && gap.is_empty()
                && (token.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '.' || c == '_')
                    || (matches!(token, "+" | "-") && self.text[..end].ends_with(['e', 'E'])));
            in_number = continues_number || token.starts_with(|c: char| c.is_ascii_digit());
            if !continues_number {
                masked.extend([gap, if is_string || in_number { "?" } else { token }]);
            }
            end = place.end;
            if masked.len() >= enough {
                return masked;
            }
        }
        masked + &self.text[end..]
    }

    /// The first table or procedure that it names outside parentheses, without its schema.
    pub(crate) fn table(&self) -> Option<&str> {
        let keywords: &[&str] = match self.verb.as_str() {
            "SELECT" | "DELETE" => &["from"],
            "INSERT" | "REPLACE" | "MERGE" => &["into"],
            "WITH" => &["from", "into", "update"],
            "UPDATE" | "CALL" | "TRUNCATE" => &[self.verb.as_str()],
            "CREATE" | "ALTER" | "DROP" | "LOCK" => &["table"],
            _ => return None,
        };
        let is_among =
            |token: &str, words: &[&str]| words.iter().any(|word| token.eq_ignore_ascii_case(word));
        let mut tokens = (self.tokens)(&self.text)
            .map(|(place, is_string)| if is_string { "?" } else { &self.text[place] });
        let (mut depth, mut previous) = (0_isize, "");
        tokens.find(|token| {
            depth += isize::from(*token == "(") - isize::from(*token == ")");
            let before = std::mem::replace(&mut previous, *token);
            // Not the keywords of `IS DISTINCT FROM` and `FOR UPDATE`.
            depth == 0 && is_among(token, keywords) && !is_among(before, &["distinct", "for"])
        })?;
        let mut name = tokens.find(|token| !is_among(token, &MODIFIERS))?;
        while tokens.next() == Some(".") {
            name = tokens.next()?;
        }
        let name = name.trim_matches(['"', '`']);
        let is_in_name = |c: char| c.is_alphanumeric() || "_$- ".contains(c);
        let is_plain = name.starts_with(|c: char| c.is_alphabetic() || c == '_')
            && name.chars().all(is_in_name);
        is_plain.then_some(name)
    }
}

/// Why a statement will not be sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// It would control the transaction.
    Forbidden(String),
    Invalid(String),
}

pub(crate) fn wrong_param_count(wanted: usize, given: usize) -> String {
    format!("the statement takes {wanted} parameters, and {given} were given")
}

/// Whether `text` holds `word`, which is lower-case ASCII, in any case.
pub(crate) fn mentions(text: &str, word: &str) -> bool {
    let word = word.as_bytes();
    text.as_bytes().windows(word.len()).any(|window| {
        window[0].to_ascii_lowercase() == word[0] && window.eq_ignore_ascii_case(word)
    })
}
