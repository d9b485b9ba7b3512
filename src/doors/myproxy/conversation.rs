//! The order of messages in each command. It holds no rules: it parses, sends
//! steps to the command actors, and writes what they return.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::messages::{Fault, Messages};
use crate::audit::Durability;
use crate::base::clock::Timestamp;
use crate::base::text::Text;
use crate::net::gsi::Ending;
use crate::pki::{CertificateRequest, Chain, Untrusted, VerifiedChain};
use crate::policy::Caller;
use crate::protocol::frame::Shape;
use crate::protocol::voms::VomsRequest;
use crate::protocol::{Command, CredentialId, Reply, Request, binary};
use crate::repository::commands::trust_roots::Fetch;
use crate::repository::commands::{change_passphrase, destroy, get, info, put, retrieve, store};
use crate::repository::{Authorization, Call, Claim, Commands, Refusal, Repository};

pub(super) struct Conversation {
    pub client: Messages,
    pub call: Call,
    repository: Arc<Repository>,
    pub commands: Commands,
    /// Why a client that showed a certificate is being treated as anonymous.
    set_aside: Option<Box<Untrusted>>,
    /// What the client has been sent, in case its request turns out to be longer and is run again.
    has_said_ok: bool,
    delegation: Option<Box<put::Delegation>>,
}

impl Conversation {
    pub fn new(
        client: Messages,
        call: Call,
        repository: Arc<Repository>,
        commands: Commands,
    ) -> Self {
        Self {
            client,
            call,
            repository,
            commands,
            set_aside: None,
            has_said_ok: false,
            delegation: None,
        }
    }

