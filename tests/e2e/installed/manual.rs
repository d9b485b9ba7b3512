//! What else the manual promises: its links, the errors that it quotes, and its ways to install.

use super::*;
use crate::support::site::files_under;

fn texts(directory: &str, ending: &str) -> Vec<(std::path::PathBuf, String)> {
    let all = files_under(&Path::new(ROOT).join(directory)).into_iter();
    let wanted = all.filter(|(path, _)| path.extension().is_some_and(|own| own == ending));
    wanted.map(|(path, bytes)| (path, String::from_utf8(bytes).unwrap())).collect()
}

#[test]
fn each_link_leads_somewhere_and_the_index_has_each_page() {
    let (link, index) = (
        regex::Regex::new(r"\]\(([^):#]*)#?([^):]*)\)").unwrap(),
        include_str!("../../../docs/index.md"),
    );
    let anchor = |heading: &str| {
        let title = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        title.replace(|each: char| !each.is_alphanumeric() && !"-_".contains(each), "")
    };
    let top =
        ["README.md", "SECURITY.md", "CONTRIBUTING.md"].map(|name| Path::new(ROOT).join(name));
    let top = top.map(|path| (path.clone(), fs::read_to_string(path).unwrap()));
    for (page, text) in [texts("docs", "md"), texts("proto-spec", "md"), top.into()].concat() {
        for (_, [file, place]) in link.captures_iter(&text).map(|found| found.extract()) {
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_place = || {
                fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && anchor(line) == place)
            };
            assert!(
                target.exists() && (place.is_empty() || has_place()),
                "{}: {file}#{place}",
                page.display()
            );
        }
        let name = page.file_name().unwrap().to_str().unwrap();
        assert!(index.contains(name) || ["index.md", "README.md"].contains(&name), "{name}");
    }
}

#[test]
fn each_error_in_troubleshooting_is_one_that_the_program_has() {
    let source: String = texts("src", "rs").into_iter().map(|(_, text)| text).collect();
    let rows = include_str!("../../../docs/guide/troubleshooting.md")
        .lines()
        .filter(|row| row.starts_with("| `"));
    let quoted: Vec<_> =
        rows.flat_map(|row| row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2)).collect();
    let missing: Vec<_> = quoted.iter().filter(|words| !source.contains(**words)).collect();
    assert!(quoted.len() >= 20 && missing.is_empty(), "{missing:?}");
}

/// A whole build would double the time of the tests, so it is stopped at the first compilation.
#[test]
fn cargo_install_finds_the_package_and_each_named_script_exists() {
    let commands = blocks(include_str!("../../../docs/reference/installing.md"), "sh");
    for script in commands.lines().filter(|line| line.starts_with("scripts/")) {
        assert!(Path::new(ROOT).join(script.split(' ').next().unwrap()).exists(), "{script}");
    }
    let spec = fs::read_to_string(Path::new(ROOT).join("packaging/procura.spec")).unwrap();
    assert!(spec.contains(concat!("Version:        ", env!("CARGO_PKG_VERSION"), "\n")));

    let site = Site::new();
    let stop = site.script(
        "stop",
        r#"case " $* " in *" --emit="*) echo 'stopped here' >&2; exit 1;; esac; exec "$@""#,
    );
    let install = commands.lines().find(|line| line.starts_with("cargo install")).unwrap();
    let script = format!(
        "mkdir -p clone/fuzz home; ln -s \"${{CARGO_HOME:-$HOME/.cargo}}\"/registry home
        cp \"${{CARGO_HOME:-$HOME/.cargo}}\"/config* home || true
        (cd '{ROOT}'; cp -r --parents Cargo.* src benches examples fuzz/Cargo.toml fuzz/fuzz_targets \"$OLDPWD/clone\")
        git -C clone init -q; git -C clone add .; git -C clone -c user.name=test -c user.email=test@example.org commit -qm all
        CARGO_HOME=$PWD/home {}",
        install.replace("URL", "file://$PWD/clone")
    );
    let mut shell = Command::new("sh");
    shell
        .args(["-ec", &script])
        .current_dir(site.path(""))
        .env("RUSTC_WRAPPER", stop)
        .env_remove("CARGO_TARGET_DIR");
    let said = run(&mut shell, "").exits_with(101);
    assert!(said.contains("Installing procura v") && said.contains("stopped here"), "{said}");
}
