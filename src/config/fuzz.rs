//! What must hold for any config or map file, however it was saved.
#![allow(clippy::unwrap_used, reason = "a panic is how a fuzzer learns of a fault")]

use std::fs;
use std::net::IpAddr;
use std::path::Path;

use tempfile::TempDir;
use tokio_postgres::config::Host;

use super::directives::{self, DIRECTIVES, Effect};
use super::line::words;
use super::{AgentConfig, Config, Database, MapFile};
use crate::base::fuzz_harness::{Parser, accepted, assert_fit_to_show, seeds};
use crate::base::text::{self, Text};
use crate::pki;

pub const PARSERS: &[Parser] = &[
    Parser { name: "config", seeds: configs, check: config },
    Parser { name: "map-file", seeds: || seeds([MAP]), check: map_file },
    Parser { name: "saved-text", seeds: saved_texts, check: saved_text },
    Parser {
        name: "agent-config",
        seeds: || seeds(["server https://[::1]:8443\nproxy p \"/CN=a b\" n\nheartbeat_interval 1"]),
        check: |input| accepted(AgentConfig::parse(Path::new("config"), input)).map(drop),
    },
    Parser { name: "database-url", seeds: || seeds(URLS), check: database_url },
];

const MAP: &str = "# users\n\"/CN=Café \\\"x\\\" \\\\\" y\" u, b\n/CN=caf\\xc3 u,\n";
const URLS: [&str; 2] = [
    "postgres://u:p%40@localhost,[::1]:5/d?hostaddr=127.0.0.1,::1&password_file=p",
    "postgresql://db.example/d?sslmode=verify-ca&sslrootcert=ca&sslcert=c&sslkey=k",
];

thread_local! {
    /// Holds every file that a fuzzed config can name.
    static SITE: TempDir = {
        let site = tempfile::tempdir().unwrap();
        let ca = pki::fuzz::CA.pack(&"".into()).unwrap();
        fs::write(site.path().join("ca"), ca.pem().expose()).unwrap();
        fs::write(site.path().join("map"), MAP).unwrap();
        fs::write(site.path().join("ext"), "keyUsage = digitalSignature").unwrap();
        fs::write(site.path().join("key"), [b'1'; 32]).unwrap();
        site
    };
}

fn configs() -> Vec<Vec<u8>> {
    let whole = seeds([
        "accepted_credentials \"/CN=a b\" */CN=c # \"\n\tdefault_renewers\u{a0}none\nzzz 1",
        "https_listen [::1]:8443\nportal p key 127.0.0.0/8,::1",
        "trusted_retrievers *\ndefault_trusted_retrievers none\nmax_proxy_lifetime 12\nsasl off",
        "certificate_issuer_cert ca\ncertificate_issuer_key ca\ncertificate_extfile ext\n\
         certificate_issuer_hashalg sha512\ncertificate_issuer_email_domain example.org",
    ]);
    // Each directive, with the first of these values that it takes.
    let single = DIRECTIVES.iter().filter_map(|(name, _)| {
        let values = ["none", "1", "1.3", "off", "ext", "ca", ".", "sha256"];
        let mut lines = values.iter().map(|value| format!("{name} {value}").into_bytes());
        lines.find(|line| config(line).is_some())
    });
    whole.into_iter().chain(single).collect()
}

fn names_a_file_elsewhere(line: &[u8]) -> bool {
    let words = words(line).unwrap_or_default();
    let Some((directive, values)) = words.split_first() else { return false };
    let paths = match directives::find(&(*directive).into()) {
        None | Some((_, Effect::List(_))) => 0,
        // Networks follow its key file.
        Some(("portal", _)) => 2,
        Some(_) => values.len(),
    };
    values.iter().take(paths).any(|value| value.contains(&b'/') || *value == b"..")
}

fn config(input: &[u8]) -> Option<()> {
    if text::lines(input).any(names_a_file_elsewhere) {
        return None;
    }
    // The default map is the machine's own.
    let file = [b"certificate_mapfile map\n", input].concat();
    let (config, errors) = SITE.with(|site| Config::survey(&site.path().join("config"), &file));
    let lines = 1..=text::lines(&file).count();
    for diagnostic in errors.iter().chain(&config.warnings) {
        assert_fit_to_show(diagnostic);
        assert!(diagnostic.line.is_none_or(|line| lines.contains(&line)), "{diagnostic}");
    }
    errors.is_empty().then_some(())
}

fn map_file(input: &[u8]) -> Option<()> {
    let names = |file: &[u8]| {
        let map = MapFile::parse(Path::new("map"), file);
        map.ignored.is_empty().then_some(())?;
        Some(map.names_of(&"u".into()).cloned().collect::<Vec<_>>())
    };
    let whole = names(input)?;
    assert!(whole.iter().flat_map(Text::as_bytes).all(|byte| matches!(byte, b' '..=b'~')));
    // No line changes what another one means.
    let apart: Vec<_> = text::lines(input).flat_map(|line| names(line).unwrap()).collect();
    assert_eq!(whole, apart);
    Some(())
}

/// Plain text to another machine has to be asked for. Nothing here connects.
fn database_url(input: &[u8]) -> Option<()> {
    let url = str::from_utf8(input).ok()?;
    let Database { hosts, tls, .. } = accepted(Database::parse(url, Path::new("/")))?;
    let decoded = percent_encoding::percent_decode_str(url).decode_utf8_lossy();
    if tls.is_none() && !decoded.contains("sslmode=") {
        for host in hosts {
            assert!(host.address.iter().all(IpAddr::is_loopback));
            let Host::Tcp(name) = host.name else { continue };
            assert!(name == "localhost" || name.parse::<IpAddr>().unwrap().is_loopback());
        }
    }
    Some(())
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

fn saved_texts() -> Vec<Vec<u8>> {
    let text = "\u{feff}aé\r\n\u{feff}𝄞\r\u{202e}\n";
    vec![text.into(), utf16(text, u16::to_le_bytes), utf16("ab\n", u16::to_be_bytes)]
}

fn saved_text(input: &[u8]) -> Option<()> {
    let kept = Text::from(input);
    assert_fit_to_show(format!("{kept:?}"));
    let json = text::terminal_safe_json(&serde_json::to_string(&kept).unwrap());
    assert_fit_to_show(&json);
    assert_eq!(serde_json::from_str::<Text>(&json).unwrap(), kept);

    let clean = accepted(text::normalise(input))?;
    assert!(!clean.expose().contains(&b'\r'));
    assert!(!text::lines(clean.expose()).any(|line| line.starts_with("\u{feff}".as_bytes())));
    if let Ok(text) = str::from_utf8(clean.expose()) {
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        for saved in [utf16(&marked, u16::to_le_bytes), utf16(&marked, u16::to_be_bytes)] {
            assert_eq!(text::normalise(&saved).unwrap().expose(), clean.expose());
        }
    }
    Some(())
}
