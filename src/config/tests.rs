use std::path::Path;

use super::parse::MAX_HINTS;
use super::*;
use crate::base::files;

fn parse(text: &str) -> Result<Config, String> {
    Config::parse(Path::new("/etc/site.config"), text.as_bytes())
        .map_err(|diagnostic| diagnostic.to_string())
}

#[test]
fn lists_accumulate_across_lines_words_and_aliases() {
    let config =
        parse("accepted_credentials \"/CN=a b\" /CN=c # \"\n\tallowed_clients\u{a0}\"/CN=#\\\"\"")
            .unwrap();
    let sources: Vec<_> =
        config.policy.accepted_credentials.iter().map(|each| each.source().to_string()).collect();
    assert_eq!(sources, ["/CN=a b", "/CN=c", "/CN=#\\\""]);
}

#[test]
fn a_bad_line_is_named_with_its_cause() {
    for (line, cause) in [
        ("accepted_credentials \"*", "a quote is not closed"),
        ("accepted_credentials “*”", "typographic quote"),
        ("authorized_retrievers \"(a\"", "is not closed"),
        ("max_proxy_lifetime 12h", "not a whole number"),
        ("max_proxy_lifetime -1", "negative"),
        ("max_proxy_lifetime 1 2", "one value"),
        ("allow_self_authorization ture", "is not one of"),
        ("passphrase_policy_program /nonexistent", "cannot run /nonexistent"),
        ("cert_dir /a\x1b[2J", r"cannot read /a\x1B[2J"),
        ("sasl requried", "is not one of"),
        ("ocsp_policy aya", "is not one of"),
    ] {
        let error = parse(&format!("# first\n{line}")).unwrap_err();
        assert!(error.starts_with("/etc/site.config:2: ") && error.contains(cause), "{error}");
    }
}

#[test]
fn a_feature_may_be_named_to_turn_it_off() {
    assert_eq!(parse("sasl disabled\nallow_voms_attribute_requests false").unwrap().warnings, []);
}

#[test]
fn an_unknown_directive_warns_and_suggests_the_nearest() {
    let warnings = parse("authorised_retrievers \"*\"\nzzz 1").unwrap().warnings;
    assert!(warnings[0].text.ends_with("did you mean authorized_retrievers?"), "{}", warnings[0]);
    assert!(warnings[1].text.ends_with("is ignored"), "{}", warnings[1]);
}

#[test]
fn a_directive_for_a_port_that_is_off_warns() {
    let webhook = "\ntpm_webhook https://example.org/\n";
    let [warning] = &parse(webhook).unwrap().warnings[..] else { panic!("not one warning") };
    assert_eq!(warning.line, Some(2));
    assert_eq!(warning.text, "tpm_webhook does nothing without https_listen");
    assert_eq!(parse(&format!("{webhook}https_listen [::1]:8443")).unwrap().warnings, []);
}

#[test]
fn only_the_first_of_many_unknown_directives_get_a_suggestion() {
    let warnings = parse(&"cert_dirs x\n".repeat(1000)).unwrap().warnings;
    let hints = warnings.iter().filter(|warning| warning.text.contains("did you mean"));
    assert_eq!((warnings.len(), hints.count()), (1000, MAX_HINTS));
}

#[test]
fn trusting_everybody_by_default_is_refused() {
    for default in ["", "default_trusted_retrievers *"] {
        assert!(
            parse(&format!("trusted_retrievers *\n{default}"))
                .unwrap_err()
                .contains("unsafe policy")
        );
    }
    assert_eq!(
        parse("trusted_retrievers *\ndefault_trusted_retrievers none").unwrap().warnings,
        []
    );
}

#[test]
fn limits_follow_myproxys_conventions() {
    let limits = parse("request_timeout -1\nrequest_size_limit 0").unwrap().limits;
    assert_eq!((limits.request_timeout, limits.request_size), (None, usize::MAX));
    assert_eq!(
        parse("request_timeout 0").unwrap().limits.request_timeout,
        Some(Duration::from_secs(120))
    );
}

#[test]
fn relative_paths_start_beside_the_config() {
    assert_eq!(
        parse("seal_key_file keys/seal").unwrap().seal_key_file,
        Some("/etc/keys/seal".into())
    );
}

#[test]
fn a_map_file_gives_each_users_names() {
    let parse = |text: &str| MapFile::parse(Path::new("map"), text.as_bytes());
    let map = parse("# users\n\"/CN=Café \\\"x\\\"\" a, b\n/CN=\\x63a\\f\\xc3 b\n");
    let names =
        |user: &str| map.names_of(&user.into()).map(ToString::to_string).collect::<Vec<_>>();
    assert_eq!(names("b"), ["/CN=Caf\\xC3\\xA9 \"x\"", "/CN=caf\\xC3"]);
    assert_eq!((names("a").len(), names("c").len()), (1, 0));
    for bad in ["/CN=Some One user", "\"/CN=nobody\""] {
        let map = parse(&format!("{bad}\n/CN=good user"));
        assert_eq!(map.ignored.iter().map(|each| each.line).collect::<Vec<_>>(), [Some(1)]);
        assert_eq!(map.names_of(&"user".into()).collect::<Vec<_>>(), [&"/CN=good".into()]);
    }
}

#[test]
fn the_manual_lists_every_directive() {
    let manual = [
        include_str!("../../docs/reference/configuration.md"),
        include_str!("../../docs/reference/online-ca.md"),
        include_str!("../../docs/reference/tokens.md"),
        include_str!("../../docs/reference/site-services.md"),
    ]
    .concat();
    let names = directives::DIRECTIVES.iter().map(|(name, _)| *name);
    let missing: Vec<_> = names
        .filter(|name| {
            !manual.contains(&format!("`{name}`")) && !manual.contains(&format!("| `{name} "))
        })
        .collect();
    assert!(missing.is_empty(), "{missing:?}");
}

#[test]
fn a_syslog_facility_is_a_name_or_a_c_constant() {
    let facility =
        |value| parse(&format!("syslog_facility {value}")).map(|config| config.syslog.facility);
    assert_eq!(["AuthPriv", "local1", "24"].map(facility), [Ok(10), Ok(17), Ok(3)]);
    assert!(facility("local8").is_err() && facility("192").is_err());
}

#[test]
fn a_mistaken_pattern_loads_with_a_warning() {
    for (patterns, words) in [
        ("/O=My Org *", "admits anybody"),
        ("/O=My Org/CN=*", "double quotes"),
        ("'/O=Grid/CN=Some One'", "single quote"),
        ("\"/O=Café/*\"", r"\\xC3\\xA9"),
    ] {
        let warnings = parse(&format!("authorized_retrievers {patterns}")).unwrap().warnings;
        assert!(matches!(&warnings[..], [only] if only.text.contains(words)), "{warnings:?}");
    }
}

#[test]
fn the_example_configs_raise_no_doubt() {
    let examples = files::list(&Path::new(env!("CARGO_MANIFEST_DIR")).join("config")).unwrap();
    assert!(!examples.is_empty());
    for path in examples.iter().filter(|path| path.extension() == Some("config".as_ref())) {
        let (config, _) = Config::survey(path, files::read_text(path).unwrap().expose());
        assert_eq!(config.warnings, []);
    }
}
