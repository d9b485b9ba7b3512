//! One round of a SASL exchange, as a step of GET or RETRIEVE. A failure counts as a wrong passphrase.

use std::marker::PhantomData;
use std::sync::LazyLock;

use super::throttle::Target;
use crate::base::fair::{Capacity, FairSemaphore};
use crate::base::sasl::{Progress, ServerExchange};
use crate::base::secret::Secret;
use crate::protocol::CredentialId;
use crate::repository::step::CommandActor;
use crate::repository::step::context::StepContext;
use crate::repository::{Refusal, Step};

/// Further rounds wait their turn, within their own deadlines. None is held while a client thinks.
static RUNNING: LazyLock<FairSemaphore> =
    LazyLock::new(|| FairSemaphore::new(Capacity { common: 32, reserve: 32 }));

pub struct SaslRound<A> {
    pub id: CredentialId,
    /// The exchange so far and the client's next message, or `None` to begin.
    pub reply: Option<(ServerExchange, Secret)>,
    pub command: PhantomData<fn() -> A>,
}

impl<A: CommandActor> Step for SaslRound<A> {
    type Actor = A;
    type Output = (ServerExchange, Progress);

    fn credential(&self) -> Option<&CredentialId> {
        Some(&self.id)
    }

    async fn run(self, context: &mut StepContext) -> Result<Self::Output, Refusal> {
        let (config, passphrases, user) =
            (&context.site.config, context.passphrases(), self.id.username);
        let guess = passphrases.attempt(&user).await?;
        let round = async {
            let slot = RUNNING.take().await;
            let Some((mut exchange, message)) = self.reply else {
                let service = config.sasl.clone();
                let begun =
                    slot.on_own_thread(move || service.begin()).await.map_err(Refusal::internal)?;
                let (exchange, offer) =
                    begun.map_err(|cause| Refusal::ServiceDown("SASL library", cause))?;
                return Ok((exchange, Progress::Challenge(offer)));
            };
            // Whatever ends the round but progress counts, since a daemon may be slow to say no.
            guess.miss(Target::Password);
            let step = move || {
                exchange
                    .step(message.expose(), user.as_bytes())
                    .map(|progress| (exchange, progress))
            };
            let stepped =
                slot.on_own_thread(step).await.map_err(Refusal::internal)?.map_err(|cause| {
                    if is_about_the_keytab(&cause) {
                        return Refusal::ServiceDown("Kerberos keytab", cause);
                    }
                    // The client is not told whether the account exists.
                    tracing::info!("request {:016x}: SASL says {cause}", context.call.id);
                    Refusal::SaslFailed
                })?;
            guess.hit(Target::Password);
            Ok(stepped)
        };
        let outcome = tokio::time::timeout(config.limits.callout_timeout, round).await;
        outcome.map_err(|_| Refusal::Busy("SASL did not answer within callout_timeout"))?
    }
}

/// Cyrus SASL has no code for it, so this goes by the words of MIT's library.
fn is_about_the_keytab(cause: &str) -> bool {
    cause.contains("GSSAPI Error")
        && ["eytab", "ey table"].iter().any(|words| cause.contains(words))
}
