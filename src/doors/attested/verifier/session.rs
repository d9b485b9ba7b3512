//! Authentication: a node shows that it holds its attestation key, and gets a token.
//!
//! A challenge is derived from the session's id and a secret of the node's, so asking for one
//! stores nothing. A token's hash is kept in the node's own document.

use std::time::Duration;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::base::secret::Token;
use crate::doors::attested::error::AttestationError;
use crate::doors::attested::node::{Node, NodeStatus};
use crate::doors::attested::registrar::trust::judge_client;
use crate::doors::attested::sessions::{Session, SessionId};
use crate::doors::attested::values::{Millis, random};
use crate::doors::attested::{Bytes, NodeId, Nodes};
use crate::pki::Chain;
use crate::policy::{Caller, Service};
use crate::store::StoreError;
use crate::tpm::{Attest, Digest};

/// Another server may have issued the id, and its clock may be this far ahead.
const CLOCK_SKEW: Duration = Duration::from_secs(5);

/// A challenge, and how it was met.
pub struct SessionReply {
    pub id: SessionId,
    pub challenge: Bytes,
    pub created: Millis,
    pub expires: Millis,
    /// With its end.
    pub token: Option<(Zeroizing<String>, Millis)>,
}

pub enum Credentials<'a> {
    Token(&'a str),
    Certificate(&'a Chain),
}

/// Only [`Nodes::authenticate`] makes one.
pub struct Authenticated {
    pub(super) node: Node,
    pub(super) token_hash: Option<Digest>,
}

/// A portal's token has no dot.
pub fn is_token(text: &str) -> bool {
    text.contains('.')
}

/// `SESSION.SECRET`, as in Keylime. The secret part ends with the node's id, in hex.
pub fn parse_token(text: &str) -> Option<(SessionId, Token, NodeId)> {
    let (session, rest) = text.split_once('.')?;
    let (secret, id) = rest.split_at_checked(64)?;
    let id = String::from_utf8(hex::decode(id).ok()?).ok()?.try_into().ok()?;
    Some((SessionId::parse(session)?, Token::parse(secret)?, id))
}

fn challenge(id: SessionId, node: Option<&Node>) -> Result<Bytes, StoreError> {
    let hmac = Hmac::<Sha256>::new_from_slice(node.map_or(b"", |node| node.secret.as_bytes()));
    let hmac = hmac.map_err(|error| StoreError::Unavailable(error.to_string()))?;
    Ok(Bytes(hmac.chain_update(id.0).finalize().into_bytes().into_iter().take(16).collect()))
}

impl Nodes {
    /// Any id gets a challenge, registered or not.
    pub async fn open_session(&self, id: &NodeId) -> Result<SessionReply, AttestationError> {
        let bits = random()?.expose().first_chunk().copied().unwrap_or_default();
        let session = uuid::Builder::from_unix_timestamp_millis(Millis::now().0, &bits).into_uuid();
        self.exchange(SessionId(session), self.store().document(id).await?.as_ref())
    }

    fn exchange(
        &self,
        id: SessionId,
        node: Option<&Node>,
    ) -> Result<SessionReply, AttestationError> {
        let (created, lifetime) = (id.created(), self.config()?.attestation.nonce_lifetime);
        // Otherwise the reply would tell a challenge ahead of its time.
        if created > Millis::now() + CLOCK_SKEW {
            return Err(AttestationError::NotFound("there is no such session".into()));
        }
        Ok(SessionReply {
            id,
            challenge: challenge(id, node)?,
            created,
            expires: created + lifetime,
            token: None,
        })
    }

    /// There is no token, and no error, if the node is not enrolled or the challenge has expired.
    pub async fn prove(
        &self,
        session: SessionId,
        id: &NodeId,
        message: &[u8],
        signature: &[u8],
    ) -> Result<SessionReply, AttestationError> {
        let (config, now) = (self.config()?, Millis::now());
        let node = self.store().document::<Node>(id).await?;
        let exchange = self.exchange(session, node.as_ref())?;
        let is_expected = |node: &Node| node.enrolment.is_some() || node.is_learning();
        let Some(node) = node.filter(|node| is_expected(node) && now < exchange.expires) else {
            return Ok(exchange);
        };
        let signed = Attest::parse(message).and_then(|attest| attest.verify(signature, &node.ak));
        let signed = signed.map_err(|error| AttestationError::BadProof(error.to_string()))?;
        if signed.nonce() != exchange.challenge.0 || !signed.certifies(&node.ak) {
            return Err(AttestationError::BadProof(
                "the proof is for another challenge or another key".into(),
            ));
        }

        let (token, expires) = (random()?, now + config.attestation.token_lifetime());
        let add = |current: &mut Option<Node>| {
            let current = current.as_mut().filter(|current| current.secret == node.secret);
            let current =
                current.ok_or_else(|| AttestationError::BadProof("the node has changed".into()))?;
            // What was proved of an earlier boot must not serve whatever runs now.
            let (boot, token_hash) = (signed.boot(), Digest(token.hash()));
            current.boot = Some(boot);
            current.sessions.add(Session { id: session, token_hash, expires, boot }, now)
        };
        self.store().update_document(id, add).await?;
        let text = format!("{}.{}{}", session.0, *token.text(), hex::encode_upper(id));
        Ok(SessionReply { token: Some((text.into(), expires)), ..exchange })
    }

    pub async fn authenticate(
        &self,
        id: &NodeId,
        credentials: Credentials<'_>,
    ) -> Result<Authenticated, AttestationError> {
        let config = self.config()?;
        match credentials {
            Credentials::Token(token) => Some(self.bearer(token).await?)
                .filter(|bearer| bearer.node.id == *id)
                .ok_or_else(|| AttestationError::Refused("the token is another node's".into())),
            Credentials::Certificate(chain) => {
                let shown = judge_client(
                    self.anchors.current(&config.attestation).await.as_deref(),
                    id,
                    chain,
                );
                if !shown.is_bound {
                    let cause = shown.doubt.unwrap_or_else(|| "it does not name this node".into());
                    return Err(AttestationError::BadProof(format!(
                        "the client certificate is refused: {cause}"
                    )));
                }
                let uses_one =
                    |node: &Node| node.trust.mtls.as_ref().is_some_and(|root| root.is_bound);
                let node = self.store().document(id).await?.filter(uses_one).ok_or_else(|| {
                    AttestationError::Refused(
                        "the node is not registered with a client certificate".into(),
                    )
                })?;
                Ok(Authenticated { node, token_hash: None })
            }
        }
    }

    async fn bearer(&self, token: &str) -> Result<Authenticated, AttestationError> {
        let unknown = || AttestationError::BadProof("the token is unknown, or has expired".into());
        let (session, token, id) = parse_token(token).ok_or_else(unknown)?;
        let node = self.store().document::<Node>(&id).await?.ok_or_else(unknown)?;
        let (token_hash, now) = (Digest(token.hash()), Millis::now());
        let is_its = |open: &Session| open.id == session && open.token_hash == token_hash;
        match node.sessions.open.iter().any(|open| is_its(open) && open.expires > now) {
            true => Ok(Authenticated { node, token_hash: Some(token_hash) }),
            false => Err(unknown()),
        }
    }

    /// Whose token this is, and why it may not be used for a credential now, if it may not.
    pub async fn caller(
        &self,
        token: &str,
    ) -> Result<(Caller, Option<&'static str>), AttestationError> {
        let config = self.config().map_err(|off| AttestationError::BadProof(off.to_string()))?;
        let Authenticated { node, token_hash } = self.bearer(token).await?;
        let anchors = self.anchors.current(&config.attestation).await;
        let objection = match node.status(Millis::now()) {
            _ if node.trust.lapse(anchors.as_deref()).is_some() => {
                Some("The node's TPM is no longer trusted.")
            }
            // Whatever ran in that boot may have kept the token, and sent no quote.
            NodeStatus::Good if node.sessions.boot_of(token_hash) != node.boot => {
                Some("The token is from another boot than the node's good quote.")
            }
            NodeStatus::Good => None,
            NodeStatus::NotEnrolled => Some("The node is not enrolled."),
            NodeStatus::Unproven => {
                Some("The node has not yet proved its state with a good quote.")
            }
            NodeStatus::Stale => Some("The node's last good quote is too old."),
            NodeStatus::Failed(_) => Some("The node's last attestation failed."),
        };
        Ok((Caller::service(Service::Tpm, node.id.as_str()), objection))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::doors::attested::sessions::{SESSIONS_FOR_A_NODE, Sessions};

    fn session(created: u64) -> Session {
        let id =
            SessionId(uuid::Builder::from_unix_timestamp_millis(created, &[7; 10]).into_uuid());
        let (token_hash, boot) = Default::default();
        Session { id, token_hash, boot, expires: Millis(created + 100) }
    }

    #[test]
    fn a_challenge_serves_once_even_after_its_session_is_forgotten() {
        let mut sessions = Sessions::default();
        for created in 1..=20 {
            sessions.add(session(created), Millis(created)).unwrap();
        }
        assert_eq!(sessions.open.len(), SESSIONS_FOR_A_NODE);
        assert!((1..=20).all(|created| sessions.add(session(created), Millis(21)).is_err()));
        sessions.add(session(500), Millis(500)).unwrap();
        assert_eq!(sessions.open.len(), 1);
        assert!(sessions.add(session(20), Millis(501)).is_err());
    }
}
