//! Drawing on a stored credential.

use std::time::Duration;

#[cfg(feature = "tokens")]
use super::https::{draw::ByToken, token::AccessToken};
use super::session::{Session, unexpected};
use super::{Client, Credential, Error, Slot, off_thread};
use crate::base::clock::Timestamp;
use crate::base::secret::Secret;
use crate::base::text::Text;
use crate::pki::issue::proxy;
use crate::pki::keys::key;
use crate::pki::{self, Certificate, Chain, PkiError, Signer, challenge};
use crate::protocol::binary::{self, Answer};
use crate::protocol::frame::Shape;
use crate::protocol::{Command, Method, Reply, Request, TrustRoots};

const DEFAULT_LIFETIME: Duration = Duration::from_secs(12 * 3600);

/// A request for a proxy, or for a certificate from an online CA. Start with [`Client::get`].
#[derive(Clone, Debug)]
#[must_use = "nothing happens until it is sent"]
pub struct Get<'a>(pub(crate) Claim<'a>);

/// A request for a stored credential itself. Start with [`Client::retrieve`].
#[derive(Clone, Debug)]
#[must_use = "nothing happens until it is sent"]
pub struct Retrieve<'a>(pub(crate) Claim<'a>);

#[derive(Clone, Debug)]
pub(crate) struct Claim<'a> {
    client: &'a Client,
    #[cfg(feature = "tokens")]
    by_token: Option<ByToken>,
    pub request: Request,
    pub renewing: Option<Credential>,
}

/// The server has said yes, and waits for the rest of the exchange.
pub(crate) struct Granted {
    session: Session,
    pub trust_roots: Option<TrustRoots>,
}

impl Client {
    /// Asks for a proxy of the credential in `slot`.
    pub fn get(&self, slot: impl Into<Slot>) -> Get<'_> {
        Get(self.claim(Command::Get, slot.into())).lifetime(DEFAULT_LIFETIME)
    }

    /// Asks for the credential in `slot`, private key included.
    pub fn retrieve(&self, slot: impl Into<Slot>) -> Retrieve<'_> {
        Retrieve(self.claim(Command::Retrieve, slot.into()))
    }

    /// Asks the online CA for a certificate, under the name that the site maps the token's bearer to.
    /// The port is as for [`Get::token`].
    #[cfg(feature = "tokens")]
    pub fn certificate(&self, token: &AccessToken) -> Get<'_> {
        let mut get = self.get("");
        get.0.by_token = Some(ByToken { token: token.clone(), wants_certificate: true });
        get
    }

    fn claim(&self, command: Command, Slot(id): Slot) -> Claim<'_> {
        Claim {
            client: self,
            #[cfg(feature = "tokens")]
            by_token: None,
            request: Request { command, id, ..Request::default() },
            renewing: None,
        }
    }
}

impl Get<'_> {
    /// The credential's passphrase. A trusted retriever or a renewer needs none.
    pub fn passphrase(mut self, passphrase: impl Into<Secret>) -> Self {
        self.0.request.passphrase = passphrase.into();
        self
    }

    /// Asks as the token's bearer, on Procura's HTTPS port. That is 8443 for a server that is
    /// given with no port, or with MyProxy's.
    #[cfg(feature = "tokens")]
    pub fn token(mut self, token: &AccessToken) -> Self {
        self.0.by_token = Some(ByToken { token: token.clone(), wants_certificate: false });
        self
    }

    /// The server may grant less. The default is twelve hours.
    pub fn lifetime(mut self, lifetime: Duration) -> Self {
        self.0.request.terms.lifetime = Some(lifetime);
        self
    }

    /// A proxy that is still valid, to show the server when it asks a renewer for one.
    pub fn renewing(mut self, proxy: &Credential) -> Self {
        self.0.renewing = Some(proxy.clone());
        self
    }

    /// Asks for a VO's attributes, as `vo` or `vo:/vo/group/Role=role`. It may be repeated.
    /// If the server adds none, the VO itself is asked: see [`Builder::vomses`](super::Builder::vomses).
    pub fn voms(mut self, attribute: &str) -> Self {
        self.0.request.voms.names.push(attribute.into());
        self
    }

    /// Makes a key, and has the server certify it.
    pub async fn send(self) -> Result<Credential, Error> {
        let (client, wanted) = (self.0.client, self.0.request.voms.clone());
        client.ensure_attributes(self.send_for_trust_roots_too().await?.0, &wanted).await
    }

    pub(crate) async fn send_for_trust_roots_too(
        self,
    ) -> Result<(Credential, Option<TrustRoots>), Error> {
        let bits = self.0.client.key_bits;
        let key = off_thread(move || Ok(key::generate_rsa(bits)?));
        #[cfg(feature = "tokens")]
        if self.0.by_token.is_some() {
            let key = key.await?;
            let (chain, _) = self.0.certify(&proxy::request(&key)?).await?;
            return Ok((Credential(Signer::new(chain, key).map_err(Error::bad_reply)?), None));
        }
        let (key, mut granted) = futures_util::future::try_join(key, self.0.authorize()).await?;
        let chain = granted.certify(&proxy::request(&key)?).await?;
        Ok((Credential(Signer::new(chain, key).map_err(Error::bad_reply)?), granted.trust_roots))
    }
}

