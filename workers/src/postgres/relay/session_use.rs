//! What SQL may do to its session. That says what to ask the database afterwards.

use super::Arguments;

/// Beyond these, the SQL counts as able to do anything.
pub(super) const MAX_CHANGES: usize = 256;
const MAX_CALLS: usize = 256;

#[derive(Clone, Debug, Default)]
pub(super) struct SessionUse {
    pub changes: Vec<Change>,
    /// State that needs a pin, where the SQL plainly makes it.
    pub makes_state: Option<&'static str>,
    pub may_make_state: bool,
    pub may_release_state: bool,
    /// A statement that acts on the state of whoever owns the session.
    pub uses_state: Option<&'static str>,
    /// It sets something for the session under a name that its text does not give.
    pub computes_name: bool,
    pub reads_pg_settings: bool,
    /// It may create or destroy prepared statements, ours included.
    pub touches_prepared: bool,
    pub defines_routines: bool,
    /// The routines that it may call, and the tables whose triggers it may fire.
    pub calls: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Change {
    Set(String),
    Local(String),
    Reset(String),
    ResetAll,
    /// Any of PostgreSQL's own settings.
    Any,
    /// A call of `set_config`.
    Config {
        name: Argument,
        is_local: Argument,
    },
    /// A literal or parameter that may be the name of a custom setting, if there is an `Any`.
    Mention(Argument),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Argument {
    Text(String),
    Param(usize),
    Unknown,
}

impl SessionUse {
    pub fn is_harmless(&self) -> bool {
        let flags = self.may_make_state || self.may_release_state || self.touches_prepared;
        !flags && self.changes.is_empty() && self.calls.is_empty()
    }

    pub fn resets(&self) -> bool {
        let resets = |change: &Change| matches!(change, Change::Reset(_) | Change::ResetAll);
        self.changes.iter().any(resets)
    }

    pub fn changes_session_settings(&self) -> bool {
        let is_other = |change: &Change| matches!(change, Change::Local(_) | Change::Mention(_));
        !self.changes.iter().all(is_other)
    }

    /// PostgreSQL does not list custom settings, so one of unknown name cannot be read or moved.
    pub fn may_hide_setting(&self) -> bool {
        let is_mention = |change: &Change| matches!(change, Change::Mention(_));
        self.computes_name && !self.reads_pg_settings && !self.changes.iter().any(is_mention)
    }

    /// Adds what another statement does, given the parameters that it was bound to.
    pub fn add(&mut self, other: &Self, arguments: &[u8]) {
        self.makes_state = self.makes_state.or(other.makes_state);
        self.uses_state = self.uses_state.or(other.uses_state);
        self.computes_name |= other.computes_name;
        self.reads_pg_settings |= other.reads_pg_settings;
        self.may_make_state |= other.may_make_state;
        self.may_release_state |= other.may_release_state;
        self.touches_prepared |= other.touches_prepared;
        self.defines_routines |= other.defines_routines;
        other.calls.iter().for_each(|name| self.note_call(name));
        if other.changes.is_empty() {
            return;
        }
        let arguments = Arguments::read(arguments);
        let text = |argument: &Argument| match argument {
            Argument::Text(text) => Some(text.clone()),
            Argument::Param(number) => {
                let value = (*arguments.as_ref()?.values.get(number.checked_sub(1)?)?)?;
                (value.len() <= 200).then(|| String::from_utf8_lossy(value).to_lowercase())
            }
            Argument::Unknown => None,
        };
        for change in &other.changes {
            let change = match change {
                Change::Config { name, is_local } => {
                    match (
                        text(name),
                        text(is_local).is_some_and(|flag| is_true(&flag)),
                    ) {
                        (Some(name), true) => Change::Local(name),
                        (None, true) => continue,
                        (Some(name), false) => perhaps_set(name),
                        (None, false) => {
                            self.computes_name = true;
                            Change::Any
                        }
                    }
                }
                Change::Mention(argument) => match text(argument).filter(|name| is_custom(name)) {
                    Some(name) => Change::Mention(Argument::Text(name)),
                    None => continue,
                },
                other => other.clone(),
            };
            self.change(change);
        }
    }

    pub(super) fn change(&mut self, change: Change) {
        let is_full = self.changes.len() >= MAX_CHANGES;
        let change = match change {
            Change::Mention(_) if self.changes.len() >= MAX_CHANGES / 8 => return,
            Change::Local(_) | Change::Config { .. } if is_full => Change::Any,
            Change::Set(name) if is_full && !is_custom(&name) => Change::Any,
            change => change,
        };
        let recent = self.changes.len().saturating_sub(MAX_CHANGES);
        if let Some(at) = self.changes[recent..].iter().position(|old| *old == change) {
            self.changes.remove(recent + at);
        }
        self.changes.push(change);
    }

    pub(super) fn note_call(&mut self, name: &str) {
        if self.calls.len() >= MAX_CALLS {
            self.may_make_state = true;
            self.change(Change::Any);
        } else if !self.calls.iter().any(|known| known == name) {
            self.calls.push(name.to_owned());
        }
    }
}

/// For a change that may not happen. The setting may be one that no session can set, so only the
/// database can say whether the session has it.
pub(super) fn perhaps_set(name: String) -> Change {
    match is_custom(&name) {
        true => Change::Set(name),
        false => Change::Any,
    }
}

pub(super) fn is_true(text: &str) -> bool {
    text.starts_with(['t', 'y', '1', '\u{1}']) || text == "on"
}

pub(super) fn is_custom(name: &str) -> bool {
    let is_word = |word: &str| {
        word.starts_with(|first: char| first.is_alphabetic() || first == '_')
            && word
                .chars()
                .all(|c| c.is_alphanumeric() || "_$".contains(c))
    };
    name.len() <= 200 && name.contains('.') && name.split('.').all(is_word)
}
