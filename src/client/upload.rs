//! Leaving a credential with the server.

use std::time::Duration;

use super::{Client, Credential, Error, Slot};
use crate::base::clock::Timestamp;
use crate::base::secret::Secret;
use crate::pki::issue::proxy;
use crate::pki::{self, Certificate};
use crate::protocol::frame::Shape;
use crate::protocol::{Command, Request, binary};

/// The terms on which a credential is stored. Start with [`Client::upload`].
///
/// A pattern covers a whole certificate name, in MyProxy's dialect: `*/CN=portal.example.org`.
/// Where none is given, the server's default applies.
#[derive(Clone, Debug)]
#[must_use = "nothing happens until `delegate` or `store`"]
pub struct Upload<'a> {
    client: &'a Client,
    pub(crate) request: Request,
}

impl Client {
    /// Prepares to fill `slot`, replacing any credential of yours that is there.
    pub fn upload(&self, slot: impl Into<Slot>) -> Upload<'_> {
        Upload { client: self, request: Request { id: slot.into().0, ..Request::default() } }
    }
}

impl Upload<'_> {
    /// The longest proxy that the server may issue from it.
    pub fn max_proxy_lifetime(mut self, lifetime: Duration) -> Self {
        self.request.terms.lifetime = Some(lifetime);
        self
    }

    /// A note that [`Client::info`] returns.
    pub fn description(mut self, text: &str) -> Self {
        self.request.terms.description = Some(text.into());
        self
    }

    /// Who may get proxies with the passphrase.
    pub fn retrievers(mut self, pattern: &str) -> Self {
        self.request.terms.patterns.retrievers = Some(pattern.into());
        self
    }

    /// Who may get proxies by certificate alone, if it has no passphrase.
    pub fn trusted_retrievers(mut self, pattern: &str) -> Self {
        self.request.terms.patterns.trusted_retrievers = Some(pattern.into());
        self
    }

    /// Who may renew proxies that they hold, if it has no passphrase.
    pub fn renewers(mut self, pattern: &str) -> Self {
        self.request.terms.patterns.renewers = Some(pattern.into());
        self
    }

    /// Who may retrieve the credential itself.
    pub fn key_retrievers(mut self, pattern: &str) -> Self {
        self.request.terms.patterns.key_retrievers = Some(pattern.into());
        self
    }

    /// Stores a proxy of `source` that lasts `lifetime`, or as long as `source` does.
    /// No private key crosses the wire. An empty `passphrase` is none.
    pub async fn delegate(
        self,
        source: &Credential,
        lifetime: Duration,
        passphrase: impl Into<Secret>,
    ) -> Result<(), Error> {
        self.delegate_to_host(source, lifetime, passphrase.into()).await.map(drop)
    }

    /// Returns the host that took it.
    pub(crate) async fn delegate_to_host(
        self,
        source: &Credential,
        lifetime: Duration,
        passphrase: Secret,
    ) -> Result<String, Error> {
        source.0.chain().check_can_delegate()?;
        let mut session = self
            .client
            .begin(&Request { command: Command::Put, passphrase, ..self.request })
            .await?;
        session.expect_ok().await?;
        let message = session.receive(Shape::CertificateRequest).await?;
        let key = proxy::requested_key(message.expose(), crate::pki::keys::key::RSA_BITS)
            .map_err(Error::bad_reply)?;
        let terms = proxy::Terms { lifetime: Some(lifetime), ..proxy::Terms::default() };
        let chain = proxy::issue(&source.0, &key, terms, Timestamp::now())?;
        session.send(&binary::encode_chain(chain.iter().map(Certificate::der))).await?;
        session.expect_ok().await?;
        Ok(session.host)
    }

    /// Stores PEM text as it is: a certificate, its key and its chain. The key's passphrase, if
    /// it has one, becomes the credential's.
    pub async fn store(self, pem: impl Into<Secret>) -> Result<(), Error> {
        let mut message = pki::Credential::from_pem(pem.into())?.pem().clone();
        message.push(b"\0");
        let mut session =
            self.client.begin(&Request { command: Command::Store, ..self.request }).await?;
        session.expect_ok().await?;
        session.send(message.expose()).await?;
        session.expect_ok().await
    }
}
