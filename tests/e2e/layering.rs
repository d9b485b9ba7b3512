//! Holds the architecture: imports go down the rows, never in a circle, and never between doors.

use std::collections::{BTreeMap, BTreeSet};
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
    &["services"],
    &["store", "audit", "client"],
    &["net"],
    &["config"],
    &["policy"],
    &["protocol", "tpm"],
    &["pki"],
    &["base"],
    &["seeded"],
];

/// These work on values alone, so they can be tested and fuzzed without a runtime or a disk.
const PURE: &[&str] = &["protocol", "pki", "tpm", "policy"];
const IMPURE_CRATES: &[&str] = &["tokio", "tokio_openssl", "actix", "actix_web", "sled"];
/// Besides `mod.rs`, tests and fuzz targets.
const MAX_IN_A_FOLDER: usize = 14;

type ItemPath = Vec<String>;

/// The paths that a file names, from the root of the crate. Other crates' begin with "".
#[derive(Default)]
struct Mentions {
    used: Vec<ItemPath>,
    in_tests: Vec<ItemPath>,
    exported: Vec<ItemPath>,
}

/// Words and punctuation, without comments and strings.
fn tokens(source: &str) -> Vec<&str> {
    let pattern = r#"//.*|(?s)r\#".*?"\#|"(?:[^"\\]|\\.)*"|'\\?.'|(?<kept>\w+|::|[{},;*<])"#;
    let found: Vec<_> = regex::Regex::new(pattern).unwrap().captures_iter(source).collect();
    found.iter().filter_map(|each| Some(each.name("kept")?.as_str())).collect()
}

/// One path, or each of a `{}` group.
fn read_paths(tokens: &mut &[&str], mut path: ItemPath) -> Vec<ItemPath> {
    while let [name, "::", rest @ ..] = tokens {
        path.push(name.to_string());
        *tokens = rest;
    }
    let last = tokens.split_off_first().copied().unwrap_or_default();
    if last != "{" {
        path.extend((last != "self").then(|| last.into()));
        return vec![path];
    }
    let mut all = Vec::new();
    loop {
        match tokens {
            ["}", rest @ ..] => break *tokens = rest,
            [",", rest @ ..] | ["as", _, rest @ ..] => *tokens = rest,
            _ => all.extend(read_paths(tokens, path.clone())),
        }
    }
    all
}

fn mentions(module: &[String], source: &str, modules: &BTreeSet<ItemPath>) -> Mentions {
    let (all, mut found, mut scope) = (tokens(source), Mentions::default(), module.to_vec());
    let mut rest = &all[..];
    while !rest.is_empty() {
        let is_exported = matches!(rest, ["pub", "use", ..] | ["pub", _, "use", ..]);
        match rest {
            ["pub", "in", ..] => {
                rest = &rest[2..];
                read_paths(&mut rest, Vec::new());
                continue;
            }
            ["mod", "tests", "{", ..] => scope.push("tests".into()),
            _ if is_exported => rest = &rest[if rest[1] == "use" { 2 } else { 3 }..],
            _ => {}
        }
        if !matches!(rest, [_, "::", ..]) {
            rest = &rest[1..];
            continue;
        }
        for path in read_paths(&mut rest, Vec::new()) {
            let up = path.iter().take_while(|name| *name == "super").count();
            let path = match path[0].as_str() {
                "crate" => path[1..].to_vec(),
                "super" => [&scope[..scope.len() - up], &path[up..]].concat(),
                _ if modules.contains(&[module, &path[..1]].concat()) => [module, &path].concat(),
                _ => [&[String::new()], &path[..]].concat(),
            };
            match () {
                () if is_exported => found.exported.push(path),
                () if scope != module => found.in_tests.push(path),
                () => found.used.push(path),
            }
        }
    }
    found
}

struct Crate(BTreeMap<ItemPath, Mentions>);

impl Crate {
    /// `files` has each one's path below `src/`, and its text.
    fn new(files: &[(&str, &str)]) -> Self {
        let module = |path: &str| -> ItemPath {
            let stem = path.trim_end_matches(".rs").trim_end_matches("/mod");
            stem.split('/').map(String::from).collect()
        };
        let modules = files.iter().map(|(path, _)| module(path)).collect();
        let read =
            |(path, text): &(&str, &str)| (module(path), mentions(&module(path), text, &modules));
        Self(files.iter().map(read).collect())
    }

    /// The file that defines what `path` names, through any `pub use`.
    fn file_of(&self, path: &[String]) -> Option<&ItemPath> {
        let (file, mentions) =
            (1..=path.len()).rev().find_map(|len| self.0.get_key_value(&path[..len]))?;
        let name = path.get(file.len());
        match mentions.exported.iter().find(|export| export.last() == name) {
            Some(export) if export[..] != path[..=file.len()] => self.file_of(export),
            _ => Some(file),
        }
    }