    pub async fn hold(mut self) {
        let outcome = match self.opening().await {
            // Boxed, so that an idle connection does not carry room for a command.
            Ok(request) => Box::pin(self.audited_command(request)).await,
            Err(fault) => Err(fault),
        };
        let Call { id, source, .. } = self.call;
        match outcome {
            Ok(Command::GetTrustRoots) => return self.client.channel.close_abruptly().await,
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
                self.client.send_error(&text).await;
            }
        }
        self.client.channel.close().await;
    }

    /// Reads the request even from a peer that will be refused, since clients
    /// look for a reply only once they have sent it.
    async fn opening(&mut self) -> Result<Request, Fault> {
        let request = self.client.request().await?;
        self.call.began = Instant::now();
        let cause = match self.client.channel.peer_chain().map(|chain| Some(self.verify(&chain?))) {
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
        self.repository.metrics().count(&entry, self.call.began.elapsed());
        self.repository.audit().note(entry, Durability::Written).await;
    }

    async fn audited_command(&mut self, request: Request) -> Result<Command, Fault> {
        let Request { command, wants_trust_roots, .. } = request;
        let mut id = request.id.clone();
        let first_try = async {
            // Even a known client's own form may be the first piece of a longer request.
            if self.client.channel.ending == Ending::Habitual
                && command.acts_at_once()
                && self.repository.could_mean_another(&self.call.caller, &id).await
            {
                self.client.await_late_text().await?;
            }
            self.command(request).await
        };
        let mut outcome = match first_try.await {
            Err(refusal @ Fault::Refused(_)) if !self.has_said_ok => {
                Err(self.client.unless_continued(refusal).await)
            }
            outcome => outcome,
        };
        if let Err(Fault::Continued(whole)) = &outcome
            && whole.command == command
            && !(self.has_said_ok && whole.wants_trust_roots && !wants_trust_roots)
        {
            id = whole.id.clone();
            self.call.forget_outcome();
            outcome = self.command(Request::clone(whole)).await;
        }
        if let Err(fault) = &outcome
            && !self.call.is_recorded()
        {
            self.audit_refusal(command, &id, fault).await;
        }
        outcome
    }

    async fn command(&mut self, request: Request) -> Result<Command, Fault> {
        let Request { command, id, passphrase, new_passphrase, terms, wants_trust_roots, voms } =
            request;
        let last = match command {
            Command::Get => {
                self.get(Claim { id, passphrase }, terms.lifetime, voms, wants_trust_roots).await?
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
                return self.client.send(&roots).await.map(|()| command);
            }
        };
        let encoded = last.encode();
        drop(last);
        self.client.send(&encoded).await.map(|()| command)
    }

    async fn get(
        &mut self,
        claim: Claim,
        lifetime: Option<Duration>,
        voms: VomsRequest,
        wants_trust_roots: bool,
    ) -> Result<Reply, Fault> {
        let authorize = async |commands: &Commands, call: &Call| {
            commands.send(call, get::Authorize(claim.clone())).await
        };
        let release =
            self.authorized((Command::Get, &claim.id), authorize, wants_trust_roots).await?;
        let request = self.client.receive(Shape::CertificateRequest).await?;
        let least_bits = self.repository.site().config.limits.min_proxy_key_bits;
        let request = CertificateRequest::from_der(request.expose(), least_bits)?;
        let chain =
            self.commands.send(&self.call, get::Issue { release, request, lifetime, voms }).await?;
        self.client
            .send(&binary::encode_chain(chain.iter().map(|certificate| certificate.der())))
            .await?;
        Ok(Reply::Ok)
    }

    async fn retrieve(&mut self, claim: Claim, wants_trust_roots: bool) -> Result<Reply, Fault> {
        let export = async |commands: &Commands, call: &Call| {
            commands.send(call, retrieve::Export(claim.clone())).await
        };
        let mut pem =
            self.authorized((Command::Retrieve, &claim.id), export, wants_trust_roots).await?;
        pem.push(b"\0");
        self.client.send(pem.expose()).await?;
        Ok(Reply::Ok)
    }

    async fn put(&mut self, prepare: put::Prepare) -> Result<Reply, Fault> {
        let delegation = self.commands.send(&self.call, prepare).await?;
        self.say_ok(&Reply::Ok.encode()).await?;
        let delegation = match self.delegation.take() {
            Some(earlier) => delegation.with_key_of(*earlier),
            None => self.client.send(&delegation.certificate_request).await.map(|()| delegation)?,
        };
        let message = match self.client.receive(Shape::Chain).await {
            Ok(message) => message,
            Err(fault) => {
                self.delegation = Some(delegation.into());
                return Err(fault);
            }
        };
        let chain = Chain::from_der(&binary::parse_chain(message.expose())?)?;
        self.commands.send(&self.call, put::Complete { delegation, chain }).await?;
        Ok(Reply::Ok)
    }

    async fn store(&mut self, prepare: store::Prepare) -> Result<Reply, Fault> {
        let deposit = self.commands.send(&self.call, prepare).await?;
        self.say_ok(&Reply::Ok.encode()).await?;
        let message = self.client.receive(Shape::Pem).await?;
        let pem = message.expose().strip_suffix(b"\0").unwrap_or(message.expose()).into();
        self.commands.send(&self.call, store::Complete { deposit, pem }).await?;
        Ok(Reply::Ok)
    }

    /// Asks, with one exchange of proof if that is called for, and sends the first OK.
    async fn authorized<T>(
        &mut self,
        (command, id): (Command, &CredentialId),
        ask: impl AsyncFn(&Commands, &Call) -> Result<Authorization<T>, Refusal>,
        wants_trust_roots: bool,
    ) -> Result<T, Fault> {
        let mut authorization = ask(&self.commands, &self.call).await?;
        if let (Authorization::ExchangeNeeded(proof), false) = (&authorization, self.has_said_ok) {
            Box::pin(self.prove(*proof, command, id)).await?;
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
            self.say_ok(&roots).await?;
        } else {
            self.say_ok(&Reply::Ok.encode()).await?;
        }
        Ok(granted)
    }

    async fn say_ok(&mut self, reply: &[u8]) -> Result<(), Fault> {
        match std::mem::replace(&mut self.has_said_ok, true) {
            true => Ok(()),
            false => self.client.send(reply).await,
        }
    }

    pub fn verify(&self, chain: &Chain) -> Result<VerifiedChain, Untrusted> {
        self.repository.site().trust.verify(chain, Timestamp::now())
    }
}
