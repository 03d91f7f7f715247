//! The scope trees in `conformance/`, each with what Spring did. The README there has the format.

use std::{fs, path::Path};

use serde::Deserialize;

#[derive(Deserialize)]
pub struct Case {
    pub scope: Tree,
    pub events: Vec<String>,
    pub rows: Vec<i64>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tree {
    pub name: String,
    pub propagation: String,
    pub read_only: bool,
    pub rollback_for: Vec<String>,
    pub no_rollback_for: Vec<String>,
    pub steps: Vec<Op>,
    pub raises: Option<String>,
}

#[derive(Deserialize)]
#[serde(tag = "op", rename_all = "snake_case")]
pub enum Op {
    Insert { key: i64 },
    Read,
    BadSql,
    SetRollbackOnly,
    Call { catch: bool, scope: Tree },
}

/// Each case with its file and line, or with `CONFORMANCE_STEP=N` every Nth.
pub fn recorded_cases() -> Vec<(String, Case)> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("conformance");
    let mut cases = read_cases(&folder.join("matrix.jsonl"));
    cases.extend(read_cases(&folder.join("trees.jsonl")));
    assert_eq!(cases.len(), 596);
    let step = std::env::var("CONFORMANCE_STEP").map_or(1, |text| text.parse().expect("a number"));
    cases.into_iter().step_by(step).collect()
}

pub fn read_cases(path: &Path) -> Vec<(String, Case)> {
    let file = path.display();
    let text = fs::read_to_string(path).unwrap_or_else(|error| panic!("{file}: {error}"));
    let parse = |(line, number)| {
        let place = format!("{file}:{number}");
        let case = serde_json::from_str(line).unwrap_or_else(|error| panic!("{place}: {error}"));
        (place, case)
    };
    text.lines().zip(1..).map(parse).collect()
}
