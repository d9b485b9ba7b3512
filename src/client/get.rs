//! Drawing on a stored credential.

use std::time::Duration;

use super::{Client, Error};
use crate::pki::{Chain, Signer, key, proxy};
use crate::protocol::frame::Shape;
use crate::protocol::{Command, CredentialId, Request, Terms, binary};
use crate::secret::Secret;

impl Client {
    /// A proxy of a stored credential, for a key that is made here.
    pub async fn get(
        &self,
        id: CredentialId,
        passphrase: Secret,
        lifetime: Duration,
    ) -> Result<Signer, Error> {
        let terms = Terms { lifetime: Some(lifetime), ..Terms::default() };
        let request =
            Request { command: Command::Get, id, passphrase, terms, ..Request::default() };
        let key = key::generate_rsa(key::RSA_BITS)?;
        self.exchange(&request, async |session| {
            session.expect_ok().await?;
            session.send(&proxy::request(&key)?).await?;
            let message = session.receive(Shape::ChainOrReply).await?;
            let chain = Chain::from_der(&binary::parse_chain(message.expose())?);
            session.expect_ok().await?;
            chain.and_then(|chain| Signer::new(chain, key)).map_err(Error::bad_reply)
        })
        .await
    }
}
