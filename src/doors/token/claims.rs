//! Reading a token, and deciding whom it stands for. No error quotes more of it than one claim.

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::{Jwk, KeyOperations, PublicKeyUse};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, Validation, dangerous};
use serde::Deserialize;
use serde_json::Value;

use super::signature;
use crate::base::clock::Timestamp;
use crate::base::text::Text;
use crate::config::{TokenIssuer, Tokens};
use crate::policy::{Caller, is_token_subject};
use crate::services::issuer;

/// Room for a few hundred groups.
const MAX_TOKEN_BYTES: usize = 16 << 10;
/// How far an issuer's clock may be ahead. A token's end has no such grace.
const CLOCK_SKEW_SECONDS: u64 = 60;

#[derive(Debug, thiserror::Error)]
pub enum TokenError {
    #[error("The token is refused: {0}.")]
    Refused(String),
    #[error("the keys of the issuer {name} cannot be fetched: {cause}")]
    IssuerDown { name: String, cause: String },
}

fn refused(cause: impl Into<String>) -> TokenError {
    TokenError::Refused(cause.into())
}

/// A token that names a listed issuer, and has proved nothing.
pub(super) struct Unverified<'a> {
    text: &'a str,
    pub issuer: &'a TokenIssuer,
    pub key_id: String,
    algorithm: Algorithm,
}

#[derive(Deserialize)]
struct Origin {
    iss: Option<String>,
}

/// Of any type, so that a wrong one is refused in our words. A repeated claim is an error.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Claims {
    sub: Value,
    exp: Value,
    cnf: Value,
    /// Keycloak says here what a token is for.
    typ: Value,
    /// Of a logout token, or another security event.
    events: Value,
    #[serde(rename = "wlcg.ver")]
    wlcg_version: Value,
    #[serde(rename = "wlcg.groups")]
    wlcg_groups: Value,
    groups: Value,
}

impl<'a> Unverified<'a> {
    /// Keys and URLs in the header are never looked at.
    pub fn read(text: &'a str, config: &'a Tokens) -> Result<Self, TokenError> {
        if text.len() > MAX_TOKEN_BYTES {
            return Err(refused(format!("it is longer than {MAX_TOKEN_BYTES} bytes")));
        }
        let is_asymmetric =
            |alg: Algorithm| matches!(alg.family(), AlgorithmFamily::Rsa | AlgorithmFamily::Ec);
        let token = dangerous::insecure_decode::<Origin>(text)
            .ok()
            .filter(|token| is_asymmetric(token.header.alg));
        let token =
            token.ok_or_else(|| refused("it is not a JWT that is signed with RSA or ECDSA"))?;
        let kind = token.header.typ.unwrap_or("jwt".into()).to_lowercase();
        if !["jwt", "at+jwt"].contains(&kind.trim_start_matches("application/")) {
            return Err(refused("its typ says that it is no access token"));
        }
        let url = token.claims.iss.ok_or_else(|| refused("it has no iss"))?;
        let issuer = config.issuers.iter().find(|issuer| issuer.url == url).ok_or_else(|| {
            refused(format!(
                "its issuer, {}, is not a token_issuer here",
                Text::from(format!("{url:.200}"))
            ))
        })?;
        let key_id = token.header.kid.ok_or_else(|| refused("it has no kid"))?;
        Ok(Self { text, issuer, key_id, algorithm: token.header.alg })
    }

    /// `keys` are those that its issuer publishes.
    pub fn verify(&self, keys: &[Jwk], config: &Tokens) -> Result<Caller, TokenError> {
        let key = keys
            .iter()
            .filter(|key| self.may_be_signed_by(key))
            .filter_map(|key| DecodingKey::from_jwk(key).ok());
        let key = key.into_iter().find(|key| key.family() == self.algorithm.family());
        let key =
            key.ok_or_else(|| refused("no signing key with its kid and alg is known; if the key is new, try again in a minute"))?;

        let mut rules = Validation::new(self.algorithm);
        rules.set_required_spec_claims(&["iss", "sub", "aud", "exp"]);
        rules.set_issuer(&[&self.issuer.url]);
        rules.set_audience(&config.audiences);
        (rules.validate_nbf, rules.leeway) = (true, CLOCK_SKEW_SECONDS);
        signature::use_openssl();
        let claims = jsonwebtoken::decode::<Claims>(self.text, &key, &rules);
        claims
            .map_err(|error| explain(error.into_kind(), config))?
            .claims
            .bearer(self.issuer, config)
    }

    fn may_be_signed_by(&self, Jwk { common: key, .. }: &Jwk) -> bool {
        key.key_id.as_ref() == Some(&self.key_id)
            && key.key_algorithm.is_none_or(|own| own == self.algorithm.into())
            && key.public_key_use.as_ref().is_none_or(|own| *own == PublicKeyUse::Signature)
            && key.key_operations.as_ref().is_none_or(|all| all.contains(&KeyOperations::Verify))
    }
}

impl Claims {
    fn bearer(&self, issuer: &TokenIssuer, config: &Tokens) -> Result<Caller, TokenError> {
        if self.exp.as_f64().is_none_or(|end| end <= Timestamp::now().0 as f64) {
            return Err(explain(ErrorKind::ExpiredSignature, config));
        }
        if !self.events.is_null()
            || ["ID", "Refresh", "Offline", "Logout"].iter().any(|kind| self.typ == *kind)
        {
            return Err(refused("its claims say that it is no access token"));
        }
        if !self.cnf.is_null() {
            return Err(refused("it is bound to a key, which is not checked here"));
        }
        let version = &self.wlcg_version;
        if !version.is_null() && !version.as_str().is_some_and(|text| text.starts_with("1.")) {
            return Err(refused("its wlcg.ver is not 1.x"));
        }
        let subject = self.sub.as_str().filter(|subject| is_token_subject(subject));
        let subject =
            subject.ok_or_else(|| refused("its sub is not 1 to 255 printable ASCII characters"))?;
        // Some issuers write a list of one as its only entry.
        let claims = [&self.wlcg_groups, &self.groups].into_iter();
        let groups = claims
            .flat_map(|claim| claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice));
        Ok(Caller::bearer(&issuer.name, subject, groups.filter_map(Value::as_str)))
    }
}

fn explain(error: ErrorKind, config: &Tokens) -> TokenError {
    refused(match error {
        ErrorKind::InvalidSignature => "its signature is wrong".into(),
        ErrorKind::InvalidKeyFormat => {
            "its issuer's key is too weak, or does not fit its alg".into()
        }
        ErrorKind::ExpiredSignature => "it has expired".into(),
        ErrorKind::ImmatureSignature => "it is not valid yet; check the clocks".into(),
        ErrorKind::InvalidAudience => {
            format!("its aud must hold {}", config.audiences.join(" or "))
        }
        ErrorKind::MissingRequiredClaim(name) | ErrorKind::InvalidClaimFormat(name) => {
            format!("its {name} is missing or malformed")
        }
        _ => "it is malformed, or has a critical extension".into(),
    })
}

/// As the server does, but with keys that are fetched now and not kept.
pub async fn verify_once(text: &str, config: &Tokens) -> Result<Caller, TokenError> {
    let token = Unverified::read(text, config)?;
    let down = |cause| TokenError::IssuerDown { name: token.issuer.name.clone(), cause };
    token.verify(&issuer::keys(token.issuer).await.map_err(down)?, config)
}
