//! The flags and variables that say which server to ask, and how.

use std::env;
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::cli::Failure;
use crate::client::{Client, Credential, Error, WRONG_SERVER};
use crate::net::gsi::locations;
use crate::protocol::DEFAULT_PORT;

#[derive(clap::Args)]
pub struct Remote {
    /// The server, as HOST or HOST:PORT; several, joined by commas, are tried in order
    #[arg(short = 's', long, value_name = "HOST", env = "MYPROXY_SERVER")]
    pshost: Option<String>,
    /// The port of servers that are given without one
    #[arg(short = 'p', long, value_name = "PORT", env = "MYPROXY_SERVER_PORT", default_value_t = DEFAULT_PORT)]
    psport: u16,
}

impl Remote {
    pub fn client(&self, identity: Option<&Credential>) -> Result<Client, Failure> {
        let servers = self.pshost.as_deref().filter(|servers| !servers.is_empty());
        // The HTTPS port is more often written as a URL.
        let bare = |server: &str| {
            server
                .trim()
                .strip_prefix("https://")
                .map_or(server, |rest| rest.trim_end_matches('/'))
                .to_owned()
        };
        let servers = servers.map(|list| list.split(',').map(bare).collect::<Vec<_>>().join(","));
        let mut builder = Client::builder(servers.ok_or(
            "Unspecified myproxy-server. Please set the MYPROXY_SERVER environment variable\n\
             or set the myproxy-server hostname via the -s flag.",
        )?);
        builder.default_port = self.psport;
        builder.key_bits = locations::key_bits()?;
        builder.local_ports = local_ports()?;
        if let Some(seconds) = variable("MYPROXY_SOCKET_TIMEOUT") {
            let seconds = seconds.trim().parse().ok().filter(|seconds| *seconds > 0);
            builder.patience = Duration::from_secs(
                seconds
                    .ok_or("MYPROXY_SOCKET_TIMEOUT must be a whole number of seconds, 1 or more")?,
            );
        }
        if let Some(identity) = identity {
            builder = builder.identity(identity);
        }
        if let Some(name) = variable("MYPROXY_SERVER_DN") {
            builder = builder.server_name(name);
        }
        Ok(builder.build()?)
    }

    /// For commands that may work without a certificate: if the server refuses
    /// the handshake, they try once more without one.
    pub async fn with_or_without<T>(
        &self,
        identity: Option<&Credential>,
        request: impl AsyncFn(&Client) -> Result<T, Error>,
    ) -> Result<T, Failure> {
        match request(&self.client(identity)?).await {
            Err(Error::IdentityRefused(why)) => {
                tracing::info!("trying anonymously, since {why}");
                request(&self.client(None)?)
                    .await
                    .map_err(|error| format!("{}\nBefore that, {why}", explain(error)).into())
            }
            outcome => outcome.map_err(explain),
        }
    }
}

/// A failure before any request was sent.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Unreached(String);

/// Scripts look for the stock clients' headings.
pub fn explain(error: Error) -> Failure {
    match error {
        Error::Refused(text) => format!("ERROR from myproxy-server:\n{text}").into(),
        Error::UntrustedServer(text) if text.starts_with(WRONG_SERVER) => Unreached(text).into(),
        Error::UntrustedServer(text) | Error::IdentityRefused(text) => {
            Unreached(format!("Error authenticating:\n{text}")).into()
        }
        Error::Connection(text) if text.contains("\ncannot connect to ") => Unreached(text).into(),
        other => other.into(),
    }
}

/// The stock clients print `verdict` first, but only once they have reached the server.
pub fn with_verdict(verdict: &str, failure: &Failure) -> Failure {
    match failure.is::<Unreached>() {
        true => format!("{failure}\n{verdict}").into(),
        false => format!("{verdict}\n{failure}").into(),
    }
}

pub fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

fn local_ports() -> Result<Option<RangeInclusive<u16>>, Failure> {
    let mut names = ["MYPROXY_TCP_PORT_RANGE", "GLOBUS_TCP_PORT_RANGE"].into_iter();
    let Some((name, range)) = names.find_map(|name| Some((name, variable(name)?))) else {
        return Ok(None);
    };
    let parse =
        |(low, high): (&str, &str)| Some(low.trim().parse().ok()?..=high.trim().parse().ok()?);
    let ports =
        range.trim().split_once([',', ' ']).and_then(parse).filter(|ports| !ports.is_empty());
    Ok(Some(ports.ok_or_else(|| format!("{name} must be two ports, as in 40000,41000"))?))
}
