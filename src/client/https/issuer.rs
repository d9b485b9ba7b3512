//! Asking an OpenID Connect issuer, which is verified as a browser would. No redirect is followed.

use hyper::Method;
use openssl::ssl::{SslConnector, SslConnectorBuilder, SslMethod, SslVersion};
use openssl::x509::store::X509StoreBuilder;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use url::{Position, Url, form_urlencoded};

use super::{HttpsClient, Response, Transport};
use crate::base::text::Text;
use crate::client::{Error, off_thread};
use crate::net::gsi::locations;
use crate::pki::{Certificate, PkiError};

const MAX_REPLY_BYTES: usize = 256 << 10;
const WELL_KNOWN: &str = "/.well-known/openid-configuration";

#[derive(Clone, Default, Deserialize)]
pub(crate) struct Metadata {
    issuer: String,
    pub jwks_uri: Option<String>,
    pub token_endpoint: Option<String>,
    pub device_authorization_endpoint: Option<String>,
}

#[derive(Clone)]
pub(crate) struct Issuer {
    tls: SslConnector,
    pub metadata: Metadata,
}

impl Issuer {
    /// With no `roots`, those of `SSL_CERT_FILE` or the system are trusted.
    pub async fn discover(url: &str, roots: Option<Vec<Certificate>>) -> Result<Self, Error> {
        let tls = off_thread(move || connector(roots)).await?;
        let this = Self { tls, metadata: Metadata::default() };
        let parsed = https(url)?;
        let (origin, path) = (&parsed[..Position::BeforePath], parsed.path().trim_end_matches('/'));
        let usual = this.get(Some(&format!("{origin}{path}{WELL_KNOWN}")), "metadata").await;
        let metadata: Metadata = match usual {
            // Where RFC 8414 would put it.
            Err(Error::BadReply(_)) if !path.is_empty() => {
                this.get(Some(&format!("{origin}{WELL_KNOWN}{path}")), "metadata").await.or(usual)
            }
            usual => usual,
        }?;
        if metadata.issuer != url {
            return Err(Error::Invalid(format!(
                "{url} calls itself {}; give exactly that",
                shown(&metadata.issuer)
            )));
        }
        Ok(Self { metadata, ..this })
    }

    /// `name` says what the URL is.
    pub async fn get<T: DeserializeOwned>(
        &self,
        url: Option<&str>,
        name: &str,
    ) -> Result<T, Error> {
        let reply = self.send(Method::GET, url, name, String::new()).await?;
        match reply.status {
            200 => parse(&reply, name),
            status => Err(Error::bad_reply(format!("the issuer's {name} answers {status}"))),
        }
    }

    pub(super) async fn post(
        &self,
        url: Option<&str>,
        name: &str,
        fields: &[(&str, &str)],
    ) -> Result<Response, Error> {
        let form = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        self.send(Method::POST, url, name, form).await
    }

    async fn send(
        &self,
        method: Method,
        url: Option<&str>,
        name: &str,
        form: String,
    ) -> Result<Response, Error> {
        let url = https(url.ok_or_else(|| Error::bad_reply(format!("the issuer has no {name}")))?)?;
        let (host, port) = (url.host_str().unwrap_or_default(), url.port().unwrap_or(443));
        let mut client = HttpsClient::over(Transport::Web(self.tls.clone()), host, port)?
            .reading_up_to(MAX_REPLY_BYTES);
        let headers = [
            ("Accept", "application/json, */*".into()),
            ("Content-Type", "application/x-www-form-urlencoded".into()),
        ];
        let path = &url[Position::BeforePath..Position::AfterQuery];
        match client.send(method, path, &headers, form.into()).await.map_err(Error::from) {
            Ok(Response { status: status @ 500.., .. }) => {
                Err(Error::Connection(format!("the issuer {host} answers {status}")))
            }
            Err(Error::Connection(cause)) => {
                Err(Error::Connection(format!("the issuer {host}: {cause}")))
            }
            other => other,
        }
    }
}

/// The parser's own words could quote a token.
pub(super) fn parse<T: DeserializeOwned>(reply: &Response, name: &str) -> Result<T, Error> {
    serde_json::from_slice(&reply.body).map_err(|_| {
        Error::bad_reply(format!(
            "{name} answers {} without the JSON that is expected",
            reply.status
        ))
    })
}

/// A peer's text, fit for a terminal or a log.
pub(super) fn shown(text: &str) -> String {
    Text::from(format!("{text:.500}")).to_string()
}

fn https(url: &str) -> Result<Url, Error> {
    let parsed = Url::parse(url).ok().filter(|url| url.scheme() == "https");
    parsed.ok_or_else(|| Error::Invalid(format!("{} is not an https URL", shown(url))))
}

/// Waits for the disk.
fn connector(roots: Option<Vec<Certificate>>) -> Result<SslConnector, Error> {
    let mut builder = trusting(roots.as_deref().unwrap_or_default())?;
    // The OpenSSL that is built in does not know where the system keeps them.
    let system = || locations::from_env("SSL_CERT_FILE").or(openssl_probe::probe().cert_file);
    if let Some(file) = roots.is_none().then(system).flatten() {
        let cause = format!(
            "{} holds no CAs in PEM; name a file that does in SSL_CERT_FILE",
            file.display()
        );
        builder.set_ca_file(file).map_err(|_| Error::Invalid(cause))?;
    }
    Ok(builder.build())
}

fn trusting(roots: &[Certificate]) -> Result<SslConnectorBuilder, PkiError> {
    let mut builder = SslConnector::builder(SslMethod::tls_client())?;
    builder.set_min_proto_version(Some(SslVersion::TLS1_2))?;
    let mut store = X509StoreBuilder::new()?;
    for root in roots {
        store.add_cert(root.openssl()?.clone())?;
    }
    // A new store, so that these are the only roots.
    builder.set_cert_store(store.build());
    Ok(builder)
}
