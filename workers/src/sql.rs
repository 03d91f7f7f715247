//! A caller's statement, once it is known to be safe to send.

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
    /// A literal in it may be read differently at another time, or under other settings.
    pub(crate) literals_may_drift: bool,
    /// Where that can be told without the database.
    pub(crate) param_count: Option<usize>,
}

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

    /// The text that may be shown in spans and listings.
    pub fn public_text(&self) -> &str {
        if self.sensitive {
            &self.verb
        } else {
            &self.text
        }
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
