//! Fetching an issuer's keys.

use super::*;

#[test]
fn a_new_key_is_fetched_at_once_but_made_up_ones_cost_the_issuer_nothing_more() {
    only_procura!("takes no tokens");
    require!(Issuer);
    let site = Site::new();
    let issuer = Issuer::start(&site, "lab", "");
    let bundle = std::fs::read_to_string(&issuer.ca_file).unwrap();
    std::fs::write(&issuer.ca_file, site.ca.cert_pem().repeat(40) + &bundle).unwrap();
    let server = serve(&site, &issuer, "trusted_retrievers \"TOKEN:*|GROUP:labb/*\"\n");
    assert!(site.shell("procura check -s store", "").output().contains("no token_issuer line has"));
    store(&server, "u", "TOKEN:*");
    let old = issuer.token("ES256");
    draw(&server, &old, "u").proxy();
    issuer.rotate();
    let new = issuer.token("ES256");
    draw(&server, &new, "u").proxy();
    for _ in 0..3 {
        draw(&server, &old, "u").fails(401, "no signing key");
    }
    // One was for `check`.
    assert_eq!(issuer.requests_for("/jwks"), 1 + 2);

    // The keys outlast the issuer, and the server too.
    drop(issuer);
    let server = server.restart();
    draw(&server, &new, "u").proxy();
    draw(&server, &old, "u").is(401);
    site.shell("procura check -c server.config -s store", "").fails_with("the issuer lab");
}

#[test]
fn keys_come_only_from_the_issuer_that_is_named_under_its_own_cas() {
    only_procura!("takes no tokens");
    require!(Issuer);
    let site = Site::new();
    let issuer = Issuer::start(&site, "lab", "/");
    let (url, ca) = (issuer.url.as_str(), issuer.ca_file.display().to_string());
    site.write("grid-ca.pem", site.ca.cert_pem());
    for (url, ca, cause) in [
        (url.into(), "grid-ca.pem", "is not trusted"),
        (url.into(), "", "is not trusted"),
        (url.replace("localhost", "[::ffff:7f00:1]"), &ca, "is not trusted"),
        (url.trim_end_matches('/').into(), &ca, "calls itself"),
    ] {
        let server = site.serve(&format!(
            "{OPEN}{HTTPS}token_issuer lab {url} {ca}\ntoken_audience {AUDIENCE}\n"
        ));
        draw(&server, &issuer.token_with(json!({"iss": url})), "u").is(503);
        assert!(server.log().contains(cause), "{cause}");
        site.shell("procura check -c server.config -s store", "").fails_with(cause);
    }
    for (config, cause) in [
        (format!("token_issuer lab {url}"), "needs token_audience"),
        ("token_issuer lab http://localhost".into(), "must be https"),
        (format!("token_issuer a/b {url}"), "an issuer's name"),
        (format!("token_issuer lab {url} server.config"), "server.config"),
        (format!("token_issuer a {url}\ntoken_issuer b {url}"), "already has"),
    ] {
        assert!(site.fail_to_serve(&config).contains(cause), "{cause}");
    }
}
