//! Which tokens count.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::sign::Signer;

use super::*;

#[test]
fn each_asymmetric_algorithm_and_each_issuers_shape_draws() {
    only_procura!("takes no tokens");
    require!(Issuer);
    let site = Site::new();
    let issuer = Issuer::start(&site, "lab", "/realms/lab/");
    let server = serve(&site, &issuer, ANY_BEARER);
    store(&server, "u", "TOKEN:lab/(RS256|ES256|robot)");
    for algorithm in ["RS256", "ES256"] {
        draw(&server, &issuer.token(algorithm), "u").proxy();
    }
    for alg in ["RS384", "RS512", "PS256", "PS384", "PS512", "ES384"] {
        draw(&server, &issuer.sign(json!({"alg": alg}), issuer.claims(json!({}))), "u").proxy();
    }
    let id = "7c1f5a52-0b3e-4d0c-9a41-5d2b8e6f1a90";
    let indigo_iam = json!({"sub": id, "wlcg.ver": "1.0", "nbf": now() + 30, "jti": id, "client_id": id,
        "scope": "openid wlcg.groups", "wlcg.groups": ["/lab", "/lab/ops"]});
    let keycloak = json!({"sub": id, "aud": ["account", AUDIENCE], "typ": "Bearer", "azp": "terminal",
        "realm_access": {"roles": ["offline_access"]}, "groups": ["/staff", "on-call"]});
    let gitlab = json!({"sub": "project_path:lab/analysis:ref_type:branch:ref:main", "project_id": "20",
        "ref_protected": "true", "runner_id": 1, "groups_direct": ["lab"], "user_identities": [{"provider": "x"}]});
    let kubernetes = json!({"sub": "system:serviceaccount:jobs:stager", "aud": [AUDIENCE],
        "kubernetes.io": {"namespace": "jobs", "serviceaccount": {"name": "stager", "uid": id}}});
    let shapes = [
        (indigo_iam, "GROUP:lab/lab/ops"),
        (keycloak, "GROUP:lab/on-call"),
        (gitlab, "TOKEN:lab/project_path:lab/analysis:ref_type:branch:ref:*"),
        (kubernetes, "TOKEN:lab/system:serviceaccount:jobs:stager"),
    ];
    let tokens = shapes.clone().map(|(claims, _)| {
        issuer.sign(json!({"alg": "RS256", "typ": "JWT"}), issuer.claims(claims))
    });
    for (own, (_, pattern)) in shapes.iter().enumerate() {
        store(&server, "u", pattern);
        for (place, token) in tokens.iter().enumerate() {
            draw(&server, token, "u").is(if place == own { 200 } else { 403 });
        }
    }
    assert_eq!(issuer.requests_for("/jwks"), 1);
}

#[test]
fn a_bad_token_gets_401_and_the_trail_has_why_but_not_the_token() {
    only_procura!("takes no tokens");
    require!(Issuer);
    let site = Site::new();
    let (issuer, other) = (Issuer::start(&site, "lab", ""), Issuer::start(&site, "other", ""));
    let server = serve(&site, &issuer, ANY_BEARER);
    store(&server, "u", "TOKEN:*|*/CN=portal");
    let (good, claims) = (issuer.token_with(json!({})), issuer.claims(json!({})));
    let parts: Vec<_> = good.split('.').collect();
    let header: Value = serde_json::from_slice(&BASE64.decode(parts[0]).unwrap()).unwrap();
    let headed = |alg| {
        format!(
            "{}.{}",
            BASE64.encode(json!({"alg": alg, "kid": header["kid"]}).to_string()),
            parts[1]
        )
    };
    let secret = PKey::hmac(b"any key").unwrap();
    let mac = Signer::new(MessageDigest::sha256(), &secret)
        .unwrap()
        .sign_oneshot_to_vec(headed("HS256").as_bytes());
    let altered = BASE64.encode(issuer.claims(json!({"sub": "admin"})).to_string());
    let twice = claims.to_string().replacen('{', r#"{"sub":"admin","#, 1);
    let bad = [
        (headed("none") + ".", "signed with RSA or ECDSA"),
        (
            format!("{}.{}", headed("HS256"), BASE64.encode(mac.unwrap())),
            "signed with RSA or ECDSA",
        ),
        (format!("{}.{}", headed("ES256"), parts[2]), "no signing key"),
        (format!("{}.{altered}.{}", parts[0], parts[2]), "signature is wrong"),
        (
            other.sign(json!({"alg": "RS256", "kid": header["kid"]}), claims.clone()),
            "signature is wrong",
        ),
        (
            other.sign(json!({"alg": "RS256", "jku": other.url.clone() + "/jwks"}), claims.clone()),
            "no signing key",
        ),
        (other.token("RS256"), "is not a token_issuer"),
        (issuer.token_with(json!({"iss": issuer.url.clone() + "/"})), "is not a token_issuer"),
        (issuer.token_with(json!({"iss": null})), "no iss"),
        (issuer.token_with(json!({"sub": null})), "its sub"),
        (issuer.token_with(json!({"sub": "a\nb"})), "its sub"),
        (issuer.token_with(json!({"sub": "a".repeat(256)})), "its sub"),
        (issuer.token_with(json!({"aud": null})), "its aud"),
        (issuer.token_with(json!({"aud": []})), "its aud"),
        (issuer.token_with(json!({"aud": "https://wlcg.cern.ch/jwt/v1/any"})), "its aud must hold"),
        (issuer.token_with(json!({"exp": null})), "its exp"),
        (issuer.token_with(json!({"exp": now()})), "has expired"),
        (issuer.token_with(json!({"nbf": now() + 600})), "not valid yet"),
        (issuer.token_with(json!({"wlcg.ver": "2.0"})), "wlcg.ver"),
        (issuer.token_with(json!({"typ": "ID"})), "no access token"),
        (issuer.token_with(json!({"events": {}})), "no access token"),
        (issuer.token_with(json!({"cnf": {"jkt": "a"}})), "bound to a key"),
        (issuer.token_with(json!({"pad": "a".repeat(16_000)})), "longer than"),
        (issuer.sign(json!({"alg": "RS256"}), twice.into()), "malformed"),
        (issuer.sign(json!({"alg": "RS256", "kid": null}), claims.clone()), "no kid"),
        (
            issuer.sign(json!({"alg": "RS256", "typ": "logout+jwt"}), claims.clone()),
            "no access token",
        ),
        (
            issuer.sign(json!({"alg": "RS256", "crit": ["unknown"], "unknown": 1}), claims),
            "critical",
        ),
    ];
    // A certificate that would do by itself is no way round a bad token.
    let curl = server.https().holding(&site.user("portal"));
    for (token, cause) in &bad {
        curl.bearing(token).draw(json!({"username": "u"})).fails(401, cause);
    }
    draw(&server, &good, "u").proxy();
    let recorded = site.admin("audit").succeeds() + &server.log();
    for (token, cause) in bad.iter().chain([&(good, "TOKEN:lab/robot")]) {
        assert!(recorded.contains(cause), "{cause}");
        assert!(token.split('.').all(|part| part.is_empty() || !recorded.contains(part)));
    }
    assert_eq!(other.requests_for("/jwks"), 0);
}
