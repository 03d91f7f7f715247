//! Imports run one way, in the order that `src/lib.rs` lists the modules.

use std::{fs, path::Path};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// Values and rows keep their protobuf encoding, in types that `txcoord_workers` re-exports.
const PROTOCOL: &[&str] = &["tonic", "tonic_types", "prost", "txcoord_proto", "axum"];
const RUNTIME: &[&str] = &["actix", "tokio", "tokio_util", "diesel", "opentelemetry"];

/// The modules, highest first.
fn layers() -> Vec<&'static str> {
    include_str!("../src/lib.rs")
        .lines()
        .filter_map(|line| line.strip_prefix("//! - `")?.split('`').next())
        .collect()
}

fn is_allowed(layer: &str, import: &str) -> bool {
    let rank = |name| layers().iter().position(|layer| *layer == name);
    match import.split_once("::") {
        Some(("crate", module)) => module == "lock" || rank(module) >= rank(layer),
        // The one type that the rules share with the workers.
        Some(("txcoord_workers", item)) if layer == "model" => item == "Isolation",
        Some((name, _)) if RUNTIME.contains(&name) => layer != "model",
        Some((name, _)) if PROTOCOL.contains(&name) => {
            !["model", "actor", "service", "durability"].contains(&layer)
        }
        _ => true,
    }
}

/// The first two segments of every path. `depth` uses of `super` lead to the crate's root.
fn imports(code: TokenStream, depth: usize, found: &mut Vec<String>) {
    let tokens: Vec<TokenTree> = code.into_iter().collect();
    let is = |index: usize, text: &str| tokens.get(index).is_some_and(|at| at.to_string() == text);
    for (index, token) in tokens.iter().enumerate() {
        match token {
            TokenTree::Group(group) => {
                let is_module = index >= 2 && is(index - 2, "mod");
                imports(group.stream(), depth + usize::from(is_module), found);
            }
            TokenTree::Ident(first) if is(index + 1, ":") && is(index + 2, ":") => {
                let (root, next) = match (0..depth).all(|step| is(index + 3 * step, "super")) {
                    true => ("crate".into(), index + 3 * depth),
                    false => (first.to_string(), index + 3),
                };
                let heads = tokens.get(next).map(heads).unwrap_or_default();
                found.extend(heads.iter().map(|head| format!("{root}::{head}")));
            }
            _ => {}
        }
    }
}

/// `a` for `a`, and `a` and `c` for `{a::b, c}`.
fn heads(token: &TokenTree) -> Vec<String> {
    match token {
        TokenTree::Group(group) if group.delimiter() == Delimiter::Brace => {
            let tokens: Vec<TokenTree> = group.stream().into_iter().collect();
            let items = tokens.split(|token| token.to_string() == ",");
            items.filter_map(<[_]>::first).flat_map(heads).collect()
        }
        other => vec![other.to_string()],
    }
}

fn forbidden(layer: &str, code: &str, depth: usize) -> Vec<String> {
    let mut found = Vec::new();
    imports(code.parse().unwrap(), depth, &mut found);
    found.retain(|import| !is_allowed(layer, import));
    found
}

fn search(layer: &str, path: &Path, depth: usize, faults: &mut Vec<String>) {
    if path.is_dir() {
        for entry in fs::read_dir(path).unwrap() {
            let path = entry.unwrap().path();
            let depth = depth + usize::from(!path.ends_with("mod.rs"));
            search(layer, &path, depth, faults);
        }
    } else if path.extension().is_some_and(|extension| extension == "rs") {
        let found = forbidden(layer, &fs::read_to_string(path).unwrap(), depth);
        faults.extend(
            found
                .iter()
                .map(|name| format!("{}: {name}", path.display())),
        );
    }
}

#[test]
fn no_import_runs_against_the_layers() {
    let mut faults = Vec::new();
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src")).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap();
        if name != "lib" && name != "main" {
            assert!(layers().contains(&name), "src/lib.rs does not list {name}");
            search(name, &path, 1, &mut faults);
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn an_import_from_above_is_found_however_it_is_written() {
    for (layer, code, expected) in [
        ("server", "use crate::cli::Flags;", "crate::cli"),
        (
            "actor",
            "use crate::{model::{A, B}, service::C};",
            "crate::service",
        ),
        (
            "service",
            "fn f() { crate::frontend::g() }",
            "crate::frontend",
        ),
        (
            "service",
            "use super::super::server::Settings;",
            "crate::server",
        ),
        ("server", "use crate::main;", "crate::main"),
        ("service", "fn f() -> tonic::Status {}", "tonic::Status"),
        ("model", "use tokio::time;", "tokio::time"),
        (
            "model",
            "use txcoord_workers::{Isolation, Worker};",
            "txcoord_workers::Worker",
        ),
    ] {
        assert_eq!(forbidden(layer, code, 2), [expected]);
    }
    let downward = "use crate::{actor::A, model::B}; use super::C; // crate::cli";
    assert_eq!(forbidden("service", downward, 2), [""; 0]);
}
