//! Carrying a step to its command's actor.

mod record;

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use actix::dev::ToEnvelope;
use actix::{Actor, Addr, Handler, Message};
use tokio::sync::OnceCell;
use tokio::time::Instant;

use super::commands::{change_passphrase, destroy, get, info, put, retrieve, store, trust_roots};
use super::passphrase::guesses::StoredGuesses;
use super::passphrase::throttle::Attempt;
use super::{Refusal, Repository, Site};
use crate::base::clock::Timestamp;
use crate::base::fair::Source;
use crate::net::admission::ConnectionPermit;
use crate::policy::Caller;
use crate::protocol::{Command, CredentialId};
use crate::store::Stored;
use record::AuditFields;

/// Who is asking, from where. It lasts for all the steps of one request.
#[derive(Clone, Debug)]
pub struct Call {
    /// Ties a request's log lines together.
    pub id: u64,
    pub source: IpAddr,
    pub caller: Caller,
    pub began: Instant,
    /// A step keeps its connection's place, even if the client has left.
    permit: Option<Arc<ConnectionPermit>>,
    pub(in crate::repository) recorded: Arc<AtomicBool>,
}

impl Call {
    pub fn new(source: IpAddr, caller: Caller) -> Self {
        // Distinct across restarts and servers. Nothing relies on its being secret.
        let id = RandomState::new().hash_one(source);
        Self { id, source, caller, began: Instant::now(), permit: None, recorded: Arc::default() }
    }

    /// For a request that has come over a connection, and has yet to prove anything.
    pub fn with_permit(source: IpAddr, permit: &Arc<ConnectionPermit>) -> Self {
        Self { permit: Some(Arc::clone(permit)), ..Self::new(source, Caller::anonymous()) }
    }

    /// Whether a step has put the request's outcome in the audit trail.
    pub fn is_recorded(&self) -> bool {
        self.recorded.load(Ordering::Relaxed)
    }

    /// For a request that is run again.
    pub fn forget_outcome(&self) {
        self.recorded.store(false, Ordering::Relaxed);
    }

    /// Counts memory whose size a caller chose, for as long as the request lasts.
    pub(super) fn hold(&self, bytes: usize) -> Result<(), Refusal> {
        Ok(self.permit.as_ref().map_or(Ok(()), |permit| permit.hold(bytes))?)
    }
}

pub trait Step: Send + Sized + 'static {
    type Actor: CommandActor;
    type Output: Send;

    /// What it asks about, for the record, which a refusal before it runs needs too.
    fn credential(&self) -> Option<&CredentialId> {
        None
    }

    fn run(self, context: &mut StepContext) -> impl Future<Output = Result<Self::Output, Refusal>>;
}

pub trait CommandActor: Actor {
    const COMMAND: Command;

    fn address(commands: &Commands) -> &Addr<Self>;
}

/// Declares the actor that runs a command's steps. Steps run side by side, each
/// as its own task, so a slow or panicking one holds up no other.
macro_rules! command_actor {
    ($actor:ident, $command:ident, $field:ident) => {
        pub struct $actor(pub(in crate::repository) std::sync::Arc<crate::repository::Repository>);

        impl actix::Actor for $actor {
            type Context = actix::Context<Self>;
        }

        impl crate::repository::step::CommandActor for $actor {
            const COMMAND: crate::protocol::Command = crate::protocol::Command::$command;

            fn address(commands: &crate::repository::Commands) -> &actix::Addr<Self> {
                &commands.$field
            }
        }

        impl<S: crate::repository::Step<Actor = Self>>
            actix::Handler<crate::repository::step::StepMessage<S>> for $actor
        {
            type Result = actix::ResponseFuture<Result<S::Output, crate::repository::Refusal>>;

            fn handle(
                &mut self,
                message: crate::repository::step::StepMessage<S>,
                _: &mut Self::Context,
            ) -> Self::Result {
                Box::pin(message.source().run(message.carry_out(std::sync::Arc::clone(&self.0))))
            }
        }
    };
}
pub(super) use command_actor;

