//! Draws open scopes as trees: a row for each, with its details below.

use std::collections::HashMap;

use txcoord_proto::v1::{Blocker, OpenScope, Pin, ScopeState};
use unicode_width::UnicodeWidthStr;

use super::age;
use crate::cli::{
    console::one_line,
    table::{clip, pad},
};

const AGE_WIDTH: usize = 6;
const MIN_NAME_WIDTH: usize = 16;
/// Deeper scopes are indented no further, so that their names still show.
const MAX_DEPTH: usize = 6;

/// Where a scope stands in its tree.
struct Place<'a> {
    scope: &'a OpenScope,
    parent: Option<&'a OpenScope>,
    /// Its name, after the lines that lead to it.
    title: String,
    /// The lines that pass its details.
    margin: String,
}

/// `scopes` has each after its parent. Ids are never cut, so a narrow `width` may be exceeded.
pub(super) fn render(scopes: &[OpenScope], width: usize) -> Vec<String> {
    let by_id: HashMap<&str, &OpenScope> = scopes.iter().map(|scope| (&*scope.id, scope)).collect();
    let places = places(scopes, &by_id);
    let widest = |of: fn(&Place<'_>) -> usize| places.iter().map(of).max().unwrap_or(0);
    let state_width = widest(|place| state(place.scope).len()).max("STATE".len());
    let others = AGE_WIDTH + state_width + widest(|place| place.scope.id.len()) + 6;
    let name_width = widest(|place| place.title.width())
        .min(width.saturating_sub(others))
        .max(MIN_NAME_WIDTH);
    let row = |title: &str, age: &str, state: &str, id: &str| {
        let title = pad(&clip(title, name_width), name_width);
        format!("{title}  {age:>AGE_WIDTH$}  {state:state_width$}  {id}")
    };

    let mut lines = vec![row("SCOPE", "AGE", "STATE", "ID")];
    for place in &places {
        let scope = place.scope;
        if place.parent.is_none() && lines.len() > 1 {
            lines.push(String::new());
        }
        let (age, id) = (age(scope.age_ms), one_line(&scope.id));
        lines.push(row(&place.title, &age, &state(scope), &id));
        for detail in details(scope, place.parent, &by_id) {
            let line = format!("{}{}", place.margin, one_line(&detail));
            lines.push(clip(&line, width));
        }
    }
    lines
}

pub(super) fn pins(pins: &[Pin], width: usize) -> Vec<String> {
    let line = |pin: &Pin| {
        let worker = pin.worker.clone().unwrap_or_default();
        let (id, source, session) = (worker.id, worker.data_source, worker.session_id);
        let (caller, holds) = (
            [&*pin.caller, &*pin.caller_address].join(" "),
            pin.holds.join(", "),
        );
        let text = format!(
            "{id} on {source}, session {session}, to {} for {holds}",
            caller.trim()
        );
        clip(&one_line(&text), width)
    };
    let heading = ["", "PINNED"].map(String::from);
    let heading = heading.into_iter().filter(|_| !pins.is_empty());
    heading.chain(pins.iter().map(line)).collect()
}

fn places<'a>(scopes: &'a [OpenScope], by_id: &HashMap<&str, &'a OpenScope>) -> Vec<Place<'a>> {
    let parentage = scopes.iter().map(|scope| (&*scope.parent_id, &*scope.id));
    let last_child: HashMap<&str, &str> = parentage.collect();
    let mut indents: HashMap<&str, String> = HashMap::new();
    let mut places = Vec::new();
    for scope in scopes {
        let (branch, indent) = match indents.get(&*scope.parent_id) {
            None => (String::new(), String::new()),
            Some(above) => {
                let above: String = above.chars().take(3 * (MAX_DEPTH - 1)).collect();
                match last_child[&*scope.parent_id] == scope.id {
                    true => (format!("{above}└─ "), format!("{above}   ")),
                    false => (format!("{above}├─ "), format!("{above}│  ")),
                }
            }
        };
        let has_children = last_child.contains_key(&*scope.id);
        places.push(Place {
            scope,
            parent: by_id.get(&*scope.parent_id).copied(),
            title: format!("{branch}{}", name(scope)),
            margin: format!("{indent}{}", if has_children { "│  " } else { "   " }),
        });
        indents.insert(&scope.id, indent);
    }
    places
}

/// Leaves out what the parent's details have said.
fn details(
    scope: &OpenScope,
    parent: Option<&OpenScope>,
    by_id: &HashMap<&str, &OpenScope>,
) -> Vec<String> {
    let kind = words(scope.kind().as_str_name(), "SCOPE_KIND_");
    let mut summary = match &*kind {
        "new" => "new transaction".to_owned(),
        "none" => "no transaction".to_owned(),
        _ => kind,
    };
    if scope.rollback_only {
        summary += ", rollback-only";
    }
    let caller = [&*scope.caller, &*scope.caller_address].join(" ");
    if !caller.trim().is_empty() {
        summary += &format!(", from {}", caller.trim());
    }

    let mut details = vec![summary];
    if parent.is_none_or(|parent| parent.workers != scope.workers) {
        details.extend(scope.workers.iter().map(|worker| {
            let role = if worker.replica { "a replica of " } else { "" };
            let (id, source, session) = (&worker.id, &worker.data_source, worker.session_id);
            format!("{id} on {role}{source}, session {session}")
        }));
    }
    if !scope.trace_id.is_empty() && parent.is_none_or(|parent| parent.trace_id != scope.trace_id) {
        details.push(format!("trace {}", scope.trace_id));
    }
    if !scope.sql.is_empty() {
        details.push(format!("sql: {}", scope.sql));
    }
    let blockers = scope.blocked_by.iter();
    details.extend(blockers.map(|blocker| format!("blocked by {}", holder(blocker, by_id))));
    details
}

fn holder(blocker: &Blocker, by_id: &HashMap<&str, &OpenScope>) -> String {
    match (&*blocker.scope_id, by_id.get(&*blocker.scope_id)) {
        ("", _) => format!("session {} of {}", blocker.session_id, blocker.data_source),
        (id, Some(scope)) => format!("{id} ({})", name(scope)),
        (id, None) => id.to_owned(),
    }
}

fn name(scope: &OpenScope) -> String {
    let name = Some(one_line(&scope.name)).filter(|name| !name.is_empty());
    name.unwrap_or_else(|| "(unnamed)".into())
}

fn state(scope: &OpenScope) -> String {
    match scope.state() {
        // A newer server may have more states.
        ScopeState::Unspecified => "?".into(),
        state => words(state.as_str_name(), "SCOPE_STATE_"),
    }
}

fn words(constant: &str, prefix: &str) -> String {
    let name = constant.trim_start_matches(prefix);
    name.replace('_', " ").to_lowercase()
}
