//! What must hold for any access token, and for any key that an issuer publishes.
#![allow(clippy::unwrap_used, reason = "a panic is how a fuzzer learns of a fault")]

use std::sync::LazyLock;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use jsonwebtoken::jwk::Jwk;
use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;
use openssl::sign::Signer;
use serde_json::{Value, json};

use super::claims::Unverified;
use crate::base::clock::Timestamp;
use crate::base::fuzz_harness::{Parser, accepted, parts, seeds};
use crate::config::{TokenIssuer, Tokens};

pub const PARSERS: &[Parser] = &[
    Parser { name: "token", seeds: || seeds([&*GENUINE]), check: token },
    Parser { name: "claims", seeds: || seeds([format!("{HEADER}\0{CLAIMS}")]), check: claims },
    Parser { name: "issuer's key", seeds: || seeds([published().to_string()]), check: key },
];

const ISSUER: &str = "https://i.example";
const HEADER: &str = r#"{"alg":"RS256","kid":"k","typ":"at+jwt"}"#;
const CLAIMS: &str = r#"{"iss":"https://i.example","sub":"s","aud":["a","b"],"exp":99999999999,
"nbf":1,"typ":"Bearer","wlcg.ver":"1.0","wlcg.groups":["/g"],"groups":"h","cnf":null}"#;

static KEY: LazyLock<PKey<Private>> =
    LazyLock::new(|| Rsa::generate(2048).and_then(PKey::from_rsa).unwrap());
static GENUINE: LazyLock<String> = LazyLock::new(|| signed(HEADER.as_bytes(), CLAIMS.as_bytes()));

fn published() -> Value {
    let key = KEY.rsa().unwrap();
    let [n, e] = [key.n(), key.e()].map(|number| BASE64.encode(number.to_vec()));
    json!({"kty": "RSA", "kid": "k", "use": "sig", "n": n, "e": e})
}

fn signed(header: &[u8], claims: &[u8]) -> String {
    let message = format!("{}.{}", BASE64.encode(header), BASE64.encode(claims));
    let mut signer = Signer::new(MessageDigest::sha256(), &KEY).unwrap();
    format!("{message}.{}", BASE64.encode(signer.sign_oneshot_to_vec(message.as_bytes()).unwrap()))
}

fn verify(text: &str, key: Value) -> Option<()> {
    let issuer = TokenIssuer { name: "i".into(), url: ISSUER.into(), roots: None };
    let config = Tokens { issuers: vec![issuer], audiences: vec!["a".into()] };
    let key: Jwk = serde_json::from_value(key).ok()?;
    accepted(accepted(Unverified::read(text, &config))?.verify(&[key], &config)).map(drop)
}

/// Only what the issuer has signed gets in.
fn token(input: &[u8]) -> Option<()> {
    verify(str::from_utf8(input).ok()?, published())?;
    assert_eq!(input, GENUINE.as_bytes());
    Some(())
}

/// Whatever it signs, a token is its own, is meant for us, and has not ended.
fn claims(input: &[u8]) -> Option<()> {
    let [header, claims] = parts(input);
    verify(&signed(header, claims), published())?;
    let plain: Value = serde_json::from_slice(claims).ok()?;
    let claim = |name| plain.get(name).unwrap();
    let audiences = claim("aud").as_array().cloned().unwrap_or(vec![claim("aud").clone()]);
    assert!(claim("iss") == ISSUER && audiences.contains(&json!("a")) && claim("sub").is_string());
    assert!(claim("exp").as_f64().unwrap() >= Timestamp::now().0 as f64 - 5.0);
    Some(())
}

/// No other key vouches for a token.
fn key(input: &[u8]) -> Option<()> {
    let given: Value = serde_json::from_slice(input).ok()?;
    verify(&GENUINE, given.clone())?;
    let modulus = BASE64.decode(given.get("n").and_then(Value::as_str).unwrap()).unwrap();
    assert!(modulus.ends_with(&KEY.rsa().unwrap().n().to_vec()));
    Some(())
}