impl Retrieve<'_> {
    /// The credential's passphrase.
    pub fn passphrase(mut self, passphrase: impl Into<Secret>) -> Self {
        self.0.request.passphrase = passphrase.into();
        self
    }

    /// Returns PEM text: the certificate, its key as encrypted as it was stored, and its chain.
    pub async fn send(self) -> Result<Secret, Error> {
        Ok(self.0.authorize().await?.credential(&self.0.request.passphrase).await?.pem().clone())
    }
}

impl Claim<'_> {
    /// A whole GET, for a DER certificate request.
    pub async fn certify(&self, request: &[u8]) -> Result<(Chain, Option<TrustRoots>), Error> {
        #[cfg(feature = "tokens")]
        if let Some(token) = &self.by_token {
            return Ok((
                check_issued(token.certify(self.client, &self.request, request).await?)?,
                None,
            ));
        }
        let mut granted = self.authorize().await?;
        Ok((granted.certify(request).await?, granted.trust_roots))
    }

    pub async fn authorize(&self) -> Result<Granted, Error> {
        let mut session = self.client.begin(&self.request).await?;
        let mut reply = session.reply().await?;
        if let Reply::Challenge(offers) = &reply {
            let has_sasl = offers.iter().any(|(method, _)| *method == Method::Sasl);
            reply = if has_sasl && (self.renewing.is_none() || offers.len() == 1) {
                session.run_sasl(&self.request).await?
            } else {
                session.send(&self.answer(offers)?).await?;
                session.reply().await?
            };
        }
        match reply {
            Reply::Ok => Ok(Granted { session, trust_roots: None }),
            Reply::TrustRoots(roots) if self.request.wants_trust_roots => {
                Ok(Granted { session, trust_roots: Some(roots) })
            }
            other => Err(unexpected(other)),
        }
    }

    fn answer(&self, offers: &[(Method, Text)]) -> Result<Vec<u8>, Error> {
        let offered = |method| offers.iter().find(|(each, _)| *each == method);
        let Some((method, text)) = Method::X509.into_iter().find_map(offered) else {
            return Err(Error::Refused(
                "The server asks for a kind of proof that this client lacks.".into(),
            ));
        };
        let Some(Credential(signer)) = &self.renewing else {
            return Err(Error::Refused(
                "The server asks for a valid proxy of this credential, to renew it.".into(),
            ));
        };
        let signature = challenge::answer(signer, method.digest(), text.as_bytes())
            .map_err(Error::bad_reply)?;
        let chain = signer.chain().iter().map(Certificate::der).collect();
        Ok(Answer { method: *method, signature: &signature, chain }.encode())
    }
}

impl Granted {
    /// Finishes a GET with a DER certificate request.
    pub async fn certify(&mut self, request: &[u8]) -> Result<Chain, Error> {
        self.session.send(request).await?;
        let message = self.session.receive(Shape::ChainOrReply).await?;
        let chain =
            Chain::from_der(&binary::parse_chain(message.expose())?).map_err(Error::bad_reply)?;
        self.session.expect_ok().await?;
        check_issued(chain)
    }

    /// Finishes a RETRIEVE. The text ends in NUL, as a reply does.
    pub async fn credential(&mut self, passphrase: &Secret) -> Result<pki::Credential, Error> {
        let message = self.session.receive(Shape::Reply).await?;
        let pem = message.expose().strip_suffix(b"\0").unwrap_or_default();
        let credential = pki::Credential::from_pem(pem.into()).map_err(Error::bad_reply)?;
        credential.chain().check_links().map_err(Error::bad_reply)?;
        let passphrase = passphrase.clone();
        off_thread(move || match credential.open(&passphrase) {
            Err(mismatch @ PkiError::KeyMismatch(_)) => Err(Error::bad_reply(mismatch)),
            // A key that we cannot open may be sound: the passphrase may have been PAM's.
            _ => Ok(credential),
        })
        .await
    }
}

fn check_issued(chain: Chain) -> Result<Chain, Error> {
    chain.check_links().map_err(Error::bad_reply)?;
    let (end, now) = (chain.not_after(), Timestamp::now());
    if end <= now {
        return Err(Error::bad_reply(format!(
            "its proxy expired on {end}, and this machine's clock says {now}"
        )));
    }
    Ok(chain)
}
