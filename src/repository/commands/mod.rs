//! One actor, in one file, for each command. `pending_upload` has the steps of a PUT over HTTPS.

pub mod change_passphrase;
pub mod destroy;
pub mod get;
pub mod info;
pub mod pending_upload;
pub mod put;
pub mod retrieve;
pub mod store;
pub mod trust_roots;

use std::sync::Arc;

use actix::dev::ToEnvelope;
use actix::{Actor, Addr, Handler};

use super::step::StepMessage;
use super::step::call::Call;
use super::{Refusal, Repository, Step};

macro_rules! commands {
    ($($module:ident::$actor:ident),* $(,)?) => {
        /// The actors. Each worker thread starts its own set, so a request stays on one thread.
        #[derive(Clone)]
        pub struct Commands {
            $($module: Addr<$module::$actor>),*
        }

        impl Commands {
            /// Starts the actors on the current arbiter.
            pub fn start(repository: &Arc<Repository>) -> Self {
                Self { $($module: $module::$actor(Arc::clone(repository)).start()),* }
            }
        }

        $(impl AsRef<Addr<$module::$actor>> for Commands {
            fn as_ref(&self) -> &Addr<$module::$actor> {
                &self.$module
            }
        })*
    };
}

commands![
    get::GetActor,
    put::PutActor,
    info::InfoActor,
    destroy::DestroyActor,
    change_passphrase::ChangePassphraseActor,
    store::StoreActor,
    retrieve::RetrieveActor,
    trust_roots::TrustRootsActor,
];

impl Commands {
    pub async fn send<S: Step>(&self, call: &Call, step: S) -> Result<S::Output, Refusal>
    where
        Self: AsRef<Addr<S::Actor>>,
        S::Actor: Handler<StepMessage<S>>,
        <S::Actor as Actor>::Context: ToEnvelope<S::Actor, StepMessage<S>>,
    {
        let message = StepMessage { call: call.clone(), step };
        self.as_ref().send(message).await.map_err(Refusal::internal)?
    }
}
