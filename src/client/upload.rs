//! Leaving a credential with the server.

use std::time::Duration;

use super::{Client, Error};
use crate::clock::Timestamp;
use crate::pki::{Certificate, Signer, proxy};
use crate::protocol::frame::Shape;
use crate::protocol::{Command, CredentialId, Request, binary};
use crate::secret::Secret;

impl Client {
    /// Delegates a proxy of `issuer` to the server. No private key crosses the wire.
    pub async fn put(
        &self,
        id: CredentialId,
        passphrase: Secret,
        issuer: &Signer,
        lifetime: Duration,
    ) -> Result<(), Error> {
        let request = Request { command: Command::Put, id, passphrase, ..Request::default() };
        self.exchange(&request, async |session| {
            session.expect_ok().await?;
            let message = session.receive(Shape::CertificateRequest).await?;
            let key = proxy::requested_key(message.expose()).map_err(Error::bad_reply)?;
            let terms = proxy::Terms { lifetime: Some(lifetime), ..proxy::Terms::default() };
            let chain = proxy::issue(issuer, &key, terms, Timestamp::now())?;
            session.send(&binary::encode_chain(chain.iter().map(Certificate::der))).await?;
            session.expect_ok().await
        })
        .await
    }
}
