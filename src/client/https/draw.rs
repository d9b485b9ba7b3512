//! Drawing with an access token, on Procura's HTTPS port.

use std::sync::Arc;

use hyper::Method;
use serde::Deserialize;
use serde_json::json;

use super::issuer::{parse, shown};
use super::token::AccessToken;
use super::{HttpsClient, Response, Transport};
use crate::base::secret::Secret;
use crate::base::text::Text;
use crate::client::address::Address;
use crate::client::{Client, Error};
use crate::pki::{Chain, pem};
use crate::protocol::{DEFAULT_PORT, Request};

const USUAL_HTTPS_PORT: u16 = 8443;

#[derive(Clone, Debug)]
pub(crate) struct ByToken {
    pub token: AccessToken,
    pub wants_certificate: bool,
}

#[derive(Deserialize)]
struct Issued {
    chain: String,
}

#[derive(Deserialize)]
struct Problem {
    message: String,
}

impl ByToken {
    /// Has the first server that answers certify a DER request.
    pub async fn certify(
        &self,
        client: &Client,
        asked: &Request,
        request: &[u8],
    ) -> Result<Chain, Error> {
        if self.token.0.expose().iter().filter(|byte| **byte == b'.').count() != 2 {
            let cause = "the token is not a JWT; some issuers give one only when they are told its audience";
            return Err(Error::Invalid(cause.into()));
        }
        let (path, body) = self.request(asked, request)?;
        let each_in_turn = async {
            let mut failures = Vec::new();
            for server in client.servers.iter() {
                match self.post(client, server, path, body.clone()).await {
                    Err(Error::Connection(cause)) => failures.push(cause),
                    settled => return settled,
                }
            }
            Err(Error::Connection(failures.join("\n")))
        };
        let Issued { chain } = tokio::time::timeout(client.timeout, each_in_turn).await??;
        Chain::from_pem(chain.as_bytes()).map_err(Error::bad_reply)
    }

    fn request(&self, asked: &Request, request: &[u8]) -> Result<(&'static str, Vec<u8>), Error> {
        let text = |bytes: &[u8]| {
            let not_text =
                |_| Error::Invalid("with a token, names and passphrases must be UTF-8".into());
            str::from_utf8(bytes).map(String::from).map_err(not_text)
        };
        let mut csr = Secret::default();
        pem::append(&mut csr, "CERTIFICATE REQUEST", request);
        let (csr, lifetime) =
            (text(csr.expose())?, asked.terms.lifetime.map(|span| span.as_secs()));
        if self.wants_certificate {
            return Ok((
                "/api/v1/certificates",
                json!({ "csr": csr, "lifetime": lifetime }).to_string().into(),
            ));
        }
        let named = |name: &Text| text(name.as_bytes());
        let body = json!({
            "username": named(&asked.id.username)?,
            "name": asked.id.name.as_ref().map(named).transpose()?,
            "passphrase": text(asked.passphrase.expose())?,
            "voms": asked.voms.names.iter().map(named).collect::<Result<Vec<_>, _>>()?,
            "csr": csr,
            "lifetime": lifetime,
        });
        Ok(("/api/v1/proxies", body.to_string().into()))
    }

    async fn post(
        &self,
        client: &Client,
        server: &Address,
        path: &str,
        body: Vec<u8>,
    ) -> Result<Issued, Error> {
        let port = if server.port == DEFAULT_PORT { USUAL_HTTPS_PORT } else { server.port };
        let server = Address { port, ..server.clone() };
        let client = Client { servers: Arc::new([server.clone()]), ..client.clone() };
        let host = if server.host.contains(':') {
            format!("[{}]", server.host)
        } else {
            server.host.clone()
        };
        let bearer = format!("Bearer {}", String::from_utf8_lossy(self.token.0.expose()));
        let mut https = HttpsClient::over(Transport::Grid(client.into()), &host, port)?;
        let reply = https.send(Method::POST, path, &[("Authorization", bearer)], body).await;
        let reply: Response = reply.map_err(|error| match error.into() {
            Error::Connection(cause) => Error::Connection(format!(
                "{cause}\nA token needs the server's HTTPS port; is that {server}?"
            )),
            other => other,
        })?;
        if reply.status == 200 {
            return parse(&reply, path);
        }
        let Problem { message } = parse(&reply, path)?;
        let message = message.lines().take(8).map(shown).collect::<Vec<_>>().join("\n");
        Err(if matches!(reply.status, 502 | 503) {
            Error::Connection(message)
        } else {
            Error::Refused(message)
        })
    }
}
