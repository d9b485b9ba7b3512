//! What the bearer of a good token may do.

use super::*;
use crate::support::https::csr;

#[test]
fn a_bearer_only_draws_and_only_where_it_is_named_twice() {
    only_procura!("takes no tokens");
    require!(Issuer);
    let site = Site::new();
    let (issuer, other) = (Issuer::start(&site, "lab", ""), Issuer::start(&site, "other", ""));
    let token = issuer.token("RS256");
    let server = serve(&site, &issuer, "");
    store(&server, "u", "TOKEN:lab/RS256");
    draw(&server, &token, "u").fails(403, "server's trusted_retrievers");
    drop(server);

    let server = serve(&site, &issuer, &(other.directives("other") + ANY_BEARER));
    draw(&server, &token, "u").proxy();
    draw(&server, &other.token("RS256"), "u").fails(403, "\"TOKEN:other/RS256\" not authorized");
    for (pattern, status) in [
        ("*", 403),
        ("GROUP:lab/lab/op", 403),
        ("TOKEN:lab/lab/ops", 403),
        ("GROUP:lab/RS256", 403),
        ("GROUP:lab/lab/ops", 200),
    ] {
        store(&server, "u", pattern);
        draw(&server, &token, "u").is(status);
    }
    let curl = server.https().bearing(&token);
    curl.send("DELETE", "/api/v1/credentials?username=u", None).is(403);
    curl.json("POST", "/api/v1/delegations", &json!({"username": "v"})).is(403);
    curl.json("POST", "/api/v1/certificates", &json!({"csr": csr()})).fails(403, "no online CA");

    site.write("token", token.clone() + "\n");
    site.write("stale", issuer.token_with(json!({"exp": 1})));
    let explain = |flags: &str| site.admin(&format!("explain get -l u {flags}"));
    assert!(explain("--token-file token").succeeds().contains("GROUP:lab/lab/ops"));
    assert!(explain("--token-file stale").exits_with(3).contains("it has expired"));
    explain("--service TOKEN:lab/x --group /lab/ops").succeeds();
    explain("--service TOKEN:lab/x").exits_with(3);

    site.admin("ban --owner GROUP:lab/lab").fails_with("TOKEN:NAME/SUBJECT");
    site.admin("ban --owner TOKEN:lab/RS256").succeeds();
    assert_eq!(draw(&server, &token, "u").is(403)["error"], "banned");
    draw(&server, &issuer.token("ES256"), "u").proxy();
}

#[test]
fn the_map_alone_names_a_bearers_certificate() {
    only_procura!("takes no tokens");
    require!(Issuer);
    let site = Site::new();
    let issuer = Issuer::start(&site, "lab", "");
    let server = serve(&site, &issuer, &(online_ca(&site) + ANY_BEARER));
    let bearer = |sub, group| {
        server.https().bearing(&issuer.token_with(json!({"sub": sub, "groups": [group]})))
    };
    let (path, body) = ("/api/v1/certificates", json!({"csr": csr(), "lifetime": HOUR}));
    // Nothing that is stored under its name takes the CA's place.
    store(&server, "TOKEN:lab/person", "TOKEN:*");
    let reply = bearer("person", "/lab").json("POST", path, &body);
    assert_eq!(reply.is(200)["subject"], dn("person"));
    reply.proxy().assert_lasts(HOUR);
    server.client(&reply.proxy()).put(Request::put("mine")).unwrap();

    bearer("outsider", "/else").json("POST", path, &body).fails(403, "token_certificate_clients");
    bearer("unmapped", "/lab").json("POST", path, &body).is(404);
    bearer("person", "/lab").json("POST", path, &json!({"csr": csr(), "username": "a"})).is(400);
    bearer("outsider", "/lab").draw(json!({"username": "TOKEN:lab/outsider"})).is(403);
    server
        .https()
        .holding(&site.user("person"))
        .json("POST", path, &body)
        .fails(401, "access token");
    site.admin("explain certificate --service TOKEN:lab/person --group lab").succeeds();
    site.admin("explain certificate --service TOKEN:lab/person").exits_with(3);
    site.admin("explain certificate --service PORTAL:a").exits_with(3);
    site.admin(&format!("ban --owner {}", dn("person"))).succeeds();
    assert_eq!(bearer("person", "/lab").json("POST", path, &body).is(403)["error"], "banned");
}
