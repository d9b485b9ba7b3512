//! The flags with which `logon` proves itself by an access token.

use tokio::sync::Mutex;

use crate::cli::complain;
use crate::client::{AccessToken, Error, SignIn};

#[derive(clap::Args)]
#[command(next_help_heading = "Access tokens", group = clap::ArgGroup::new("by_token")
    .conflicts_with_all(["authorization", "trustroots", "bootstrap", "no_credentials"]))]
pub struct TokenFlags {
    /// Prove yourself with the token in $BEARER_TOKEN, $BEARER_TOKEN_FILE or bt_uUID, on the HTTPS port [default port: 8443]
    #[arg(long, group = "by_token")]
    token: bool,
    /// Get that token by signing in to this issuer, with a link and a code
    #[arg(long, value_name = "URL", group = "by_token", requires = "client_id")]
    issuer: Option<String>,
    /// The public client that is registered with the issuer
    #[arg(long, value_name = "ID", requires = "issuer")]
    client_id: Option<String>,
    /// What to ask the issuer for [default: openid, and offline_access with --keep-fresh]
    #[arg(long, value_name = "SCOPES", requires = "issuer")]
    scope: Option<String>,
    /// The server's token_audience, if the issuer does not add it unasked
    #[arg(long, requires = "issuer")]
    audience: Option<String>,
    /// Get a certificate of your own from the online CA, and not a proxy of a stored credential
    #[arg(long, requires = "by_token", conflicts_with_all = ["username", "dn_as_username", "credname"])]
    pub from_ca: bool,
}

pub enum TokenSource {
    /// Looked for each time, since another program may renew it.
    Discovery,
    SignIn(Box<Mutex<SignIn>>),
}

impl TokenFlags {
    pub fn source(&self, runs_long: bool) -> Option<TokenSource> {
        let Some((issuer, client_id)) = self.issuer.as_ref().zip(self.client_id.as_ref()) else {
            return self.token.then_some(TokenSource::Discovery);
        };
        let scope = self.scope.as_deref().or(runs_long.then_some("openid offline_access"));
        let sign_in = scope.into_iter().fold(SignIn::new(issuer, client_id), SignIn::scope);
        let sign_in = self.audience.as_deref().into_iter().fold(sign_in, SignIn::audience);
        Some(TokenSource::SignIn(Mutex::new(sign_in).into()))
    }
}

impl TokenSource {
    pub async fn token(&self) -> Result<AccessToken, Error> {
        let show = |link: &str, code: &str| {
            complain(format_args!("To sign in, open {link}\nYour code is {code}"))
        };
        match self {
            Self::Discovery => AccessToken::discover(),
            Self::SignIn(session) => session.lock().await.token(show).await,
        }
    }
}