/// The eight actors. Each worker thread starts its own set, so a request stays on one thread.
#[derive(Clone)]
pub struct Commands {
    pub(in crate::repository) get: Addr<get::GetActor>,
    pub(in crate::repository) put: Addr<put::PutActor>,
    pub(in crate::repository) info: Addr<info::InfoActor>,
    pub(in crate::repository) destroy: Addr<destroy::DestroyActor>,
    pub(in crate::repository) change_passphrase: Addr<change_passphrase::ChangePassphraseActor>,
    pub(in crate::repository) store: Addr<store::StoreActor>,
    pub(in crate::repository) retrieve: Addr<retrieve::RetrieveActor>,
    pub(in crate::repository) trust_roots: Addr<trust_roots::TrustRootsActor>,
}

impl Commands {
    /// Starts the actors on the current arbiter.
    pub fn start(repository: &Arc<Repository>) -> Self {
        let shared = || Arc::clone(repository);
        Self {
            get: get::GetActor(shared()).start(),
            put: put::PutActor(shared()).start(),
            info: info::InfoActor(shared()).start(),
            destroy: destroy::DestroyActor(shared()).start(),
            change_passphrase: change_passphrase::ChangePassphraseActor(shared()).start(),
            store: store::StoreActor(shared()).start(),
            retrieve: retrieve::RetrieveActor(shared()).start(),
            trust_roots: trust_roots::TrustRootsActor(shared()).start(),
        }
    }

    pub async fn send<S: Step>(&self, call: &Call, step: S) -> Result<S::Output, Refusal>
    where
        S::Actor: Handler<StepMessage<S>>,
        <S::Actor as Actor>::Context: ToEnvelope<S::Actor, StepMessage<S>>,
    {
        let message = StepMessage { call: call.clone(), step };
        S::Actor::address(self).send(message).await.map_err(Refusal::internal)?
    }
}

pub struct StepMessage<S> {
    call: Call,
    step: S,
}

impl<S: Step> Message for StepMessage<S> {
    type Result = Result<S::Output, Refusal>;
}

impl<S: Step> StepMessage<S> {
    pub(super) fn source(&self) -> Source {
        Source::of(self.call.source)
    }

    pub(super) async fn carry_out(self, repository: Arc<Repository>) -> Result<S::Output, Refusal> {
        let site = repository.site();
        let mut context = StepContext::new(repository, site, self.call);
        context.audit_fields.credential = self.step.credential().cloned();
        let outcome = match context.confirm_caller().await {
            Ok(()) => self.step.run(&mut context).await,
            Err(refusal) => Err(refusal),
        };
        context.settle_attempt().await;
        context.record(S::Actor::COMMAND, outcome).await
    }
}

/// Everything that a running step can reach.
pub struct StepContext {
    pub(in crate::repository) repository: Arc<Repository>,
    pub(in crate::repository) site: Site,
    pub(in crate::repository) call: Call,
    pub(in crate::repository) now: Timestamp,
    pub(in crate::repository) audit_fields: AuditFields,
    pub(in crate::repository) attempt: OnceCell<(StoredGuesses, Attempt)>,
}

impl StepContext {
    pub(super) fn new(repository: Arc<Repository>, site: Site, call: Call) -> Self {
        Self {
            repository,
            site,
            call,
            now: Timestamp::now(),
            audit_fields: AuditFields::default(),
            attempt: OnceCell::new(),
        }
    }

    /// The caller's proof must still hold. This comes before every step, and again before a step
    /// acts on something that it has waited for.
    pub(super) async fn confirm_caller(&self) -> Result<(), Refusal> {
        let (caller, trust) = (&self.call.caller, self.repository.site().trust);
        for chain in caller.chains() {
            trust.verify(chain, Timestamp::now()).map_err(Refusal::UntrustedCaller)?;
        }
        self.refuse_banned(caller.proved_names()).await
    }

    /// A record's size is its owner's choice, so it counts against the caller who has it read.
    pub(super) async fn read(&self, id: &CredentialId) -> Result<Option<Stored>, Refusal> {
        let stored = self.repository.store.credential(id).await?;
        self.call.hold(stored.as_ref().map_or(0, |stored| stored.record.memory()))?;
        Ok(stored)
    }
}
