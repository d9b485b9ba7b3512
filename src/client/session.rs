//! One request to a server that has been verified.

use tokio::time::{Instant, timeout_at};

use super::connect::Reached;
use super::{Client, Error, off_thread};
use crate::base::sasl::ClientExchange;
use crate::base::secret::Secret;
use crate::net::gsi::Channel;
use crate::protocol::frame::{REPLY_START, Shape};
use crate::protocol::{Command, Method, Reply, Request, binary};

/// A chain, a credential or an error.
const MAX_MESSAGE: usize = 1 << 20;
/// A thousand credentials with long patterns.
const MAX_LISTING: usize = 16 << 20;
/// The IGTF's CAs with all their CRLs, in base64, with room to grow.
const MAX_TRUST_ROOTS: usize = 128 << 20;

pub(super) struct Session {
    /// The host that answered.
    pub host: String,
    channel: Channel,
    deadline: Instant,
    reply_limit: usize,
}

impl Client {
    /// Connects, verifies the server, and only then sends `request`.
    pub(super) async fn begin(&self, request: &Request) -> Result<Session, Error> {
        let message = request.encode().map_err(|error| Error::Invalid(error.to_string()))?;
        let deadline = Instant::now() + self.timeout;
        let Reached { server, channel, chain } = timeout_at(deadline, self.reach_any()).await??;
        let (client, host) = (self.clone(), server.host.clone());
        timeout_at(deadline, off_thread(move || client.check_server(&server, &chain))).await??;

        let reply_limit = match request.command {
            _ if request.wants_trust_roots => MAX_TRUST_ROOTS,
            Command::Info => MAX_LISTING,
            _ => MAX_MESSAGE,
        };
        let mut session = Session { host, channel, deadline, reply_limit };
        session.send(b"0").await?;
        session.send(message.expose()).await?;
        Ok(session)
    }
}

impl Session {
    pub async fn send(&mut self, message: &[u8]) -> Result<(), Error> {
        Ok(timeout_at(self.deadline, self.channel.send(message)).await??)
    }

    /// A message that is not a reply. A server that fails sends its error in that place.
    pub async fn receive(&mut self, shape: Shape) -> Result<Secret, Error> {
        let message = timeout_at(self.deadline, self.channel.receive(shape, MAX_MESSAGE)).await??;
        if message.expose().starts_with(REPLY_START) {
            return Err(unexpected(Reply::parse(message.expose())?));
        }
        Ok(message)
    }

    pub async fn reply(&mut self) -> Result<Reply, Error> {
        let message =
            timeout_at(self.deadline, self.channel.receive(Shape::Reply, self.reply_limit))
                .await??;
        Ok(Reply::parse(message.expose())?)
    }

    /// With the caller's Kerberos ticket, or else the request's passphrase. Returns the reply that ends it.
    pub async fn run_sasl(
        &mut self,
        Request { id, passphrase, .. }: &Request,
    ) -> Result<Reply, Error> {
        let failed = |cause| {
            Error::Refused(format!(
                "SASL negotiation failed\n{cause}\nFor Kerberos, run kinit first."
            ))
        };
        let mut exchange = ClientExchange::begin(&self.host, id.username.as_bytes(), passphrase)
            .map_err(failed)?;
        let mut token = Secret::default();
        loop {
            self.send(binary::encode_sasl(&token).expose()).await?;
            let reply = self.reply().await?;
            let Reply::Challenge(offers) = &reply else { return Ok(reply) };
            let [(Method::Sasl, text)] = &offers[..] else { return Ok(reply) };
            let challenge = binary::sasl_token(text.as_bytes())?;
            let step = off_thread(move || {
                Ok((exchange.step(challenge.expose()).map_err(failed)?, exchange))
            });
            (token, exchange) = timeout_at(self.deadline, step).await??;
        }
    }

    pub async fn expect_ok(&mut self) -> Result<(), Error> {
        match self.reply().await? {
            Reply::Error(lines) => Err(unexpected(Reply::Error(lines))),
            Reply::Challenge(offers) => Err(unexpected(Reply::Challenge(offers))),
            // The C server repeats the trust roots in its last OK.
            _ => Ok(()),
        }
    }
}

pub(super) fn unexpected(reply: Reply) -> Error {
    match reply {
        Reply::Error(lines) => {
            let lines: Vec<_> =
                lines.iter().map(|line| line.to_string().trim_end().to_owned()).collect();
            Error::Refused(lines.join("\n"))
        }
        _ => Error::bad_reply("it is not what the protocol has next"),
    }
}