    fn reached_from<'a>(&'a self, file: &ItemPath, reached: &mut BTreeSet<&'a ItemPath>) {
        for next in self.0[file].used.iter().filter_map(|path| self.file_of(path)) {
            if next != file && reached.insert(next) {
                self.reached_from(next, reached);
            }
        }
    }

    fn faults(&self) -> BTreeSet<String> {
        let row = |top: &str| ROWS.iter().position(|row| row.contains(&top));
        let mut faults = BTreeSet::new();
        for (file, Mentions { used, in_tests, exported }) in &self.0 {
            let mut blame = |fault: String| faults.insert(format!("{}: {fault}", file.join("/")));
            let Some(own_row) = row(&file[0]) else {
                blame("it has no row".into());
                continue;
            };
            for path in used.iter().chain(in_tests).chain(exported) {
                let is_forbidden = match &path[..] {
                    [top, name, ..] if top.is_empty() => {
                        PURE.contains(&&*file[0]) && IMPURE_CRATES.contains(&&**name)
                    }
                    [top, door, ..] if top == "doors" && file[0] == *top => {
                        file.get(1) != Some(door)
                    }
                    [top, ..] => *top != file[0] && row(top).is_none_or(|row| row <= own_row),
                    [] => false,
                };
                if is_forbidden {
                    blame(format!("it may not use {}", path.join("::")));
                }
            }
            let mut reached = BTreeSet::new();
            self.reached_from(file, &mut reached);
            if reached.contains(file) {
                blame("it imports itself through other files".into());
            }
            let is_part = |name: &String| name != "fuzz" && !name.ends_with("tests");
            let parts = self.0.keys().filter_map(|other| other.strip_prefix(&file[..]));
            if parts.filter(|part| matches!(part, [name] if is_part(name))).count()
                > MAX_IN_A_FOLDER
            {
                blame("it has too many files; group them".into());
            }
        }
        faults
    }
}

#[test]
fn the_source_keeps_to_the_architecture() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let files: Vec<_> = files_under(&root).into_iter().collect();
    let sources = files.iter().filter_map(|(path, contents)| {
        let path = path.strip_prefix(&root).unwrap().to_str().unwrap();
        let is_module = path.ends_with(".rs") && !["main.rs", "lib.rs"].contains(&path);
        is_module.then(|| (path, str::from_utf8(contents).unwrap()))
    });
    let faults = Crate::new(&sources.collect::<Vec<_>>()).faults();
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn the_scan_sees_each_way_to_break_the_rules() {
    let parent = ("pki/mod.rs", "mod a; mod b; pub use a::A; pub use b::{B, C};");
    let crowd: Vec<_> = (0..=MAX_IN_A_FOLDER).map(|n| format!("pki/f{n}.rs")).collect();
    let crowd: Vec<_> = crowd.iter().map(|path| (&**path, "")).chain([parent]).collect();
    for (files, expected) in [
        (&[("policy/mod.rs", "use crate::{pki::{A, b::C}, policy::D, base};")][..], 0),
        (&[("policy/rule.rs", "use super::Rule; // fine\n// crate::server")], 0),
        (&[("base/text.rs", "mod tests { use super::escape; }")], 0),
        (&[("store/mod.rs", "use tokio::sync;")], 0),
        (&[("policy/mod.rs", "use crate::{pki::{A, B}, config::C, store};")], 2),
        (&[("pki/name.rs", "fn f() { crate::protocol::parse() }")], 1),
        (&[("pki/name.rs", "use super::super::server::Server;")], 1),
        (&[("pki/name.rs", "mod tests { use crate::store::Store; }")], 1),
        (&[("pki/mod.rs", "use crate::ReExported;")], 1),
        (&[("protocol/mod.rs", "fn f(_: tokio::net::TcpStream) {}")], 1),
        (&[("newcomer.rs", "")], 1),
        (&[("doors/api/a.rs", "use super::B; use crate::doors::portal::C;")], 1),
        (&[parent, ("pki/a.rs", "use super::B;"), ("pki/b.rs", "")], 0),
        (
            &[
                parent,
                ("pki/a.rs", "use super::C as D;"),
                ("pki/b.rs", "use crate::pki::{self, A};"),
            ],
            2,
        ),
        (&[("pki/mod.rs", "struct P(a::A);"), ("pki/a.rs", "use super::P;")], 2),
        (&crowd, 1),
    ] {
        assert_eq!(Crate::new(files).faults().len(), expected, "{files:?}");
    }
}
