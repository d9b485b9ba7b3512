//! Carrying a step to its command's actor.

pub mod call;
pub mod context;
mod record;

use std::sync::Arc;

use actix::{Actor, Message};

use super::{Refusal, Repository};
use crate::base::fair::Source;
use crate::protocol::{Command, CredentialId};
use call::Call;
use context::StepContext;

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
}

/// Declares the actor that runs a command's steps. Steps run side by side, each
/// as its own task, so a slow or panicking one holds up no other.
macro_rules! command_actor {
    ($actor:ident, $command:ident) => {
        pub struct $actor(pub(in crate::repository) std::sync::Arc<crate::repository::Repository>);

        impl actix::Actor for $actor {
            type Context = actix::Context<Self>;
        }

        impl crate::repository::step::CommandActor for $actor {
            const COMMAND: crate::protocol::Command = crate::protocol::Command::$command;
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
                Box::pin(message.source().run(message.run(std::sync::Arc::clone(&self.0))))
            }
        }
    };
}
pub(super) use command_actor;

pub struct StepMessage<S> {
    pub(super) call: Call,
    pub(super) step: S,
}

impl<S: Step> Message for StepMessage<S> {
    type Result = Result<S::Output, Refusal>;
}

impl<S: Step> StepMessage<S> {
    pub(super) fn source(&self) -> Source {
        Source::of(self.call.source)
    }

    pub(super) async fn run(self, repository: Arc<Repository>) -> Result<S::Output, Refusal> {
        let mut context = StepContext::new(repository, self.call);
        context.audit_fields.credential = self.step.credential().cloned();
        let outcome = match context.confirm_caller().await {
            Ok(()) => self.step.run(&mut context).await,
            Err(refusal) => Err(refusal),
        };
        if let Err(Refusal::Denied(_)) = outcome {
            context.log_unverified_attributes();
        }
        context.passphrases().settle_attempt().await;
        let StepContext { repository, call, audit_fields, .. } = context;
        let Repository { audit, metrics, .. } = &*repository;
        audit_fields.record(audit, metrics, &call, S::Actor::COMMAND, outcome).await
    }
}
