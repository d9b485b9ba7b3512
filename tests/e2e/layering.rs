//! Holds the architecture: a module imports only from rows below its own.

use std::collections::BTreeSet;
use std::path::Path;

use crate::support::site::files_under;

/// Top row first. A new top-level module must be given its row here.
const ROWS: &[&[&str]] = &[
    &["cli", "fuzz"],
    &["server", "agent"],
    &["console"],
    &["doors"],
    &["https"],
    &["repository", "admin"],
    &["store", "audit", "client"],
    &["net"],
    &["config"],
    &["policy"],
    &["protocol", "tpm"],
    &["pki"],
    &["base", "seeded"],
];

/// These work on values alone, so they can be tested and fuzzed without a runtime or a disk.
const PURE: &[&str] = &["protocol", "pki", "tpm", "policy"];
const IMPURE_CRATES: &[&str] =
    &["tokio", "tokio_openssl", "actix", "actix_rt", "actix_web", "sled"];

fn row(module: &str) -> Option<usize> {
    ROWS.iter().position(|row| row.contains(&module))
}

/// Words and single punctuation marks, without comment lines.
fn tokens(source: &str) -> Vec<&str> {
    let pattern = regex::Regex::new(r"[A-Za-z0-9_]+|::|[{},;]").unwrap();
    let code = source.lines().filter(|line| !line.trim_start().starts_with("//"));
    let found = code.flat_map(|line| pattern.find_iter(line));
    found.map(|token| token.as_str()).collect()
}

/// The first names of the paths that start at `tokens`: one, or one for each item of a `{}` group.
fn path_heads<'a>(tokens: &[&'a str]) -> Vec<&'a str> {
    let mut heads = Vec::new();
    let (mut depth, mut at_head) = (0, true);
    for &token in tokens {
        match token {
            "{" => depth += 1,
            "}" => depth -= 1,
            "," => at_head = depth == 1,
            _ if at_head => {
                heads.push(token);
                at_head = false;
            }
            _ => {}
        }
        if depth == 0 {
            break;
        }
    }
    heads
}

/// What is wrong with one file, given its path below `src/`.
fn violations(path: &str, source: &str) -> BTreeSet<String> {
    let stem = path.trim_end_matches(".rs").trim_end_matches("/mod");
    let module = stem.split('/').next().unwrap();
    let Some(own_row) = row(module) else {
        return BTreeSet::from([format!("{path}: `{module}` has no row")]);
    };
    // This many `super`s lead to the root of the crate, as `crate` does.
    let to_root = ["super", "::"].repeat(stem.split('/').count());
    let tokens = tokens(source);
    // In a module written inside the file, `super` means something nearer.
    let inline_module = tokens.windows(3).position(|w| matches!(w, ["mod", _, "{"]));

    let mut forbidden = Vec::new();
    for index in 0..tokens.len() {
        let rest = &tokens[index..];
        let outside = inline_module.is_none_or(|start| index < start);
        let from_root = rest.strip_prefix(&["crate", "::"]);
        let from_root = from_root.or(rest.strip_prefix(&to_root[..]).filter(|_| outside));
        for target in from_root.map(path_heads).unwrap_or_default() {
            if target != module && row(target).is_none_or(|row| row <= own_row) {
                forbidden.push(target);
            }
        }
        if let [name, "::", ..] | ["use", name, ..] = rest
            && PURE.contains(&module)
            && IMPURE_CRATES.contains(name)
        {
            forbidden.push(name);
        }
    }
    let describe = |name| format!("{path}: `{module}` may not use `{name}`");
    forbidden.into_iter().map(describe).collect()
}

#[test]
fn every_module_imports_only_from_rows_below_its_own() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut found = BTreeSet::new();
    for (path, contents) in files_under(&root) {
        let path = path.strip_prefix(&root).unwrap().to_str().unwrap();
        if path.ends_with(".rs") && !["main.rs", "lib.rs"].contains(&path) {
            found.extend(violations(path, &String::from_utf8(contents).unwrap()));
        }
    }
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn the_scan_sees_each_way_to_break_the_rule() {
    for (path, source, expected) in [
        ("policy/mod.rs", "use crate::{pki::{A, b::C}, policy::D, base};", 0),
        ("policy/rule.rs", "use super::Rule; // fine\n// crate::server", 0),
        ("base/text.rs", "mod tests { use super::escape; }", 0),
        ("store/mod.rs", "use tokio::sync;", 0),
        ("policy/mod.rs", "use crate::{pki::{A, B}, config::C, store};", 2),
        ("pki/name.rs", "fn f() { crate::protocol::parse() }", 1),
        ("pki/name.rs", "use super::super::server::Server;", 1),
        ("pki/mod.rs", "use crate::ReExported;", 1),
        ("protocol/mod.rs", "fn f(_: tokio::net::TcpStream) {}", 1),
        ("newcomer.rs", "", 1),
    ] {
        assert_eq!(violations(path, source).len(), expected, "{path}: {source}");
    }
}
