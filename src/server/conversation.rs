//! The order of messages in each command. It holds no rules: it parses, sends
//! steps to the command actors, and writes what they return.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};

use super::Shared;
use crate::admission::{Busy, Seat, USUAL_MESSAGE};
use crate::audit::Depth;
use crate::clock::Timestamp;
use crate::gsi::{Channel, ChannelError};
use crate::pki::challenge::Challenge;
use crate::pki::{CertificateRequest, Chain, PkiError, Untrusted, VerifiedChain};
use crate::policy::Caller;
use crate::protocol::binary::{self, Answer};
use crate::protocol::frame::Shape;
use crate::protocol::{Command, CredentialId, Method, ProtocolError, Reply, Request};
use crate::repository::trust_roots::Fetch;
use crate::repository::{
    Authorization, Call, Claim, Commands, Refusal, change_passphrase, destroy, get, info, put,
    retrieve, store,
};
use crate::secret::Secret;
use crate::text::Text;

/// A reply that is ready gets this long to leave, even past the deadline: a
/// client must hear of a write that has been made.
const LAST_WORD: Duration = Duration::from_secs(2);

/// Why a conversation ends early. The text is sent to the client.
#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("error parsing request\n{0}")]
    Malformed(#[from] ProtocolError),
    #[error(transparent)]
    BadInput(#[from] PkiError),
    #[error("authentication failed\nThe {0} is refused: {1}")]
    Unauthenticated(&'static str, String),
    #[error("The request timed out: it took longer than the server's request_timeout.")]
    TimedOut,
    #[error("The message is too large: the server's request_size_limit is {0} bytes.")]
    TooLarge(usize),
    #[error(transparent)]
    Busy(#[from] Busy),
    #[error(transparent)]
    Gone(ChannelError),
}

impl From<ChannelError> for Fault {
    fn from(error: ChannelError) -> Self {
        match error {
            ChannelError::Protocol(error) => Self::Malformed(error),
            ChannelError::TooLarge(limit) => Self::TooLarge(limit),
            other => Self::Gone(other),
        }
    }
}

pub(super) struct Conversation {
    channel: Channel,
    call: Call,
    deadline: Instant,
    seat: Arc<Seat>,
    shared: Arc<Shared>,
    commands: Commands,
    /// Why a client that showed a certificate is being treated as anonymous.
    set_aside: Option<Box<Untrusted>>,
}

impl Conversation {
    pub fn new(
        channel: Channel,
        source: IpAddr,
        deadline: Instant,
        seat: Arc<Seat>,
        shared: Arc<Shared>,
        commands: Commands,
    ) -> Self {
        let call = Call::on_seat(source, &seat);
        Self { channel, call, deadline, seat, shared, commands, set_aside: None }
    }

    pub async fn hold(mut self) {
        let outcome = match self.opening().await {
            // Boxed, so that an idle connection does not carry room for a command.
            Ok(request) => Box::pin(self.audited_command(request)).await,
            Err(fault) => Err(fault),
        };
        let Call { id, source, .. } = self.call;
        match outcome {
            Ok(Command::GetTrustRoots) => return self.channel.close_abruptly().await,
            Ok(_) => {}
            // Clients hang up as soon as they have what they came for.
            Err(Fault::Gone(cause)) => {
                return tracing::debug!("request {id:016x} from {source}: {cause}");
            }
            Err(fault) => {
                let note =
                    self.set_aside.map(|why| format!("\nYour certificate was not used: {why}"));
                let text = format!("{fault}{}", note.unwrap_or_default());
                // The repository logs its own refusals.
                if !matches!(fault, Fault::Refused(_)) {
                    tracing::warn!(
                        "request {id:016x} from {source} refused: {}",
                        Text::from(text.replace('\n', "; "))
                    );
                }
                let _ = timeout(LAST_WORD, self.channel.send(&Reply::error(&text).encode())).await;
            }
        }
        self.channel.close().await;
    }

    /// Reads the request even from a peer that will be refused, since clients
    /// look for a reply only once they have sent it.
    async fn opening(&mut self) -> Result<Request, Fault> {
        if self.receive(Shape::Byte).await?.expose() != b"0" {
            return Err(ProtocolError::Malformed(
                "opening: the first byte must be \"0\" (no GSI delegation)",
            )
            .into());
        }
        let message = self.receive(Shape::Request).await?;
        self.seat.begin_request()?;
        self.call.began = Instant::now();
        let request = Request::parse(message.expose());
        let cause = match self.channel.peer_chain().map(|chain| Some(self.verify(&chain?))) {
            Ok(None) => return Ok(request?),
            Ok(Some(Ok(verified))) => {
                self.call.caller = Caller::holding(&verified);
                return Ok(request?);
            }
            // MyProxy fails this handshake, and its clients then come back with no certificate.
            // They would take our error as final, so a stray proxy would lock its holder out.
            Ok(Some(Err(stranger @ Untrusted::UnknownIssuer { .. })))
                if request.as_ref().is_ok_and(|request| {
                    matches!(request.command, Command::Get | Command::GetTrustRoots)
                }) =>
            {
                self.set_aside = Some(Box::new(stranger));
                return Ok(request?);
            }
            Ok(Some(Err(fault))) => fault.to_string(),
            Err(unreadable) => unreadable.to_string(),
        };
        let fault = Fault::Unauthenticated("client certificate", cause);
        if let Ok(request) = request {
            Box::pin(self.audit_refusal(request.command, &request.id, &fault)).await;
        }
        Err(fault)
    }

    /// For a request that ends here, where no command's actor sees it.
    async fn audit_refusal(&self, command: Command, id: &CredentialId, fault: &Fault) {
        let entry = self.call.entry(command.name()).about(id);
        let entry = match fault {
            Fault::Unauthenticated(..) => entry.unauthenticated(fault),
            _ => entry.refused(fault),
        };
        self.shared.repository.metrics().count(&entry, self.call.began.elapsed());
        self.shared.repository.audit().note(entry, Depth::Written).await;
    }

    async fn audited_command(&mut self, request: Request) -> Result<Command, Fault> {
        let (command, id) = (request.command, request.id.clone());
        let outcome = self.command(request).await;
        if let Err(fault) = &outcome
            && !self.call.is_recorded()
        {
            self.audit_refusal(command, &id, fault).await;
        }
        outcome
    }

    async fn command(&mut self, request: Request) -> Result<Command, Fault> {
        let Request { command, id, passphrase, new_passphrase, terms, wants_trust_roots } = request;
        let last = match command {
            Command::Get => {
                self.get(Claim { id, passphrase }, terms.lifetime, wants_trust_roots).await?
            }
            Command::Retrieve => self.retrieve(Claim { id, passphrase }, wants_trust_roots).await?,
            Command::Put => self.put(put::Prepare { id, terms, passphrase }).await?,
            Command::Store => self.store(store::Prepare { id, terms }).await?,
            Command::Info => {
                Reply::Credentials(self.commands.send(&self.call, info::List(id)).await?)
            }
            Command::Destroy => {
                self.commands.send(&self.call, destroy::Destroy(id)).await.map(|()| Reply::Ok)?
            }
            Command::ChangePassphrase => {
                let change =
                    change_passphrase::Change { claim: Claim { id, passphrase }, new_passphrase };
                self.commands.send(&self.call, change).await.map(|()| Reply::Ok)?
            }
            Command::GetTrustRoots => {
                let roots = self.commands.send(&self.call, Fetch::Alone).await?;
                return self.send(&roots).await.map(|()| command);
            }
        };
        let encoded = last.encode();
        drop(last);
        self.send(&encoded).await.map(|()| command)
    }

    async fn get(
        &mut self,
        claim: Claim,
        lifetime: Option<Duration>,
        wants_trust_roots: bool,
    ) -> Result<Reply, Fault> {
        let authorize = async |commands: &Commands, call: &Call| {
            commands.send(call, get::Authorize(claim.clone())).await
        };
        let release = self.authorized(authorize, wants_trust_roots).await?;
        let request =
            CertificateRequest::from_der(self.receive(Shape::CertificateRequest).await?.expose())?;
        let chain =
            self.commands.send(&self.call, get::Issue { release, request, lifetime }).await?;
        self.send(&binary::encode_chain(chain.iter().map(|certificate| certificate.der()))).await?;
        Ok(Reply::Ok)
    }

    async fn retrieve(&mut self, claim: Claim, wants_trust_roots: bool) -> Result<Reply, Fault> {
        let export = async |commands: &Commands, call: &Call| {
            commands.send(call, retrieve::Export(claim.clone())).await
        };
        let mut pem = self.authorized(export, wants_trust_roots).await?;
        pem.push(b"\0");
        self.send(pem.expose()).await?;
        Ok(Reply::Ok)
    }

    async fn put(&mut self, prepare: put::Prepare) -> Result<Reply, Fault> {
        let delegation = self.commands.send(&self.call, prepare).await?;
        self.send(&Reply::Ok.encode()).await?;
        self.send(&delegation.certificate_request).await?;
        let chain =
            Chain::from_der(&binary::parse_chain(self.receive(Shape::Chain).await?.expose())?)?;
        self.commands.send(&self.call, put::Complete { delegation, chain }).await?;
        Ok(Reply::Ok)
    }

    async fn store(&mut self, prepare: store::Prepare) -> Result<Reply, Fault> {
        let deposit = self.commands.send(&self.call, prepare).await?;
        self.send(&Reply::Ok.encode()).await?;
        let message = self.receive(Shape::Pem).await?;
        let pem = message.expose().strip_suffix(b"\0").unwrap_or(message.expose()).into();
        self.commands.send(&self.call, store::Complete { deposit, pem }).await?;
        Ok(Reply::Ok)
    }

    /// Asks, with one challenge if that is called for, and sends the first OK.
    async fn authorized<T>(
        &mut self,
        ask: impl AsyncFn(&Commands, &Call) -> Result<Authorization<T>, Refusal>,
        wants_trust_roots: bool,
    ) -> Result<T, Fault> {
        let mut authorization = ask(&self.commands, &self.call).await?;
        if let Authorization::ChallengeNeeded = authorization {
            let proved = self.challenge().await?;
            self.call.caller = self.call.caller.clone().having_answered(&proved);
            authorization = ask(&self.commands, &self.call).await?;
        }
        let Authorization::Granted(granted) = authorization else {
            return Err(Fault::Unauthenticated(
                "answer to the challenge",
                "it was not enough".into(),
            ));
        };
        if wants_trust_roots {
            let roots = self.commands.send(&self.call, Fetch::WithCredential).await?;
            self.send(&roots).await?;
        } else {
            self.send(&Reply::Ok.encode()).await?;
        }
        Ok(granted)
    }

    async fn challenge(&mut self) -> Result<VerifiedChain, Fault> {
        let challenge = Challenge::new()?;
        self.send(
            &Reply::Challenge(Method::ALL.map(|method| (method, challenge.text().into())).into())
                .encode(),
        )
        .await?;
        let message = self.receive(Shape::Answer).await?;
        let answer = Answer::parse(message.expose())?;
        let refused = |cause| Fault::Unauthenticated("answer to the challenge", cause);
        let proved = self
            .verify(&Chain::from_der(&answer.chain)?)
            .map_err(|error| refused(error.to_string()))?;
        challenge
            .check(&proved, answer.method.digest(), answer.signature)
            .map_err(|error| refused(error.to_string()))?;
        Ok(proved)
    }

    fn verify(&self, chain: &Chain) -> Result<VerifiedChain, Untrusted> {
        self.shared.repository.site().trust.verify(chain, Timestamp::now())
    }

    async fn receive(&mut self, shape: Shape) -> Result<Secret, Fault> {
        let Self { channel, seat, shared, .. } = self;
        let size_limit = shared.repository.site().config.limits.request_size;
        let in_growing_room = async {
            let mut room = size_limit.min(USUAL_MESSAGE);
            loop {
                match channel.receive(shape, room).await {
                    Err(ChannelError::TooLarge(_)) if room < size_limit => {
                        let more = room.min(size_limit - room);
                        seat.make_room().and_then(|()| seat.hold(2 * more))?;
                        room += more;
                    }
                    settled => return Ok::<_, Fault>(settled?),
                }
            }
        };
        let message = seat.wait_for_client(timeout_at(self.deadline, in_growing_room)).await?;
        message.map_err(|_| Fault::TimedOut)?
    }

    async fn send(&mut self, message: &[u8]) -> Result<(), Fault> {
        let deadline = self.deadline.max(Instant::now() + LAST_WORD);
        let sent = self.seat.wait_for_client(timeout_at(deadline, self.channel.send(message)));
        // Nothing can follow half a message, not even an error.
        let gone = |cause: std::io::Error| Fault::Gone(cause.into());
        let sent = sent.await.map_err(|busy| gone(std::io::Error::other(busy)))?;
        Ok(sent.map_err(|late| gone(late.into()))??)
    }
}
