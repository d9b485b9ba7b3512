//! Signing a person in from a terminal, by OAuth's device flow (RFC 8628).

use std::fmt;
use std::time::Duration;

use serde::Deserialize;
use tokio::time::{Instant, sleep};
use zeroize::Zeroizing;

use super::issuer::{Issuer, parse, shown};
use super::token::AccessToken;
use crate::client::Error;

const DEVICE_GRANT: &str = "urn:ietf:params:oauth:grant-type:device_code";
/// Between polls, unless the issuer says otherwise; and what `slow_down` adds.
const USUAL_INTERVAL: u64 = 5;
const LONGEST_WAIT: u64 = 3600;

/// One person's session with an issuer, for a public client.
///
/// The issuer's certificate must come from a CA in `SSL_CERT_FILE`, or else one of the system's.
#[derive(Clone)]
#[must_use]
pub struct SignIn {
    url: String,
    /// Sent with each request.
    fields: Vec<(&'static str, String)>,
    scope: String,
    session: Option<(Issuer, Option<Zeroizing<String>>)>,
}

#[derive(Deserialize)]
struct Device {
    device_code: Zeroizing<String>,
    user_code: String,
    #[serde(alias = "verification_url")]
    verification_uri: String,
    verification_uri_complete: Option<String>,
    expires_in: u64,
    interval: Option<u64>,
}

#[derive(Deserialize)]
struct Issued {
    access_token: Zeroizing<String>,
    refresh_token: Option<Zeroizing<String>>,
}

#[derive(Deserialize)]
struct Refusal {
    error: String,
    error_description: Option<String>,
}

impl From<Refusal> for Error {
    fn from(Refusal { error, error_description }: Refusal) -> Self {
        let more = error_description.map(|text| format!(": {}", shown(&text))).unwrap_or_default();
        Self::Refused(format!("the issuer refuses, with {}{more}", shown(&error)))
    }
}

impl SignIn {
    /// `issuer` is a URL, exactly as its tokens have it.
    pub fn new(issuer: impl Into<String>, client_id: impl Into<String>) -> Self {
        Self {
            url: issuer.into(),
            fields: vec![("client_id", client_id.into())],
            scope: "openid".into(),
            session: None,
        }
    }

    /// Scopes with spaces between them, in place of `openid`.
    pub fn scope(self, scope: impl Into<String>) -> Self {
        Self { scope: scope.into(), ..self }
    }

    /// Whom the token is for. Issuers differ, so a URL is sent as both `audience` and `resource`.
    pub fn audience(mut self, audience: &str) -> Self {
        self.fields.push(("audience", audience.into()));
        self.fields
            .extend(url::Url::parse(audience).is_ok().then(|| ("resource", audience.into())));
        self
    }

    /// A new token. If the person must sign in for it, `show` is given the link and the code.
    ///
    /// A later call uses the refresh token, if the issuer gave one and still takes it.
    pub async fn token(&mut self, show: impl FnOnce(&str, &str)) -> Result<AccessToken, Error> {
        let (issuer, refresh) = match self.session.clone() {
            Some(session) => session,
            None => (Issuer::discover(&self.url, None).await?, None),
        };
        let refreshed = match &refresh {
            Some(token) => self.ask(&issuer, "refresh_token", ("refresh_token", token)).await?.ok(),
            None => None,
        };
        let issued = match refreshed {
            Some(issued) => issued,
            None => self.by_device(&issuer, show).await?,
        };
        self.session = Some((issuer, issued.refresh_token.or(refresh)));
        AccessToken::new(issued.access_token.as_str()).map_err(Error::bad_reply)
    }

    async fn by_device(
        &self,
        issuer: &Issuer,
        show: impl FnOnce(&str, &str),
    ) -> Result<Issued, Error> {
        let endpoint = (
            issuer.metadata.device_authorization_endpoint.as_deref(),
            "device_authorization_endpoint",
        );
        let device: Device = self.post(issuer, endpoint, &[("scope", &self.scope)]).await??;
        let link = device.verification_uri_complete.unwrap_or(device.verification_uri);
        show(&shown(&link), &shown(&device.user_code));

        let end = Instant::now() + Duration::from_secs(device.expires_in.min(LONGEST_WAIT));
        let mut interval = device.interval.unwrap_or(USUAL_INTERVAL).clamp(1, 60);
        while Instant::now() < end {
            sleep(Duration::from_secs(interval)).await;
            match self.ask(issuer, DEVICE_GRANT, ("device_code", &device.device_code)).await {
                Ok(Err(Refusal { error, .. })) if error == "authorization_pending" => {}
                Ok(Err(Refusal { error, .. })) if error == "slow_down" => {
                    interval += USUAL_INTERVAL
                }
                Err(Error::Connection(_)) => interval += USUAL_INTERVAL,
                settled => return Ok(settled??),
            }
        }
        Err(Error::Refused("the code has expired; try again, and open the link sooner".into()))
    }

    async fn ask(
        &self,
        issuer: &Issuer,
        grant: &str,
        proof: (&str, &str),
    ) -> Result<Result<Issued, Refusal>, Error> {
        let endpoint = (issuer.metadata.token_endpoint.as_deref(), "token_endpoint");
        self.post(issuer, endpoint, &[("grant_type", grant), proof]).await
    }

    async fn post<T: serde::de::DeserializeOwned>(
        &self,
        issuer: &Issuer,
        (url, name): (Option<&str>, &str),
        fields: &[(&str, &str)],
    ) -> Result<Result<T, Refusal>, Error> {
        let always = self.fields.iter().map(|(name, value)| (*name, value.as_str()));
        let fields: Vec<_> = always.chain(fields.iter().copied()).collect();
        let reply = issuer.post(url, name, &fields).await?;
        if reply.status == 200 { parse(&reply, name).map(Ok) } else { parse(&reply, name).map(Err) }
    }
}

impl fmt::Debug for SignIn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SignIn({})", self.url)
    }
}
